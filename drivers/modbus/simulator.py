"""A Modbus unit that has the addresses which its records name."""

import time
from contextlib import suppress

import numpy as np
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerBase, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.pdu import bit_message as bits
from pymodbus.pdu import register_message as registers

from stationioc import Record, Refused, Simulator
from stationioc.layout.values import PvValue, to_number

from .master import LONGEST_FRAME, READ_TABLES
from .model import BIT_TABLES, TABLE_SIZE, TABLES, ModbusIo, ModbusOptions
from .point import Cells, DataPoint
from .rejection import ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE, Rejection

QUIET = 0.02  # a pause this long ends a frame
TCP_HEADER = 6  # the bytes that a TCP frame's length does not count
SHORTEST_TCP_REQUEST = 12  # of the functions below

_REPLIES: dict[int, type[ModbusPDU]] = {
    reply.function_code: reply
    for reply in (
        bits.ReadCoilsResponse,
        bits.ReadDiscreteInputsResponse,
        bits.WriteSingleCoilResponse,
        bits.WriteMultipleCoilsResponse,
        registers.ReadHoldingRegistersResponse,
        registers.ReadInputRegistersResponse,
        registers.WriteSingleRegisterResponse,
        registers.WriteMultipleRegistersResponse,
        registers.MaskWriteRegisterResponse,
    )
}


class ModbusSimulator(Simulator[ModbusOptions, ModbusIo, bytes]):
    def boot(self) -> None:
        self._decoder = DecodePDU(is_server=True)
        self._heard, self._heard_at = b"", 0.0
        self._points = {record.key: DataPoint(record, self.options) for record in self.records}
        self._exists = {table: np.zeros(TABLE_SIZE, bool) for table in TABLES}
        self._cells = {table: np.zeros(TABLE_SIZE, np.uint16) for table in TABLES}
        self._held = {table: np.zeros(TABLE_SIZE, np.uint16) for table in TABLES}  # the bits that do not scatter
        for point in self._points.values():
            self._exists[point.table][point.start : point.stop + self.options.max_gap] = True
            if point.record.fields.output or point.record.key in self.values:
                self._hold(point.table, point.start, self._usual(point), point.mask)

    def changed(self, record: Record[ModbusIo]) -> None:
        point, value = self._points[record.key], self.values.pop(record.key)
        if not point.is_text and record.fields.value_type.capacity:
            numbers = [to_number(word) for word in str(value).replace(",", " ").split()]
            value = np.array(numbers * (point.size // point.step) if len(numbers) == 1 else numbers, object)
        self._hold(point.table, point.start, point.encode(value), point.mask)
        self.values[record.key] = value

    def value(self, record: Record[ModbusIo]) -> PvValue:
        point = self._points[record.key]
        return point.decode(self._read(point.table, point.start, point.size))

    def _usual(self, point: DataPoint) -> Cells:
        value = super().value(point.record)
        with suppress(Refused):
            return point.encode(str(value)[: point.record.io.length] if point.is_text else value)
        return np.zeros(point.size, np.uint16)

    def _hold(self, table: str, start: int, cells: Cells, mask: Cells | None = None) -> None:
        span = slice(start, start + len(cells))
        mask = np.full(len(cells), 0xFFFF, np.uint16) if mask is None else mask[: len(cells)]
        self._cells[table][span] = self._cells[table][span] & ~mask | cells & mask
        self._held[table][span] |= mask

    def _read(self, table: str, start: int, count: int) -> Cells:
        cells = self._cells[table]
        for point in self._points.values():
            if point.table == table and point.start < start + count and start < point.stop:
                span = slice(point.start, point.stop)
                if (free := point.mask & ~self._held[table][span]).any():
                    cells[span] = cells[span] & ~free | np.resize(self._usual(point), point.size) & free
        return cells[start : start + count]

    def receive(self, data: bytes) -> None:
        heard = (self._heard if time.monotonic() < self._heard_at + QUIET else b"") + data
        self._heard, self._heard_at = heard[-LONGEST_FRAME:], time.monotonic()
        if not (framer := self._framer_of(heard)):
            return
        self._heard = b""
        if isinstance(framer, FramerRTU):
            unit, transaction, request = heard[0], 0, heard[1:-2]
        else:
            _, unit, transaction, request = framer.decode(heard)
        if unit == self.options.unit:
            reply = self._reply(request)
            reply.dev_id, reply.transaction_id = unit, transaction
            self.send(framer.buildFrame(reply))

    def _framer_of(self, data: bytes) -> FramerBase | None:
        """If the data is one whole frame. A simulator is not told the kind of its link, so it goes by the frame."""
        length = len(data) - TCP_HEADER
        is_tcp = self.options.framing != "rtu" and length > 1 and int.from_bytes(data[2:TCP_HEADER]) == length
        is_rtu = (
            self.options.framing != "tcp"
            and len(data) > 3
            and FramerRTU.check_CRC(data[:-2], int.from_bytes(data[-2:]))
        )
        if is_rtu and not (is_tcp and len(data) >= SHORTEST_TCP_REQUEST):
            return FramerRTU(self._decoder)
        return FramerSocket(self._decoder) if is_tcp else None

    def _reply(self, data: bytes) -> ModbusPDU:
        if (function := data[0]) not in _REPLIES:
            return ExceptionResponse(function, ILLEGAL_FUNCTION)
        try:
            request = self._decoder.decode(data)
            return self._carry_out(request) if request else ExceptionResponse(function, ILLEGAL_VALUE)
        except ModbusException:
            return ExceptionResponse(function, ILLEGAL_VALUE)
        except Rejection as rejection:
            return ExceptionResponse(function, rejection.code)

    def _carry_out(self, request: ModbusPDU) -> ModbusPDU:
        function, start = request.function_code, request.address
        if table := READ_TABLES.get(function):
            if request.count > (self.options.max_bits if table in BIT_TABLES else self.options.max_registers):
                raise Rejection(ILLEGAL_VALUE, "")
            self._require(table, start, request.count)
            cells = self._read(table, start, request.count)
            return _REPLIES[function](bits=cells.astype(bool).tolist(), registers=cells.tolist())
        if isinstance(request, registers.MaskWriteRegisterRequest):
            self._require("holding", start, 1)
            self._hold(
                "holding", start, np.array([request.or_mask], np.uint16), ~np.array([request.and_mask], np.uint16)
            )
            return registers.MaskWriteRegisterResponse(start, request.and_mask, request.or_mask)
        table, cells = "coil" if request.bits else "holding", np.array(request.bits or request.registers, np.uint16)
        self._require(table, start, len(cells))
        self._hold(table, start, cells)
        return _REPLIES[function](address=start, count=len(cells), bits=request.bits, registers=request.registers)

    def _require(self, table: str, start: int, count: int) -> None:
        if not count:
            raise Rejection(ILLEGAL_VALUE, "")
        if self._exists[table][start : start + count].sum() < count:
            raise Rejection(ILLEGAL_ADDRESS, "")
