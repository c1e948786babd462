"""A node with the objects of its EDS. Its PDOs follow whatever is written to their parameters."""

import time
from collections import Counter
from typing import Any

import numpy as np
from canopen.sdo import SdoAbortedError

from stationioc import Record

from . import frames
from .bits import set_bit
from .dictionary import Dictionary, Object
from .model import CanopenIo, CanopenOptions
from .node_simulator import NO_OBJECT, READ_ONLY, NodeSimulator
from .pdo import LAST_SYNCHRONOUS, MAPPING, PARAMETERS, RPDO, TIMER, TPDO, Pdo, read_pdo

WRITE_ONLY, BAD_LENGTH, BAD_ACCESS = 0x06010001, 0x06070010, 0x06010000

Address = tuple[int, int]


class CanopenSimulator(NodeSimulator[CanopenOptions, CanopenIo]):
    def boot(self) -> None:
        super().boot()
        self._dictionary = Dictionary(self.options.eds, self.node)
        self._objects = {record: self._dictionary.find(record.io.object) for record in self.records if record.io}
        self._written: dict[Address, bytes] = {}
        self._pdos: dict[int, Pdo] = {}
        self._syncs: Counter[int] = Counter()
        self._waiting: dict[int, bytes] = {}  # synchronous RPDOs
        self._changed: set[int] = set()
        self._sent_at: dict[int, float] = {}
        self._was_operational = False
        for index in (*range(RPDO, RPDO + MAPPING), *range(TPDO, TPDO + MAPPING)):
            self._map(index)
        for record, found in self._objects.items():
            if record.fields.output:
                self._show(found.address)
            elif record.key in self.values and not found.writable:
                self._take(record)

    def _map(self, index: int) -> None:
        self._pdos.pop(index, None)
        if pdo := read_pdo(self._dictionary, index, lambda found: found.decode(self._stored(found))):
            self._pdos[index] = pdo

    def _find(self, address: Address) -> Object:
        if not (found := self._dictionary.at(*address)):
            raise SdoAbortedError(NO_OBJECT)
        return found

    def _stored(self, found: Object) -> bytes:
        if found.address in self._written:
            return self._written[found.address]
        given = found.default if found.writable else found.given  # a DCF's own values are for the master to write
        return self._encode(found, given) if given else bytes(found.size)

    def _encode(self, found: Object, value: Any) -> bytes:
        if found.is_whole:
            low, high = found.limits()
            return found.encode(min(max(value, low), high))
        return found.encode(value if found.is_number or isinstance(value, str | bytes) else np.uint8(value))

    def heartbeat(self) -> float:
        found = self._dictionary.at(frames.HEARTBEAT_TIME, 0)
        return frames.number(self._stored(found)) * self.heartbeat_unit if found else 0

    def get_data(self, index: int, subindex: int, check_readable: bool = False) -> bytes:
        found = self._find((index, subindex))
        if check_readable and not found.readable:
            raise SdoAbortedError(WRITE_ONLY)
        for record, its in self._objects.items():
            is_measured = not found.writable and (record.fields.normal is not None or record.fields.type == "ai")
            if its.address == found.address and is_measured:
                self._take(record)
        return self._stored(found)

    def set_data(self, index: int, subindex: int, data: bytes, check_writable: bool = False) -> None:
        found = self._find((index, subindex))
        if check_writable and not found.writable:
            raise SdoAbortedError(READ_ONLY)
        if found.is_number and len(data) != found.size:
            raise SdoAbortedError(BAD_LENGTH)
        if index in PARAMETERS and index - MAPPING in self._pdos:
            raise SdoAbortedError(BAD_ACCESS)  # the PDO must be switched off first
        self._written[found.address] = bytes(data)
        if index in PARAMETERS and not index & MAPPING:
            self._map(index)
        self._show(found.address)

    def _show(self, address: Address) -> None:
        for record, found in self._objects.items():
            if found.address == address:
                self.values[record.key] = found.decode(self._stored(found), record.io.bit)
        self._changed |= {index for index, pdo in self._pdos.items() if index >= TPDO and address in pdo.slots}

    def _take(self, record: Record[CanopenIo]) -> None:
        found, value = self._objects[record], self.value(record)
        if record.io.bit is None:
            self._written[found.address] = self._encode(found, value)
        else:
            word = set_bit(frames.number(self._stored(found)), record.io.bit, bool(value))
            self._written[found.address] = word.to_bytes(found.size, "little")

    def changed(self, record: Record[CanopenIo]) -> None:
        if record in self._objects:
            self._take(record)
            self._show(self._objects[record].address)
        elif record.key == "emcy:code":
            self.emergency(int(self.value(record)))

    def on_pdo(self, identifier: int, data: bytes) -> None:
        for index, pdo in self._pdos.items():
            if index < TPDO and pdo.identifier == identifier:
                if len(data) < pdo.length:
                    self.emergency(0x8210)
                elif pdo.transmission <= LAST_SYNCHRONOUS:
                    self._waiting[index] = data
                else:
                    self._apply(pdo, data)

    def _apply(self, pdo: Pdo, data: bytes) -> None:
        for address, slot in pdo.slots.items():
            if slot.object:
                self.set_data(*address, slot.take(data))

    def on_sync(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for index, pdo in self._pdos.items():
            self._syncs[index] += 1
            if index in waiting:
                self._apply(pdo, waiting[index])
            is_due = self._syncs[index] % pdo.every == 0 if pdo.every else index in self._changed
            if index >= TPDO and pdo.transmission <= LAST_SYNCHRONOUS and is_due:
                self._transmit(pdo)

    def tick(self) -> None:
        super().tick()
        was, self._was_operational = self._was_operational, self.state == frames.OPERATIONAL
        for index, pdo in self._pdos.items() if self._was_operational else ():
            if index >= TPDO and pdo.transmission > LAST_SYNCHRONOUS:
                timer = pdo.parameters.get(TIMER, 0) / 1000
                if not was or index in self._changed or 0 < timer <= time.monotonic() - self._sent_at.get(index, 0):
                    self._transmit(pdo)

    def _transmit(self, pdo: Pdo) -> None:
        self._changed.discard(pdo.index)
        self._sent_at[pdo.index] = time.monotonic()
        self.emit(pdo.identifier, pdo.pack(lambda address: self.get_data(*address)))
