"""The PVAccess server. p4p's threads only take note of clients; the work is done in the owner's thread.

pvxs's TCP thread waits for the owner to make a channel, so the owner must never wait for that thread. The calls that
would are `SharedPV.open` once a client has the PV (which can also deadlock by itself), `SharedPV.close`,
`Server.stop`, and the release of an operation.
"""

import asyncio
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import p4p
from p4p import Value
from p4p.server import DynamicProvider, Server, StaticProvider
from p4p.server.raw import ServOpWrap, SharedPV

from stationioc.epics import DBE_ALARM, DBE_VALUE
from stationioc.errors import Refused, StationError, reason
from stationioc.layout.values import Array
from stationioc.records.batch import Events, Sample
from stationioc.records.channel import Channel
from stationioc.records.table import Table
from stationioc.serve.gate import Gate
from stationioc.serve.network import Network
from stationioc.serve.pva.extras import ClientOperation, Extra, close_pv
from stationioc.serve.pva.normative import Normative
from stationioc.serve.pva.pacing import Paced, Pacer
from stationioc.serve.pva.reservations import Reservations
from stationioc.times import SECOND

SPARE_CHANNELS = 10_000  # all clients together may open these, and eight for each record
MAX_WAITING_PUTS = 10_000

_MASK = DBE_VALUE | DBE_ALARM  # p4p does not say which a monitor has asked for


class _NotYet(bytes):
    """p4p's answer for "no, but ask again". It tests for truth first, so the plain constant would mean yes."""

    def __bool__(self) -> bool:
        return False


_NOT_YET = _NotYet(DynamicProvider.NotYet)


class _PvaChannel:
    """One client's channel."""

    def __init__(self, server: "PvaServer", channel: Channel) -> None:
        self.channel = channel
        self.normative = Normative(channel, server.reused)
        self._server = server
        self.pv = SharedPV(handler=self, initial=self.normative.whole())
        self.paced = Paced(self.pv)
        self.is_plain = channel.unfiltered is channel and not channel.about
        if channel.unfiltered is not channel:
            channel.event(None, _MASK)  # the first value counts in a filter

    def onFirstConnect(self, pv: SharedPV) -> None:
        self._server.in_owner(self._server.connected, self)

    def onLastDisconnect(self, pv: SharedPV) -> None:
        self._server.in_owner(self._server.forget, self)

    def put(self, pv: SharedPV, operation: ServOpWrap) -> None:
        if self._server.put_slots.acquire(blocking=False):
            self._server.in_owner(self._server.put, self, ClientOperation(operation))
        else:
            operation.done(error=f"{MAX_WAITING_PUTS} puts are waiting already")


