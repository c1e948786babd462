"""The archiver's subscriptions, and finding a PV again soon after its server returns."""

import asyncio
import logging
import os
import time
from collections.abc import Mapping
from typing import Any, Protocol

from stationioc.archive.intake import Intake
from stationioc.archive.roster import Roster
from stationioc.archive.stream import Stream
from stationioc.epics import Status
from stationioc.serve.network import ANY, LOOPBACK, Network
from stationioc.serve.repeater import Repeater

# Clients search ever more rarely for a missing PV, in the end every five minutes. So a few of the missing ones are
# opened anew at each tick, and all of them as soon as one of those is found.
RENEW_AFTER = 5.0
RENEWALS = 20

log = logging.getLogger(__name__)


class Source(Protocol):
    protocol: str
    stream: Stream

    def open(self) -> None: ...

    def close(self) -> None: ...


def search_settings(search: tuple[str, ...], network: Network, environ: Mapping[str, str]) -> dict[str, str]:
    """The clients' settings: the environment's, over the file's. With neither, searches stay on loopback."""
    settings = {}
    for protocol, interfaces in (("CA", network.ca), ("PVA", network.pva)):
        hosts = [entry.removeprefix(f"{protocol.lower()}://") for entry in search]
        hosts = [host for host in hosts if "://" not in host]
        settings[f"EPICS_{protocol}_ADDR_LIST"] = " ".join(hosts) or LOOPBACK
        settings[f"EPICS_{protocol}_AUTO_ADDR_LIST"] = "NO" if interfaces.local or hosts else "YES"
    return settings | {k: v for k, v in environ.items() if k.startswith(("EPICS_CA_", "EPICS_PVA_")) and v.strip()}


class Sources:
    def __init__(self, intake: Intake, search: tuple[str, ...], network: Network) -> None:
        self.by_name: dict[str, Source] = {}
        self._intake = intake
        self._network = network
        self._settings = search_settings(search, network, os.environ)
        self._repeater: Repeater | None = None
        self._pva: Any = None
        self._roster: Roster | None = None
        self._active: set[str] = set()
        self._samplers: list[asyncio.Task[None]] = []
        self._missing: dict[Source, float] = {}  # with when each was last opened or lost, oldest first
        self._reported: set[Source] = set()
        self._renewed: set[Source] = set()

    @property
    def connected(self) -> int:
        return sum(source.stream.connected for source in self.by_name.values())

    @property
    def missing(self) -> list[str]:
        return sorted(name for name, source in self.by_name.items() if not source.stream.connected)

    def follow(self, roster: Roster) -> None:
        """Subscribe to what is to be archived now, and to nothing else. What stays as it was misses nothing."""
        self._roster, now = roster, time.time_ns()
        self._active = {name for name, group in roster.groups.items() if group.state(now) == "Active"}
        wanted = {name: entry for name, entry in roster.pvs.items() if entry.group in self._active and not entry.paused}
        for name, source in list(self.by_name.items()):
            entry = wanted.get(name)
            if entry and (entry.protocol, roster.groups[entry.group].event_mask) == (
                source.protocol,
                source.stream.mask,
            ):
                source.stream.join(entry.group, roster.groups[entry.group])
            else:
                self._drop(name)
        for name, entry in roster.pvs.items():
            self._intake.enrol(name, entry.group)
            if name in wanted and name not in self.by_name:
                stream = Stream(self._intake, name, entry.group, roster.groups[entry.group])
                self.by_name[name] = self._pva_source(stream) if entry.protocol == "pva" else self._ca_source(stream)
                self.by_name[name].open()
        for sampler in self._samplers:
            sampler.cancel()
        scanned = [name for name in self._active if roster.groups[name].mode == "scan"]
        self._samplers = [asyncio.create_task(self._sample(name, roster.groups[name].period)) for name in scanned]

    def _drop(self, name: str) -> None:
        source = self.by_name.pop(name)
        source.close()
        source.stream.lost(Status.DISABLE)
        self._missing.pop(source, None)
        self._renewed.discard(source)

    async def _sample(self, group: str, period: float) -> None:
        streams = [source.stream for source in self.by_name.values() if source.stream.group == group]
        while True:
            await asyncio.sleep(period - time.time() % period)
            for stream in streams:
                stream.take_sample()

    def _ca_source(self, stream: Stream) -> Source:
        from stationioc.archive import ca_source

        if not self._repeater:
            port = self._settings.get("EPICS_CA_REPEATER_PORT", "")
            self._repeater = Repeater(
                LOOPBACK if self._network.ca.local else ANY, int(port) if port.isdecimal() else 5065
            )
            os.environ.update({name: value for name, value in self._settings.items() if name.startswith("EPICS_CA_")})
            ca_source.start_context()
        return ca_source.CaSource(stream)

    def _pva_source(self, stream: Stream) -> Source:
        from stationioc.archive import pva_source

        self._pva = self._pva or pva_source.start_context(self._settings)
        return pva_source.PvaSource(stream, self._pva)

    def tick(self) -> None:
        if roster := self._roster:
            active = {name for name, group in roster.groups.items() if group.state(time.time_ns()) == "Active"}
            if active != self._active:
                self.follow(roster)
        now = time.monotonic()
        found = any(source.stream.connected for source in self._renewed)
        self._missing = {source: since for source, since in self._missing.items() if not source.stream.connected}
        self._renewed = set() if found else self._renewed
        for source in self.by_name.values():
            if not source.stream.connected:
                self._missing.setdefault(source, now)
        due = [source for source, since in self._missing.items() if now - since > RENEW_AFTER]
        if new := [source.stream.name for source in due if source not in self._reported]:
            log.warning("%d PVs are not connected: %s%s", len(new), ", ".join(new[:20]), ", ..." * (len(new) > 20))
            for name in new[:20]:
                self.by_name[name].stream.report("not found")
        self._reported = self._reported.union(due).intersection(self._missing)
        for source in due if found else due[:RENEWALS]:
            source.close()
            source.stream.lost()
            source.open()
            del self._missing[source]
            self._missing[source] = now
            if not found:
                self._renewed.add(source)

    def close(self) -> None:
        self._roster = None
        for sampler in self._samplers:
            sampler.cancel()
        for name in list(self.by_name):
            self._drop(name)
        if self._pva:
            self._pva.close()
        if self._repeater:
            self._repeater.stop()
