"""The Channel Access server: it accepts clients, and passes the table's events to their monitors."""

import asyncio
import logging
from functools import partial

import numpy as np

from stationioc.epics import DBE_PROPERTY
from stationioc.layout.values import Array
from stationioc.records.batch import Events, Sample
from stationioc.records.channel import Channel
from stationioc.records.table import Table
from stationioc.serve.ca.circuit import Circuit
from stationioc.serve.ca.discovery import Discovery
from stationioc.serve.ca.monitors import ONE_BY_ONE, Monitor, address, encode_events
from stationioc.serve.gate import Gate
from stationioc.serve.network import Network, cannot_listen

MAX_CLIENTS = 900  # leaves room under the usual limit of 1024 open files

log = logging.getLogger(__name__)


class CaServer:
    def __init__(self, table: Table, gate: Gate, network: Network) -> None:
        self.table = table
        self.gate = gate
        self.port = network.ca_port
        self.circuits: set[Circuit] = set()
        self.skipped = 0
        self._network = network
        self._discovery = Discovery(network, partial(Channel.find, table))
        self._listeners: list[asyncio.Server] = []
        self._monitors: dict[int, list[Monitor]] = {}
        self._positions: Array = np.zeros(0, np.intp)

    async def start(self) -> None:
        loop = asyncio.get_running_loop()
        for host in self._network.ca.addresses:
            try:
                self._listeners.append(await loop.create_server(partial(Circuit, self), host, self.port, backlog=256))
            except OSError as error:
                raise cannot_listen((host, self.port), error) from None
        self._discovery.start()
        self.table.listeners.append(self)

    def stop(self) -> None:
        self._discovery.stop()
        for listener in self._listeners:
            listener.close()
        for circuit in self.circuits:
            circuit.release_backlog()
            circuit.close()

    def enter(self, circuit: Circuit) -> bool:
        if len(self.circuits) >= MAX_CLIENTS:
            log.warning("refused a client at %s: %d are connected already", circuit.address, MAX_CLIENTS)
            return False
        self.circuits.add(circuit)
        return True

    def leave(self, circuit: Circuit) -> None:
        self.circuits.discard(circuit)

    def announce_rights(self) -> None:
        for circuit in self.circuits:
            circuit.announce_rights(circuit.channels.values())

    def subscribe(self, monitor: Monitor) -> None:
        monitor.circuit.monitors.add(monitor)
        monitor.channel.watch(+1)
        self._monitors.setdefault(monitor.channel.row, []).append(monitor)

    def unsubscribe(self, monitor: Monitor) -> None:
        monitor.circuit.monitors.remove(monitor)
        monitor.channel.watch(-1)
        others = self._monitors[monitor.channel.row]
        others.remove(monitor)
        if not others:
            del self._monitors[monitor.channel.row]

    def post(self, row: int, field: str, mask: int, sample: Sample | None) -> None:
        for monitor in self._monitors.get(row, ()):
            if monitor.mask & mask and monitor.channel.field == field:
                monitor.circuit.post(monitor, sample, monitor.mask & mask)

    def post_properties(self, row: int) -> None:
        for monitor in self._monitors.get(row, ()):
            if monitor.mask & DBE_PROPERTY:
                monitor.circuit.post(monitor, None, DBE_PROPERTY)

    def post_many(self, events: Events) -> None:
        if not self._monitors or not events.masks.any():
            return
        if len(self._positions) != len(self.table.records):
            self._positions = np.full(len(self.table.records), -1, np.intp)
        self._positions[events.rows] = np.arange(len(events.rows))
        masks = np.append(events.masks, np.uint8(0))
        encoded: dict[int, Array] = {}
        for circuit in self.circuits:
            for dbr_type, slots, positions in circuit.monitors.match(self._positions, masks):
                if circuit.overwhelmed:
                    circuit.miss(slots)
                elif dbr_type == ONE_BY_ONE:
                    for slot, mask in zip(slots.tolist(), masks[positions].tolist(), strict=True):
                        if monitor := circuit.monitors.by_slot[slot]:
                            circuit.post(monitor, None, monitor.mask & mask)
                else:
                    if dbr_type not in encoded:
                        encoded[dbr_type] = encode_events(dbr_type, events)
                    circuit.monitors.behind[slots] = False
                    circuit.send_event(address(encoded[dbr_type], positions, circuit.monitors.id[slots]))
        self._positions[events.rows] = -1

    def withdraw(self, rows: set[int], names: set[str]) -> None:
        for circuit in self.circuits:
            circuit.withdraw(rows, names)
