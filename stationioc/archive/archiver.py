"""The archiver: an IOC whose records are its own health."""

import asyncio
import json
import logging
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from stationioc.archive.collect.feeds import Feeds
from stationioc.archive.collect.intake import Intake
from stationioc.archive.collect.roster import Change, Roster, settings_of, validated
from stationioc.archive.collect.sources import Subscriptions
from stationioc.archive.collect.spool import Spool
from stationioc.archive.collect.writer import Writer
from stationioc.archive.model import GROUP_STATES, ArchiverFile, Group, summary_periods
from stationioc.archive.plan import ArchiverPart
from stationioc.archive.query import alarms, trends
from stationioc.archive.query.reader import Archive
from stationioc.archive.store.backends import open_store
from stationioc.archive.store.flush import Flush
from stationioc.cells import Json
from stationioc.epics import Severity
from stationioc.errors import StationError
from stationioc.layout.housekeeping import add_housekeeping, too_long
from stationioc.layout.plan import Plan
from stationioc.layout.values import PvValue
from stationioc.records.rules import NO_ALARM
from stationioc.serve.gate import Client, Done
from stationioc.station.health import TROUBLE
from stationioc.station.ioc import Ioc, Launch

LONGEST_CHANGE = 30.0
QUERIES = 2  # from consoles, at once, beside one for the alarm history
PVS_SHOWN = 200

log = logging.getLogger(__name__)


