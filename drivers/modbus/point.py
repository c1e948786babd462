"""Where a record's value lies in a device, and how it is written there. A cell is a register, or a coil's one bit."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from stationioc import Record, Refused
from stationioc.epics import IO_INTR
from stationioc.layout.values import INTEGER_RANGES, Array, PvValue, to_number

from .model import BIT_TABLES, TABLE_SIZE, WRITE_BITS, WRITE_REGISTERS, ModbusIo, ModbusOptions

Cells = NDArray[np.uint16]


def describe(table: str, start: int, count: int) -> str:
    return f"{table} {start}" + (f" to {start + count - 1}" if count > 1 else "")


class DataPoint:
    def __init__(self, record: Record[ModbusIo], options: ModbusOptions) -> None:
        io, kind = record.io, record.fields.value_type
        self.record = record
        self.table = io.table
        self.format = io.format or ("string" if kind.element == "string" else "uint16")
        self.is_text = self.format == "string"
        self.step = 1 if self.is_text else np.dtype(self.format).itemsize // 2
        """The cells of one number, which are never read apart."""
        self.size = ((io.length or 0) + 1) // 2 if self.is_text else self.step * (kind.capacity or 1)
        self.start: int = getattr(io, self.table)
        self.stop = self.start + self.size
        self.most = options.max_bits if self.table in BIT_TABLES else options.max_registers
        """The cells that one request may read."""
        self._options = options
        self._is_array = kind.capacity is not None
        self._word_direction = -1 if (io.words or options.words) == "little" else 1
        self._register = "<u2" if (io.bytes or options.bytes) == "little" and self.table not in BIT_TABLES else ">u2"
        self._number = np.dtype("u2" if self.is_text or self.table in BIT_TABLES else self.format).newbyteorder(">")
        self._ones = (1 << io.width) - 1
        if io.bit is not None:
            self._number = np.dtype(f">u{2 * self.step}")

    def faults(self) -> Iterator[tuple[str, str]]:
        """What is wrong with the record, each with the key of its `io` to blame."""
        io, fields, table = self.record.io, self.record.fields, self.table
        if self.record.scan == IO_INTR:
            yield "a Modbus device says nothing unasked, so the record cannot be I/O Intr", table
        if fields.output and table not in ("coil", "holding"):
            yield f"an output needs a coil or a holding register; {table} can only be read", table
        if self.stop > TABLE_SIZE:
            yield f"{describe(table, self.start, self.size)} goes past the last address, {TABLE_SIZE - 1}", table
        if fields.output and self.size > (most := WRITE_BITS if table in BIT_TABLES else WRITE_REGISTERS):
            yield f"the output takes {self.size} addresses, and one request writes {most}", table
        if self.step > self.most:
            yield f"a {self.format} takes {self.step} registers, and max_registers is {self.most}", "format"
        if self.is_text and (fields.value_type.element != "string" or self._is_array or table in BIT_TABLES):
            yield "a string needs registers, and a stringin, stringout, lsi or lso record", table
        elif self.is_text and io.length is None:
            yield "this key is required: the bytes of the string, two to a register", "length"
        elif not self.is_text and io.length is not None:
            yield "only a string has a length; an array has the record's nelm", "length"
        if io.bit is None:
            return
        if "int" not in self.format or self._is_array:
            yield "bits can only be taken from one integer", "bit"
        elif io.bit + io.width > 16 * self.step:
            yield f"a {self.format} has bits 0 to {16 * self.step - 1}", "bit"
        elif fields.output and self._options.mask_write and self.step > 1:
            yield "mask_write changes one register; give the address of the one that has the bits", "format"

    def decode(self, cells: Cells) -> PvValue:
        data = self._in_order(cells).astype(self._register).tobytes()
        if self.is_text:
            return _text(data[: self.record.io.length])
        numbers = np.frombuffer(data, self._number)
        if self._is_array:
            return numbers.astype(self._number.newbyteorder("="))
        if (bit := self.record.io.bit) is not None:
            return int(numbers[0]) >> bit & self._ones
        number: float = numbers.item()
        return number

    def encode(self, value: PvValue) -> Cells:
        """Bits that are not the record's are 0. Raises `Refused` for a value that does not fit."""
        if self.is_text:
            if len(data := str(value).encode()) > (length := self.record.io.length or 0):
                raise Refused(f"the text takes {len(data)} bytes, and the device has room for {length}")
            return self._cells(data.ljust(2 * self.size, b"\0"))
        numbers = [self._fitted(to_number(each)) for each in np.atleast_1d(value).tolist()]
        if not 0 < len(numbers) * self.step <= self.size:
            raise Refused(f"the device takes 1 to {self.size // self.step} elements, not {len(numbers)}")
        return self._cells(np.array(numbers, self._number).tobytes())

    @property
    def mask(self) -> Cells:
        """The bits of its cells that are the record's."""
        return np.full(self.size, 0xFFFF, np.uint16) if self.record.io.bit is None else self.encode(self._ones)

    def _fitted(self, number: float) -> float:
        if self._number.kind == "f":
            if not abs(number) <= float(np.finfo(self.format).max):
                raise Refused(f"the raw value {number} does not fit a {self.format}")
            return number
        bit = self.record.io.bit
        low, high = (0, self._ones) if bit is not None or self.table in BIT_TABLES else INTEGER_RANGES[self.format]
        if not math.isfinite(number) or not low <= round(number) <= high:
            raise Refused(f"the raw value {number} is outside {low} to {high}")
        return round(number) << (bit or 0)

    def _cells(self, data: bytes) -> Cells:
        return self._in_order(np.frombuffer(data, self._register)).astype(np.uint16)

    def _in_order(self, cells: Array) -> Array:
        return cells.reshape(-1, self.step)[:, :: self._word_direction].reshape(-1)


def _text(data: bytes) -> str:
    data = data.partition(b"\0")[0].rstrip(b" ")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")
