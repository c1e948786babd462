"""Turning what a file or a client gives into a value of a record's type, or refusing it."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stationioc.epics import ELEMENTS, MAX_STRING
from stationioc.errors import Refused, unknown

Array = NDArray[Any]
PvValue = int | float | str | Array
"""The value of a PV: a number, text or a numpy array. A state is given as its number."""

INTEGER_RANGES = {
    name: (int(np.iinfo(name).min), int(np.iinfo(name).max)) for name in ELEMENTS.values() if "int" in name
}


class ValueType(NamedTuple):
    element: str  # "string", "enum", or the name of a numpy dtype
    capacity: int | None = None  # of an array; None for a scalar
    size: int = MAX_STRING  # bytes of a string; states of an enum
    labels: tuple[str, ...] = ()

    @property
    def zero(self) -> PvValue:
        if self.capacity is not None:
            return self.convert([])
        return "" if self.element == "string" else 0.0 if self.element.startswith("float") else 0

    @property
    def is_number(self) -> bool:
        """One number or state: no text, and no array."""
        return self.element != "string" and not self.capacity

    def label(self, value: PvValue) -> PvValue:
        """A state's label, if it has one; any other value as it is."""
        return (self.labels[value] or value) if isinstance(value, int) and 0 <= value < len(self.labels) else value

    def convert(self, value: object) -> PvValue:
        """A float, int or str, or for an array a read-only numpy array of its own. Raises `Refused`."""
        if self.capacity is not None:
            return self._array(value)
        if not isinstance(value, (float, int, str)) and isinstance(value, Sequence | np.ndarray) and np.ndim(value):
            if len(value) != 1:
                raise Refused(f"takes one value, not {len(value)}")
            value = value[0]
        if isinstance(value, np.generic):
            value = value.item()
        return self._scalar(value)

    def _scalar(self, value: object) -> int | float | str:
        if self.element == "string":
            return _text(value, self.size)
        if self.element == "enum":
            return self._state(value)
        number = to_number(value)
        if self.element in INTEGER_RANGES:
            return _integer(number, *INTEGER_RANGES[self.element])
        return float(number)

    def _state(self, value: object) -> int:
        if isinstance(value, str):
            if value in self.labels:
                return self.labels.index(value)
            if not value.strip().isdecimal():
                raise Refused(unknown("state", value, filter(None, self.labels)))
        return _integer(to_number(value), 0, self.size - 1)

    def _array(self, value: object) -> Array:
        if isinstance(value, str) and self.element in ("int8", "uint8"):
            value = value.encode() + b"\0"
        if isinstance(value, bytes | bytearray) and self.element != "string":
            value = np.frombuffer(value, np.uint8)
        if not isinstance(value, np.ndarray):
            value = np.array(value if isinstance(value, list | tuple) else [value], object)
        if value.size > (self.capacity or 0):
            raise Refused(f"holds {self.capacity} elements, not {value.size}")
        array = self._elements(value.reshape(-1))
        array.flags.writeable = False
        return array

    def _elements(self, array: Array) -> Array:
        if self.element == "string":
            return np.array([self._scalar(item) for item in array.tolist()], object)
        if array.dtype.kind not in "biuf":
            exact = self.element if self.element in INTEGER_RANGES else np.float64
            array = np.array([self._scalar(item) for item in array.tolist()], exact)
        # CA has one byte type, so signed and unsigned bytes pass for each other.
        same_bytes = array.dtype.itemsize == np.dtype(self.element).itemsize == 1
        if self.element in INTEGER_RANGES and array.size and not same_bytes:
            for extreme in (array.min(), array.max()):
                self._scalar(extreme.item())
        with np.errstate(over="ignore"):
            return array.astype(self.element)


def to_number(value: object) -> int | float:
    if isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**1023):
        return value
    if isinstance(value, str) and "_" not in value:
        if not value:
            return 0
        with suppress(ValueError):
            if len(value) < 300:
                return int(value, 16 if "x" in value.lower() else 10)
        with suppress(ValueError):
            return float(value)
    raise Refused(f"{value!r:.60} is not a number")


def _integer(number: float, lowest: int, highest: int) -> int:
    if not math.isfinite(number) or not lowest <= int(number) <= highest:
        raise Refused(f"{number} is outside {lowest} to {highest}")
    return int(number)


def _text(value: object, size: int) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if not isinstance(value, str | int | float):
        raise Refused(f"{value!r:.60} is not text")
    text = f"{value:.15g}" if isinstance(value, float) else str(value).partition("\0")[0]
    encoded = text.encode(errors="replace")
    if len(encoded) > size:
        raise Refused(f"holds {size} bytes of text, not {len(encoded)}")
    return encoded.decode()
