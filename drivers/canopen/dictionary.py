"""A node's object dictionary, and the values of its objects."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from canopen.objectdictionary import ODArray, ODRecord, ODVariable, datatypes

from stationioc import Refused, StationError
from stationioc.errors import unknown
from stationioc.layout.values import PvValue

from .bits import get_bit, whole
from .eds import read_eds
from .frames import number

_ADDRESS = re.compile(r"0x([0-9a-f]{1,4})(?:(?::|sub)(0x[0-9a-f]{1,2}|[0-9]{1,3}))?", re.IGNORECASE)
_ENCODINGS = {datatypes.VISIBLE_STRING: "utf-8", datatypes.UNICODE_STRING: "utf-16-le"}
_FLOATS = {datatypes.REAL32: struct.Struct("<f"), datatypes.REAL64: struct.Struct("<d")}


class Object:
    def __init__(self, variable: ODVariable) -> None:
        self.variable = variable
        self.address: tuple[int, int] = variable.index, variable.subindex
        self.readable: bool = variable.readable
        self.writable: bool = variable.writable
        self.is_text = variable.data_type in _ENCODINGS
        self.is_number: bool = variable.fixed_size
        self.is_whole = self.is_number and variable.data_type not in _FLOATS
        self.is_signed = variable.data_type in datatypes.SIGNED_TYPES
        self.bits: int = 1 if variable.data_type == datatypes.BOOLEAN else len(variable)
        self.size: int = len(variable) // 8
        self.default = self._with_sign(variable.default)
        self.given = self.default if variable.value is None else self._with_sign(variable.value)
        """A DCF's value, or else the default."""

    def _with_sign(self, value: Any) -> Any:
        """A file may give -1 as 0xFFFF."""
        return value - (1 << self.bits) if self.is_signed and value and value >> self.bits - 1 == 1 else value

    def __str__(self) -> str:
        return f"0x{self.address[0]:04X}:{self.address[1]} ({self.variable.qualname})"

    def limits(self) -> tuple[int, int]:
        """Those of its type."""
        return (-(1 << self.bits - 1), (1 << self.bits - 1) - 1) if self.is_signed else (0, (1 << self.bits) - 1)

    def decode(self, data: bytes, bit: int | None = None) -> PvValue:
        kind = self.variable.data_type
        if self.is_text:
            return data.decode(_ENCODINGS[kind], "replace").partition("\0")[0]
        if not self.is_number:
            return np.frombuffer(data, np.uint8)
        data = data[: self.size]
        return get_bit(number(data, self.is_signed), bit) if self.is_whole else float(*_FLOATS[kind].unpack(data))

    def encode(self, value: Any) -> bytes:
        """Raises `Refused` for a value that the type cannot hold."""
        kind = self.variable.data_type
        if self.is_text:
            return str(value).encode(_ENCODINGS[kind])
        if not self.is_number:
            return bytes(value)
        if self.is_whole:
            return whole(value, *self.limits()).to_bytes(self.size, "little", signed=self.is_signed)
        try:
            return _FLOATS[kind].pack(value)
        except OverflowError:
            raise Refused(f"the raw value {value} is too large for {self}") from None

    def checked(self, value: PvValue) -> bytes:
        """As `encode`, but within the file's LowLimit and HighLimit too."""
        data, low, high = self.encode(value), self.variable.min, self.variable.max
        if self.is_number and low is not None and self.decode(data) < low:
            raise Refused(f"the raw value {value} is below {low}, the LowLimit of {self}")
        if self.is_number and high is not None and self.decode(data) > high:
            raise Refused(f"the raw value {value} is above {high}, the HighLimit of {self}")
        return data

    def parse(self, text: str) -> bytes:
        """A value as a YAML file gives it."""
        try:
            if not self.is_number:
                return self.encode(text if self.is_text else bytes.fromhex(text))
            is_decimal = re.fullmatch(r"[-+]?[0-9]+", text)
            return self.checked(int(text, 10 if is_decimal else 0) if self.is_whole else float(text))
        except ValueError:
            wanted = "a whole number" if self.is_whole else "a number" if self.is_number else "bytes in hexadecimal"
            raise StationError(f"{self} takes {wanted}, not {text!r}") from None


class Dictionary:
    """Its methods raise `StationError`."""

    def __init__(self, path: Path, node: int) -> None:
        self._path = path
        self._objects = read_eds(path, node)
        for each in self:
            self._check_values(each.variable)

    def _check_values(self, variable: ODVariable) -> None:
        """The library passes over a value that it cannot read."""
        for key, name in (("DefaultValue", "default"), ("ParameterValue", "value")):
            text = getattr(variable, f"{name}_raw", "")
            matters = name == "value" or 0x1400 <= variable.index < 0x1C00
            if text and matters and getattr(variable, name) is None:
                raise StationError(f"{self._path}: cannot read {key}={text} of {Object(variable)}")

    def __iter__(self) -> Iterator[Object]:
        for entry in self._objects.values():
            yield from map(Object, [entry] if isinstance(entry, ODVariable) else entry.values())

    def at(self, index: int, subindex: int) -> Object | None:
        entry = self._objects.indices.get(index)
        if entry is None or isinstance(entry, ODVariable):
            return Object(entry) if entry is not None and subindex == 0 else None
        # A compact array lists only its first element, and the library then makes up any that is asked for.
        is_compact = 0 in entry.subindices and not hasattr(entry[0], "default_raw")
        variable = entry.get(subindex) if is_compact else entry.subindices.get(subindex)
        return None if variable is None else Object(variable)

    def find(self, name: str) -> Object:
        """By `0x6401:2`, `Name`, `Name:2` or `Name.Name of the subindex`."""
        names = self._objects.names
        if match := _ADDRESS.fullmatch(name):
            index, part = int(match[1], 16), match[2]
            if index not in self._objects.indices:
                raise StationError(f"{self._path.name} has no object 0x{index:04X}")
            return self._member(self._objects[index], part)
        splits = [(name, None), *((name[: at.start()], name[at.end() :]) for at in re.finditer("[.:]", name))]
        for head, part in splits:
            if head in names:
                alike = [f"0x{entry.index:04X}" for entry in self._objects.values() if entry.name == head]
                if len(alike) > 1:
                    raise StationError(f"{', '.join(alike)} are all named {head!r}; give the index")
                return self._member(names[head], part)
        raise StationError(unknown("object", name, names) + "; or an index, such as 0x6401:1")

    def _member(self, entry: ODVariable | ODRecord | ODArray, part: str | None) -> Object:
        members = {0: entry} if isinstance(entry, ODVariable) else entry.subindices
        found = [Object(member) for member in members.values() if member.name == part]
        if part is None and isinstance(entry, ODVariable):
            return Object(entry)
        if part and re.fullmatch(r"0x[0-9a-f]{1,2}|[0-9]{1,3}", part, re.IGNORECASE):
            found = list(filter(None, [self.at(entry.index, int(part, 16 if "x" in part.lower() else 10))]))
        if len(found) != 1:
            valid = ", ".join(f"{subindex} ({member.name})" for subindex, member in list(members.items())[:20])
            raise StationError(f"name one subindex of 0x{entry.index:04X} ({entry.name}): {valid}")
        return found[0]
