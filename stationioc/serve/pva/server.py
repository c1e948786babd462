"""The PVAccess server. p4p's threads only take note of clients; the work is done in the owner's thread.

pvxs's TCP thread waits for the owner to make a channel, so the owner must never wait for that thread. The calls that
would are `SharedPV.open` once a client has the PV (which can also deadlock by itself), `SharedPV.close`,
`Server.stop`, and the release of an operation.
"""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import p4p
from p4p.server import DynamicProvider, Server
from p4p.server.raw import SharedPV

from stationioc.epics import DBE_ALARM, DBE_VALUE
from stationioc.errors import Refused, StationError, reason
from stationioc.records.batch import Events, Sample
from stationioc.records.channel import Channel
from stationioc.records.table import Table
from stationioc.serve.gate import Gate
from stationioc.serve.network import Network
from stationioc.serve.pva.extras import ClientOperation, Extra, close_pv
from stationioc.serve.pva.normative import Normative
from stationioc.serve.pva.reservations import Reservations

SPARE_CHANNELS = 10_000  # all clients together may open these, and eight for each record
MAX_WAITING_PUTS = 10_000

# A monitor's queue in pvxs holds four updates unless its client asks for more, and merges any beyond. So a burst
# for one channel goes out a few at a time; only what exceeds PACED goes at once, and is left to those queues.
BURST = 2
PACE = 0.001
PACED = 1000
PACED_BYTES = 2**20


class _NotYet(bytes):
    """p4p's answer for "no, but ask again". It tests for truth first, so the plain constant would mean yes."""

    def __bool__(self) -> bool:
        return False


_NOT_YET = _NotYet(DynamicProvider.NotYet)


class _PvaChannel:
    """One client's channel."""

    def __init__(self, server: "PvaServer", channel: Channel) -> None:
        self.channel = channel
        self.normative = Normative(channel)
        self.waiting: deque[Any] = deque()
        self.burst = 0
        self.alarm = (-1, -1)
        self._server = server
        self.pv: Any = SharedPV(handler=self, initial=self.normative.whole())

    def onFirstConnect(self, pv: Any) -> None:
        self._server.in_owner(self._server.connected, self)

    def onLastDisconnect(self, pv: Any) -> None:
        self._server.in_owner(self._server.forget, self)

    def put(self, pv: Any, operation: Any) -> None:
        if self._server.put_slots.acquire(blocking=False):
            self._server.in_owner(self._server.put, self, ClientOperation(operation))
        else:
            operation.done(error=f"{MAX_WAITING_PUTS} puts are waiting already")