class Archiver(Ioc[ArchiverFile]):
    def __init__(self, plan: Plan, launch: Launch) -> None:
        super().__init__(plan, launch)
        file = self.file
        self.store = open_store(file.store, file.archiver)
        self._spool = Spool(file.spool.folder, file.spool.max_size) if file.spool else None
        if self._spool:
            self._spool.drain(self.store)
        self.store.mark_crash(partial(self._spool.write, self.store) if self._spool else None)
        self.roster = Roster(file, self.store.state("changes"))
        self.intake = Intake(self.store.known(with_feeds=False))
        self.sources = Subscriptions(self.intake, self.host.clients)
        self.feeds: Feeds = Feeds(
            self.host, self.store, self.intake, plan.name, lambda: self.sources.follow_others(self.feeds.monitored)
        )
        self._writer = Writer(self.store, self._spool, self.intake)
        self._changing = asyncio.Lock()
        quick, slow = asyncio.Semaphore(QUERIES), asyncio.Semaphore(1)
        self.host.answers["history"] = partial(self._query, quick, trends.points)
        self.host.answers["csv"] = partial(self._query, quick, trends.csv_page)
        self.host.answers["names"] = partial(self._query, quick, trends.names)
        self.host.answers["alarm_changes"] = partial(self._query, slow, alarms.changes)
        self.host.answers["groups"] = self._group_forms

    async def start(self) -> None:
        await super().start()
        await asyncio.to_thread(self._writer.flush_now)  # so that a query knows each PV from the start

    async def stop(self) -> None:
        self.sources.close()
        await self.feeds.stop()
        await super().stop()
        await asyncio.to_thread(self._writer.stop)

    def _apply(self, plan: Plan) -> None:
        assert isinstance(plan.file, ArchiverFile)
        self.roster = Roster(plan.file, self.roster.changes)
        plan.part(ArchiverPart).groups = list(self.roster.groups)
        add_housekeeping(plan)
        super()._apply(plan)
        self.intake.note("summaries", periods := summary_periods(self.file, self.roster.groups))
        self.intake.note("changes", self.roster.changes)
        self.feeds.follow(self.roster)
        self.sources.follow(self.roster, self.feeds.monitored)
        self.host.puts.commands[plan.own("change")] = self._put_change
        self._writer.configure(self.file.cold, self.roster.groups, periods)

    async def change(self, request: object, peer: str = "") -> None:
        """Returns when it is on disk and in force. Raises `StationError`."""
        change = validated(Change, request)
        try:
            async with asyncio.timeout(LONGEST_CHANGE), self._changing:
                roster = self.roster.changed(change)
                trial = ArchiverPart(self.file.model_copy(update={"groups": roster.groups}))
                if error := too_long(replace(self.plan, parts=[trial])):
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

    async def _query(
        self, turn: asyncio.Semaphore, query: Callable[[Archive, Json], Json | None], question: Json, client: Client
    ) -> Json | None:
        async with turn:
            return await asyncio.to_thread(lambda: query(Archive(self.file.store), question))

    async def _group_forms(self, question: Json, client: Client) -> Json:
        groups: Json = {name: group | {"listed": []} for name, group in self.describe_groups().items()}
        for name, entry in self.roster.pvs.items():
            if len(listed := groups[entry.group]["listed"]) < PVS_SHOWN:
                listed.append("pva://" * (entry.protocol == "pva") + name)
        return {"groups": groups, "schema": Group.model_json_schema(), "defaults": settings_of(Group())}

    def names(self) -> list[str]:
        return [*self.sources.pvs, *(name for follower in self.feeds.journalled for name in follower.ledger.names)]

    async def erase(self, pv: str) -> None:
        await asyncio.wrap_future(self._writer.erase(pv))
        self.intake.forget(pv)

    def _put_change(self, value: PvValue, done: Done) -> None:
        try:
            self.host.spawn(self.change(json.loads(str(value))), done)
        except (ValueError, RecursionError):
            done("a change is a JSON object")

    def tick(self) -> None:
        super().tick()
        self.sources.tick(self._overdue)
        self.feeds.tick()
        health, intake, errors = self.health, self.intake, dict(self._writer.errors)
        groups = self._show_groups()
        for key in ("pvs", "connected", "disconnected"):
            health.set(key, sum(group[key] for group in groups))
        for key in ("lag", "backlog"):
            health.set(key, max((group[key] for group in groups), default=0))
        away = [f"{follower.ledger.prefix}*" for follower in self.feeds.journalled if not follower.connected]
        health.set("missing", " ".join([*away, *self.sources.missing][:500]))
        for key in ("received", "stored"):
            health.set(key, intake.counts[key] + self.feeds.stored)
        health.set("flagged", intake.counts["flagged"])
        health.count_losses("behind", intake.counts["behind"], Severity.MINOR)
        health.report("feeds", "; ".join(filter(None, (f.error for f in self.feeds.by_prefix.values()))))
        health.set("pending", intake.waiting)
        health.set("spooled", self._spool.size if self._spool else 0)
        health.set("flush", self._writer.flush_time)
        health.set("writable", int("flush" not in errors))
        health.report("store", "; ".join(dict.fromkeys(errors.values())))

    def _show_groups(self) -> list[Json]:
        groups = self.describe_groups()
        self.health.set("groups", " ".join(groups))
        for name, group in groups.items():
            for key in ("pvs", "connected", "disconnected", "received", "lag", "backlog"):
                self.health.set(f"group:{name}:{key}", group[key])
            for key in ("dropped", "lost", "refused"):
                self.health.count_losses(f"group:{name}:{key}", group[key])
            self.health.set(f"group:{name}:state", GROUP_STATES.index(group["state"]))
            self.health.set(f"group:{name}:settings", json.dumps(group["settings"]))
            alarm = TROUBLE if f"group {name}" in self._writer.errors else NO_ALARM
            self.health.set(f"group:{name}:errors", "\n".join(group["errors"]), alarm)
        return list(groups.values())

    def describe_groups(self) -> dict[str, Json]:
        sizes, now = Counter(entry.group for entry in self.sources.pvs.values()), time.time_ns()
        linked = Counter((inlet.group, inlet.connected) for inlet in self.sources.by_name.values())
        for follower in self.feeds.journalled:
            count = follower.count or not follower.connected  # an IOC that has not been seen counts as one
            sizes[follower.ledger.group] += count
            linked[follower.ledger.group, follower.connected] += count
        described = {}
        for name, group in self.roster.groups.items():
            tally, followers = self.intake.tallies[name], self.feeds.of(name)
            if error := self._writer.errors.get(f"group {name}"):
                tally.report(error)
            described[name] = {
                "state": group.state(now),
                "pvs": sizes[name],
                "connected": linked[name, True],
                "disconnected": linked[name, False],
                "received": tally.received,
                "dropped": tally.dropped,
                "lag": max((follower.lag for follower in followers), default=0),
                "backlog": max((follower.backlog for follower in followers), default=0),
                **{key: sum(follower.ledger.counts[key] for follower in followers) for key in ("lost", "refused")},
                "errors": tally.errors(),
                "settings": settings_of(group),
            }
        return described

    def dropped(self) -> int:
        return self.intake.counts["dropped"]
