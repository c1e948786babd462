"""The archiver: an IOC whose records are its own health."""

import asyncio
import json
import logging
import time
from collections import Counter
from dataclasses import replace
from typing import Any

from stationioc.archive.flush import Flush
from stationioc.archive.intake import Intake
from stationioc.archive.roster import Change, Roster, settings_of, validated
from stationioc.archive.sources import Sources
from stationioc.archive.spool import Spool
from stationioc.archive.store import Store
from stationioc.archive.writer import Writer
from stationioc.errors import StationError
from stationioc.layout.archiver import GROUP_STATES, ArchiverFile, summary_periods
from stationioc.layout.housekeeping import add_housekeeping, too_long
from stationioc.layout.plan import Plan, Record
from stationioc.records.rules import NO_ALARM
from stationioc.serve.gate import Done
from stationioc.serve.network import Network
from stationioc.station.health import TROUBLE
from stationioc.station.ioc import Ioc

LONGEST_CHANGE = 30.0

log = logging.getLogger(__name__)


class Archiver(Ioc):
    def __init__(self, plan: Plan, network: Network) -> None:
        super().__init__(plan, network)
        file = self.file
        self.store = Store(file.store)
        self._spool = Spool(file.spool.folder, file.spool.max_size) if file.spool else None
        if self._spool:
            self._spool.drain(self.store)
        self.store.mark_crash()
        self.roster = Roster(file, self.store.state("changes"))
        self.intake = Intake(self.store.known())
        self.sources = Sources(self.intake, file.search, network)
        self._writer = Writer(self.store, self._spool, self.intake)
        self._changing = asyncio.Lock()

    @property
    def file(self) -> ArchiverFile:
        assert isinstance(self.plan.file, ArchiverFile)
        return self.plan.file

    async def start(self) -> None:
        await super().start()
        await asyncio.to_thread(self._writer.flush_now)  # so that a query knows each PV from the start

    async def stop(self) -> None:
        self.sources.close()
        await super().stop()
        await asyncio.to_thread(self._writer.stop)

    def _apply(self, plan: Plan) -> None:
        assert isinstance(plan.file, ArchiverFile)
        self.roster = Roster(plan.file, self.roster.changes)
        plan.groups = list(self.roster.groups)
        add_housekeeping(plan)
        super()._apply(plan)
        self.intake.note("summaries", periods := summary_periods(self.file, self.roster.groups))
        self.intake.note("changes", self.roster.changes)
        self.sources.follow(self.roster)
        self._writer.configure(self.file.cold, self.roster.groups, periods)

    async def change(self, request: Any, peer: str = "") -> None:
        """Returns when it is on disk and in force. Raises `StationError`."""
        change = validated(Change, request)
        try:
            async with asyncio.timeout(LONGEST_CHANGE), self._changing:
                roster = self.roster.changed(change)
                if error := too_long(replace(self.plan, groups=list(roster.groups))):
                    raise StationError(error)
                await asyncio.to_thread(self._writer.flush_now)
                await asyncio.to_thread(self.store.append, Flush(state={"changes": roster.changes}))
                self.roster = roster
                self._apply(self.plan)
                self._show_groups()
                if peer:  # a put has its own log
                    log.info("changed by http from %s: %.1000s", peer, json.dumps(request))
                await asyncio.to_thread(self._writer.flush_now)
        except TimeoutError:
            raise StationError(
                f"the store has not answered in {LONGEST_CHANGE:g} s; it may still take effect"
            ) from None

    async def erase(self, pv: str) -> None:
        await asyncio.wrap_future(self._writer.erase(pv))
        self.intake.forget(pv)

    def _command(self, record: Record, value: Any, done: Done) -> None:
        if record.key != "change":
            super()._command(record, value, done)
            return
        try:
            self._spawn(self.change(json.loads(value)), done)
        except (ValueError, RecursionError):
            done("a change is a JSON object")

    def tick(self) -> None:
        super().tick()
        self.sources.tick()
        health, intake, errors = self.health, self.intake, dict(self._writer.errors)
        connected, missing = self.sources.connected, self.sources.missing
        health.set("pvs", len(self.roster.pvs))
        health.set("connected", connected)
        health.set("disconnected", len(missing))
        health.set("missing", " ".join(missing[:500]))
        for key in ("received", "stored", "flagged"):
            health.set(key, intake.counts[key])
        health.set("pending", intake.waiting)
        health.set("spooled", self._spool.size if self._spool else 0)
        health.set("flush", self._writer.flush_time)
        health.set("writable", int("flush" not in errors))
        health.report("store", "; ".join(dict.fromkeys(errors.values())))
        self._show_groups()

    def _show_groups(self) -> None:
        groups = self.describe_groups()
        self.health.set("groups", " ".join(groups))
        for name, group in groups.items():
            for key in ("pvs", "connected", "disconnected", "received"):
                self.health.set(f"group:{name}:{key}", group[key])
            self.health.count_losses(f"group:{name}:dropped", group["dropped"])
            self.health.set(f"group:{name}:state", GROUP_STATES.index(group["state"]))
            self.health.set(f"group:{name}:settings", json.dumps(group["settings"]))
            alarm = TROUBLE if f"group {name}" in self._writer.errors else NO_ALARM
            self.health.set(f"group:{name}:errors", "\n".join(group["errors"]), alarm)

    def describe_groups(self) -> dict[str, dict[str, Any]]:
        sizes, now = Counter(entry.group for entry in self.roster.pvs.values()), time.time_ns()
        linked = Counter((source.stream.group, source.stream.connected) for source in self.sources.by_name.values())
        described = {}
        for name, group in self.roster.groups.items():
            tally = self.intake.tallies[name]
            if error := self._writer.errors.get(f"group {name}"):
                tally.report(error)
            described[name] = {
                "state": group.state(now),
                "pvs": sizes[name],
                "connected": linked[name, True],
                "disconnected": linked[name, False],
                "received": tally.received,
                "dropped": tally.dropped,
                "errors": tally.errors(),
                "settings": settings_of(group),
            }
        return described

    def dropped(self) -> int:
        return self.intake.counts["dropped"]