class PvaServer:
    def __init__(self, table: Table, gate: Gate, network: Network) -> None:
        self.put_slots = threading.Semaphore(MAX_WAITING_PUTS)
        self.extras: dict[str, Extra] = {}
        self._table = table
        self._gate = gate
        self._network = network
        self._loop = asyncio.get_running_loop()
        self._known: set[_PvaChannel] = set()  # pvxs holds no reference to the Python side of a channel
        self._links: dict[int, list[_PvaChannel]] = {}
        self._rows: Any = None
        self._bursting: set[_PvaChannel] = set()
        self._reservations = Reservations(self._open, self._detach)
        self._provider = DynamicProvider("records", self)
        self._server: Any = None

    def start(self) -> None:
        network, interfaces = self._network, self._network.pva
        beacons = (f"{host}:{port}" if port else host for host, port in interfaces.beacons)
        settings = {
            "EPICS_PVAS_INTF_ADDR_LIST": " ".join(interfaces.addresses),
            "EPICS_PVAS_IGNORE_ADDR_LIST": " ".join(interfaces.ignored),
            "EPICS_PVAS_BEACON_ADDR_LIST": " ".join(beacons),
            "EPICS_PVAS_AUTO_BEACON_ADDR_LIST": "YES" if interfaces.auto_beacons else "NO",
            "EPICS_PVAS_SERVER_PORT": str(network.pva_port),
            "EPICS_PVAS_BROADCAST_PORT": str(network.pva_search_port),
        }
        try:
            self._server = Server([self._provider], conf=settings, useenv=False)
        except RuntimeError as error:
            raise StationError(f"cannot serve PVAccess on port {network.pva_port}: {reason(error)}") from None
        self._table.listeners.append(self)

    async def stop(self) -> None:
        for extra in self.extras.values():
            extra.stopped = True
        for link in self._bursting:
            self._release(link, len(link.waiting))
        if self._server:
            await asyncio.to_thread(self._server.stop)

    def testChannel(self, name: str) -> Any:
        if name in self.extras:
            return True
        if not Channel.find(self._table, name) or self._is_full():
            return _NOT_YET  # pvxs would remember a plain no for ten seconds, through a reload that adds the record
        if self._reservations.count < SPARE_CHANNELS + len(self._table.rows):
            self._reservations.reserve(name)
        return True

    def makeChannel(self, name: str, peer: str) -> Any:
        if extra := self.extras.get(name):
            return extra.pv
        if self._is_full() or not (link := self._reservations.claim(name)):
            return None
        self._known.add(link)
        return link.pv

    def _is_full(self) -> bool:
        return len(self._known) >= SPARE_CHANNELS + 8 * len(self._table.rows)

    def in_owner(self, action: Callable[..., None], *arguments: Any) -> None:
        with suppress(RuntimeError):  # the IOC has stopped
            self._loop.call_soon_threadsafe(action, *arguments)

    def _open(self, name: str) -> _PvaChannel | None:
        if not (channel := Channel.find(self._table, name)):
            return None
        link = _PvaChannel(self, channel)
        channel.watch(+1)
        self._links.setdefault(channel.row, []).append(link)
        self._rows = None
        return link

    def connected(self, link: _PvaChannel) -> None:
        if link not in self._links.get(link.channel.row, ()):  # a reload has withdrawn it since it was reserved
            close_pv(link.pv)

    def forget(self, link: _PvaChannel) -> None:
        self._known.discard(link)
        self._detach(link)

    def _detach(self, link: _PvaChannel) -> None:
        links = self._links.get(link.channel.row, [])
        if link in links:
            links.remove(link)
            link.channel.watch(-1)
            link.waiting.clear()
            if not links:
                del self._links[link.channel.row]
            self._rows = None

    def put(self, link: _PvaChannel, operation: ClientOperation) -> None:
        self.put_slots.release()

        def done(error: str | None) -> None:
            self._release(link, len(link.waiting))  # so that a get which follows sees the result
            operation.done(error=error)

        client = operation.client
        if link.channel.is_removed:
            done("the record has been removed")
            return
        try:
            value = link.normative.put_value(operation.value)
        except (Refused, ValueError) as error:
            self._gate.refuse(link.channel, client, str(error), done)
        else:
            self._gate.put(link.channel, value, client, done)

    def post(self, row: int, field: str, mask: int, sample: Sample | None) -> None:
        if row in self._links and (mask & (DBE_VALUE | DBE_ALARM) or not _monitors_exist()):
            self._post(row, field, sample)

    def post_many(self, events: Events) -> None:
        if not self._links:
            return
        if self._rows is None or len(self._rows) != len(self._table.records):
            self._rows = np.zeros(len(self._table.records), bool)
            self._rows[list(self._links)] = True
        due = self._rows[events.rows]
        if _monitors_exist():
            due &= events.masks & (DBE_VALUE | DBE_ALARM) > 0
        for row in events.rows[due].tolist():
            self._post(row, "VAL", self._table.sample(row))

    def _post(self, row: int, field: str, sample: Sample | None) -> None:
        for link in self._links[row]:
            if link.channel.field == field:
                sample = sample or link.channel.read()
                alarm, link.alarm = link.alarm, (sample.severity, sample.status)
                update = link.normative.update(sample, with_alarm=alarm != link.alarm)
                self._send(link, update, getattr(sample.value, "nbytes", 8))

    def post_properties(self, row: int) -> None:
        for link in self._links.get(row, ()):
            self._send(link, link.normative.properties(), 8)

    def _send(self, link: _PvaChannel, update: Any, size: int) -> None:
        if not self._bursting:
            self._loop.call_later(PACE, self._pace)
        self._bursting.add(link)
        if link.burst < BURST and not link.waiting:
            link.burst += 1
            link.pv.post(update)
        else:
            link.waiting.append(update)
            self._release(link, len(link.waiting) - min(PACED, PACED_BYTES // max(size, 1)))

    def _pace(self) -> None:
        for link in self._bursting:
            link.burst = min(BURST, len(link.waiting))
            self._release(link, link.burst)
        self._bursting = {link for link in self._bursting if link.burst}
        if self._bursting:
            self._loop.call_later(PACE, self._pace)

    def _release(self, link: _PvaChannel, count: int) -> None:
        for _ in range(count):
            link.pv.post(link.waiting.popleft())

    def withdraw(self, rows: set[int], names: set[str]) -> None:
        for link in [link for links in self._links.values() for link in links]:
            if link.channel.row in rows or link.channel.name in names:
                self._detach(link)
                close_pv(link.pv)


def _monitors_exist() -> bool:
    """In p4p a get returns what was last posted to monitors. While there are none, deadbands need not hide anything."""
    return bool(p4p.listRefs().get("ServerMonitorControl", 0))