class PvaServer:
    def __init__(self, table: Table, gate: Gate, network: Network) -> None:
        self.put_slots = threading.Semaphore(MAX_WAITING_PUTS)
        self.reused: dict[str, Value] = {}
        self.extras: dict[str, Extra] = {}
        self._table = table
        self._gate = gate
        self._network = network
        self._loop = asyncio.get_running_loop()
        self._known: set[_PvaChannel] = set()  # pvxs holds no reference to the Python side of a channel
        self._by_row: dict[int, list[_PvaChannel]] = {}
        self._rows: Array | None = None
        self._pacer = Pacer()
        self._listed, self._names = StaticProvider("names"), set[str]()
        self._nothing = SharedPV()
        self._reservations = Reservations(self._open, self._detach)
        self._provider = DynamicProvider("records", self)
        self._server: Server | None = None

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
            self._server = Server([(self._provider, 0), (self._listed, 1)], conf=settings, useenv=False)
        except RuntimeError as error:
            raise StationError(f"cannot serve PVAccess on port {network.pva_port}: {reason(error)}") from None
        _calm_sender()
        self._table.listeners.append(self)

    async def stop(self) -> None:
        for extra in self.extras.values():
            extra.stopped = True
        self._pacer.flush()
        if self._server:
            await asyncio.to_thread(self._server.stop)

    def list_names(self) -> None:
        """For pvlist, which sees only a static provider. Ours comes first, so none of these is ever served."""
        names = set(self._table.rows)
        for name in self._names - names:
            self._listed.remove(name)
        for name in names - self._names:
            self._listed.add(name, self._nothing)
        self._names = names

    def testChannel(self, name: str) -> bool | _NotYet:
        if name in self.extras:
            return True
        if not Channel.find(self._table, name) or self._is_full():
            return _NOT_YET  # pvxs would remember a plain no for ten seconds, through a reload that adds the record
        if self._reservations.count < SPARE_CHANNELS + len(self._table.rows):
            self._reservations.reserve(name)
        return True

    def makeChannel(self, name: str, peer: str) -> SharedPV | None:
        if extra := self.extras.get(name):
            return extra.pv
        if self._is_full() or not (opened := self._reservations.claim(name)):
            return None
        self._known.add(opened)
        return opened.pv

    def _is_full(self) -> bool:
        return len(self._known) >= SPARE_CHANNELS + 8 * len(self._table.rows)

    def in_owner(self, action: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):  # the IOC has stopped
            self._loop.call_soon_threadsafe(action, *arguments)

    def _open(self, name: str) -> _PvaChannel | None:
        if not (channel := Channel.find(self._table, name)):
            return None
        opened = _PvaChannel(self, channel)
        channel.watch(+1)
        self._by_row.setdefault(channel.row, []).append(opened)
        self._rows = None
        return opened

    def connected(self, opened: _PvaChannel) -> None:
        if opened not in self._by_row.get(opened.channel.row, ()):  # a reload has withdrawn it since it was reserved
            close_pv(opened.pv)

    def forget(self, opened: _PvaChannel) -> None:
        self._known.discard(opened)
        self._detach(opened)

    def _detach(self, opened: _PvaChannel) -> None:
        in_row = self._by_row.get(opened.channel.row, [])
        if opened in in_row:
            in_row.remove(opened)
            opened.channel.watch(-1)
            opened.paced.waiting.clear()
            if not in_row:
                del self._by_row[opened.channel.row]
            self._rows = None

    def put(self, opened: _PvaChannel, operation: ClientOperation) -> None:
        self.put_slots.release()

        def done(error: str | None) -> None:
            opened.paced.flush()  # so that a get which follows sees the result
            operation.done(error=error)

        client = operation.client
        if opened.channel.is_removed:
            done("the record has been removed")
            return
        channel, process = opened.channel.unfiltered, operation.option("process")
        wait = channel.row not in self._table.processors or operation.option("block") == "true"
        try:
            value = opened.normative.put_value(operation.value)
        except (Refused, ValueError) as error:
            self._gate.refuse(channel, client, str(error), done)
        else:
            self._gate.put(channel, value, client, done, wait, {"true": True, "false": False}.get(process))

    def post(self, row: int, field: str, mask: int, sample: Sample | None) -> None:
        if row in self._by_row and (mask & _MASK or not _monitors_exist()):
            self._post(row, field, mask & _MASK, sample)

    def post_many(self, events: Events) -> None:
        if not self._by_row:
            return
        if self._rows is None or len(self._rows) != len(self._table.records):
            self._rows = np.zeros(len(self._table.records), bool)
            self._rows[list(self._by_row)] = True
        due = self._rows[events.rows]
        if _monitors_exist():
            due &= events.masks & _MASK > 0
        rows, masks, values, times, severities, statuses = (column[due] for column in events)
        columns = rows, masks & _MASK, values, *np.divmod(times, SECOND), severities, statuses
        now, by_row, send = time.monotonic(), self._by_row, self._pacer.send
        for row, mask, value, seconds, nanoseconds, severity, status in zip(
            *map(np.ndarray.tolist, columns), strict=True
        ):
            for opened in by_row[row]:
                if opened.is_plain:
                    send(opened.paced, opened.normative.number(value, seconds, nanoseconds, severity, status), 8, now)
                elif not opened.channel.about:
                    self._post_to(opened, mask, None)

    def _post(self, row: int, field: str, mask: int, sample: Sample | None) -> None:
        for opened in self._by_row[row]:
            if opened.channel.field == field:
                self._post_to(opened, mask, sample)

    def _post_to(self, opened: _PvaChannel, mask: int, sample: Sample | None) -> None:
        if sample := opened.channel.event(sample, mask):
            size = getattr(sample.value, "nbytes", 8)
            self._pacer.send(opened.paced, opened.normative.update(sample), size, time.monotonic())

    def post_properties(self, row: int) -> None:
        for opened in self._by_row.get(row, ()):
            self._pacer.send(opened.paced, opened.normative.properties(), 8, time.monotonic())

    def withdraw(self, rows: set[int], names: set[str]) -> None:
        for opened in [opened for in_row in self._by_row.values() for opened in in_row]:
            if opened.channel.row in rows or opened.channel.name in names:
                self._detach(opened)
                close_pv(opened.pv)


def _calm_sender() -> None:
    """Under root pvxs's thread is a real-time one. It would push us aside at each post, and send that by itself."""
    for name in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):
            if name.read_text() == "PVXTCP\n":
                os.sched_setscheduler(int(name.parent.name), os.SCHED_BATCH, os.sched_param(0))


def _monitors_exist() -> bool:
    """In p4p a get returns what was last posted to monitors. While there are none, deadbands need not hide anything."""
    return bool(p4p.listRefs().get("ServerMonitorControl", 0))
