"""The archiver's subscriptions."""

import asyncio
import logging
import time
from collections.abc import Mapping

from stationioc.archive.collect.inlet import Inlet
from stationioc.archive.collect.intake import Intake
from stationioc.archive.collect.pace import Pace
from stationioc.archive.collect.roster import Enrolment, Roster
from stationioc.archive.collect.sieve import Sieve
from stationioc.clients.clients import Clients
from stationioc.clients.sink import Sink
from stationioc.epics import Status

log = logging.getLogger(__name__)


class Subscriptions:
    def __init__(self, intake: Intake, clients: Clients) -> None:
        self.by_name: dict[str, Inlet] = {}
        self.pvs: dict[str, Enrolment] = {}
        self._others: Mapping[str, Enrolment] = {}
        self._intake = intake
        self._sieve = Sieve(intake)
        self._pace = Pace(intake)
        self._clients = clients
        self._roster: Roster | None = None
        self._active: set[str] = set()
        self._samplers: list[asyncio.Task[None]] = []
        self._reported: set[Sink] = set()

    @property
    def missing(self) -> list[str]:
        return sorted(name for name, inlet in self.by_name.items() if not inlet.connected)

    def follow(self, roster: Roster, others: Mapping[str, Enrolment]) -> None:
        """Subscribe to what is to be archived now, and to nothing else. What stays as it was misses nothing."""
        self._roster, self._others, now = roster, others, time.time_ns()
        self.pvs = {**others, **roster.pvs}
        self._active = {name for name, group in roster.groups.items() if group.state(now) == "Active"}
        wanted = {name: entry for name, entry in self.pvs.items() if entry.group in self._active and not entry.paused}
        unwanted = []
        for name, inlet in self.by_name.items():
            entry = wanted.get(name)
            if entry and (entry.protocol, roster.groups[entry.group].event_mask) == (inlet.protocol, inlet.mask):
                inlet.join(entry.group, roster.groups[entry.group])
            else:
                unwanted.append(name)
        self._drop(unwanted)
        for name, entry in self.pvs.items():
            self._intake.enrol(name, entry.group)
            if name in wanted and name not in self.by_name:
                inlet = Inlet(self._sieve, name, entry.group, roster.groups[entry.group], entry.protocol)
                self.by_name[name] = inlet
                self._clients.subscribe(entry.protocol, inlet, inlet.lane)
        if self.by_name:
            self._pace.start()
        for sampler in self._samplers:
            sampler.cancel()
        scanned = [name for name in self._active if roster.groups[name].mode == "scan"]
        self._samplers = [asyncio.create_task(self._sample(name, roster.groups[name].period)) for name in scanned]

    def follow_others(self, others: Mapping[str, Enrolment]) -> None:
        if self._roster:
            self.follow(self._roster, others)

    def _drop(self, names: list[str]) -> None:
        inlets, since = [self.by_name.pop(name) for name in names], time.time_ns()
        self._clients.drop(*inlets)
        for inlet in inlets:
            inlet.lost(Status.DISABLE, since)

    async def _sample(self, group: str, period: float) -> None:
        inlets = [inlet for inlet in self.by_name.values() if inlet.group == group]
        while True:
            await asyncio.sleep(period - time.time() % period)
            for inlet in inlets:
                inlet.take_sample()

    def tick(self, overdue: list[Sink]) -> None:
        self._sieve.drain()  # the writer does so more often, unless the disk holds it up
        if roster := self._roster:
            active = {name for name, group in roster.groups.items() if group.state(time.time_ns()) == "Active"}
            if active != self._active:
                self.follow(roster, self._others)
        if new := [sink for sink in overdue if isinstance(sink, Inlet) and sink not in self._reported]:
            names = ", ".join(sink.name for sink in new[:20]) + ", ..." * (len(new) > 20)
            log.warning("%d %s not connected: %s", len(new), "PVs are" if len(new) > 1 else "PV is", names)
            for sink in new[:20]:
                sink.report("not found")
        self._reported = {sink for sink in self._reported.union(new) if not sink.connected}

    def close(self) -> None:
        self._roster = None
        self._pace.stop()
        for sampler in self._samplers:
            sampler.cancel()
        self._drop(list(self.by_name))
