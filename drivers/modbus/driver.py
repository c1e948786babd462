"""The driver. It imports pymodbus only when a file uses it, so that the schema needs no extra."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING

from stationioc import Driver, Readings, Record, Refused, StationError, Status, Transaction
from stationioc.epics import PASSIVE
from stationioc.layout.values import PvValue
from stationioc.links.stream import Stream

from .block import Block, neighbours
from .model import ModbusIo, ModbusOptions
from .point import DataPoint
from .rejection import Rejection

if TYPE_CHECKING:
    from .master import Master

OLDEST = (3, 15)
INSTALL = f"Modbus needs pymodbus {'.'.join(map(str, OLDEST))} or later: pip install 'stationioc[modbus]'"


class Modbus(Driver[ModbusOptions, ModbusIo, Stream]):
    links = ("tcp", "serial")

    def prepare(self) -> None:
        try:
            from pymodbus import __version__
        except ImportError:
            raise StationError(INSTALL) from None
        if tuple(map(int, re.findall(r"\d+", __version__))) < OLDEST:
            raise StationError(INSTALL)
        self._points = {record.key: DataPoint(record, self.options) for record in self.records}
        for point in self._points.values():
            for message, key in point.faults():
                self.refuse(message, point.record, key)

    @cached_property
    def _master(self) -> "Master":
        from .master import Master

        return Master(self.link, self.options)

    def open(self) -> None:
        self._master.join()
        # With no poll to show it, a silent unit would pass for connected, and its outputs never be read back.
        if all(record.scan == PASSIVE for record in self.records):
            outputs = [record for record in self.records if record.fields.output and not record.fields.is_command]
            if outputs:
                self._ping(self._points[outputs[0].key])

    def _ping(self, point: DataPoint) -> None:
        with suppress(Rejection):
            self._master.read(point.table, point.start, point.step)

    def reads_back(self, record: Record[ModbusIo]) -> bool:
        return True

    def transactions(self, records: Sequence[Record[ModbusIo]]) -> Iterable[Transaction]:
        points = (self._points[record.key] for record in records)
        blocks = [Block(part) for part in neighbours(points, self.options.max_gap)]
        for block in blocks:
            yield Transaction([point.record for point in block.points], partial(self._poll, block))
        if len(blocks) < len(records):
            yield Transaction([], partial(self._report, blocks))

    def _poll(self, block: Block) -> Readings | None:
        values = block.read(self._master.read, self.link.timeout)
        if len(block.points) == 1 and block.rejections:
            raise block.rejections[block.points[0]].with_traceback(None)
        points = [point for point in block.points if point in values]
        status = [Status.READ if values[point] is None else Status.NO_ALARM for point in points]
        readings = Readings([values[point] for point in points], status=status)
        if len(points) == len(block.points):
            return readings
        self.publish([point.record for point in points], readings)
        return None

    def _report(self, blocks: list[Block]) -> None:
        """Give the device's error PV its words. A block cannot raise them, as that would fail all its records."""
        if not any(block.answered for block in blocks):
            self._ping(blocks[0].points[0])  # for to return is to say that the unit answers
        if rejected := [each for block in blocks if len(block.points) > 1 for each in block.rejections.items()]:
            (point, rejection), more = rejected[0], len(rejected) - 1
            raise StationError(f"{point.record.key}{f' and {more} more' if more else ''}: {rejection}")

    def write(self, record: Record[ModbusIo], value: PvValue) -> object:
        point, master = self._points[record.key], self._master
        cells = point.encode(value)
        try:
            if record.io.bit is None:
                master.write(point.table, point.start, cells)
            elif self.options.mask_write:
                master.write_masked(point.start, point.mask.item(), cells.item())
            else:
                others = master.read(point.table, point.start, point.size) & ~point.mask
                master.write(point.table, point.start, others | cells)
        except Rejection as rejection:
            if rejection.changed_nothing:
                raise Refused(str(rejection)) from None
            raise
        return point.decode(cells)
