"""An IOC's journal: what goes into it, its PVs, and its feed."""

import asyncio
import logging
import math
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from p4p import Value

from stationioc.cells import Json
from stationioc.features.journal import feed
from stationioc.features.journal.foreign import ForeignPvs
from stationioc.features.journal.journal import Journal
from stationioc.features.journal.plan import JournalPart
from stationioc.features.journal.recorder import Recorder
from stationioc.layout.plan import Plan
from stationioc.serve.gate import Client
from stationioc.serve.pva.extras import CallPv, as_bytes, bytes_of
from stationioc.station.health import LOSS_ALARM
from stationioc.station.service import Host, Service

MOST_NAMED = 500
PATIENCE = 5  # ticks for which a foreign PV may be missing before the log says so

log = logging.getLogger(__name__)


class JournalService(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._loop = asyncio.get_running_loop()
        self._folder = host.folder / "journal"
        self._journal: Journal | None = None
        self._reading = ThreadPoolExecutor(1, "feed")
        self._foreign = ForeignPvs(host.clients)
        self._has_foreign = False
        self._absences: dict[str, int] = {}  # in ticks
        self._old_archiver = ("", -math.inf)  # its address, and when it last asked

    def apply(self, plan: Plan) -> None:
        if not (keys := plan.part(JournalPart).file.journal):
            return
        if not self._journal:
            self._journal = Journal(self._folder, keys.max_size, self._written)
            self._recorder = Recorder(self.host.table, self._journal, self._foreign)
            self.host.extras[plan.own("journal:feed")] = CallPv(self._answer)
            self.host.answers["archived"] = _by_feed
        self._journal.max_size = keys.max_size
        rows, records = self.host.table.rows, plan.records.values()
        archived = {rows[r.name]: r.fields.archive for r in records if r.archived}
        self._has_foreign = bool(keys.pvs)
        self._recorder.refresh(
            plan.file.prefix, archived, {} if self.host.simulated else plan.part(JournalPart).protocols
        )
        self.host.button(plan.own("journal:forget"), self._forget)

    def describe(self) -> list[str]:
        return [f"The journal is in {self._folder}."] if self._journal else []

    def tick(self) -> None:
        if not self._journal:
            return
        journal, health = self._journal, self.host.health
        self._recorder.tick()
        health.set("journal:size", journal.log.size)
        health.set("journal:unfetched", 100 * journal.unfetched / journal.max_size)
        health.set("journal:archivers", " ".join(journal.progress.archivers))
        health.count_losses("journal:lost", journal.lost)
        health.set("journal:writable", int(not journal.error))
        health.report("journal", journal.error)
        self._report_old_archiver()
        if self._has_foreign:
            self._show_foreign()

    def _show_foreign(self) -> None:
        health, taps = self.host.health, self._foreign.taps
        self._absences = {name: self._absences.get(name, 0) + 1 for name, tap in taps.items() if not tap.connected}
        health.set("journal:pvs", len(taps))
        health.set("journal:disconnected", len(self._absences))
        health.set("journal:missing", " ".join(sorted(self._absences)[:MOST_NAMED]))
        health.count_losses("journal:dropped", self._foreign.dropped)
        if overdue := [taps[name] for name, ticks in self._absences.items() if ticks == PATIENCE]:
            names = ", ".join(f"{tap.name} ({tap.error})" if tap.error else tap.name for tap in overdue[:20])
            log.warning("the journal's PVs are not connected: %s%s", names, ", ..." * (len(overdue) > 20))

    def _report_old_archiver(self) -> None:
        address, asked = self._old_archiver
        recent = self._has_foreign and time.monotonic() - asked < LOSS_ALARM
        error = f"the archiver at {address} is too old to store the journal's foreign PVs; upgrade it" if recent else ""
        if error and not self.host.health.errors.get("annex"):
            log.warning("%s", error)
        self.host.health.report("annex", error)

    async def stop(self) -> None:
        self._reading.shutdown(wait=False, cancel_futures=True)
        if self._journal:
            self._recorder.stop()
            await asyncio.to_thread(self._journal.stop)

    def _written(self, following: int) -> None:
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self.host.health.set, "journal:batches", following)

    async def _answer(self, request: Value, client: Client) -> Value:
        assert self._journal
        arguments = self._journal, bytes_of(request), time.time_ns()
        reply = await self._loop.run_in_executor(self._reading, feed.answer, *arguments)
        if not feed.reads_annexes(request):
            self._old_archiver = client.address, time.monotonic()
        return as_bytes(reply)

    async def _forget(self) -> None:
        assert self._journal
        self._journal.progress.archivers = {}


async def _by_feed(question: Json, client: Client) -> Json:
    """An archiver that asks which PVs to monitor is told that it needs none."""
    return {"pvs": None}
