"""Converting a value on its way through a link, as base does: a number is wrapped or cut, and only text can fail."""

import math
import re

import numpy as np

from stationioc.errors import Refused
from stationioc.layout.values import INTEGER_RANGES, Array, PvValue, ValueType
from stationioc.serve.ca.dbr import format_double
from stationioc.text import cut

_REAL = re.compile(r"\s*[-+]?(0x[0-9a-f]+|([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|nan|inf)", re.I)
_WHOLE = re.compile(r"\s*([-+]?)(0x[0-9a-f]+|0[0-7]*|[0-9]+)", re.I)
_RANGES = INTEGER_RANGES | {"enum": INTEGER_RANGES["uint16"]}


def cast(value: PvValue, kind: ValueType, precision: int = 6) -> PvValue:
    """`precision` is for a number that becomes text. Raises `Refused`."""
    if kind.capacity:
        return _array(value, kind, precision)
    if kind.element == "float64" and isinstance(value, (float, int)):
        return float(value)
    if isinstance(value, np.ndarray):
        if not len(value):
            raise Refused("the array is empty")
        value = value.item(0)
    if kind.element == "string":
        return cut(format_double(value, precision) if isinstance(value, float) else str(value), kind.size)
    if isinstance(value, str):
        value = _parsed(value, kind)
    return (
        whole(float(value) if isinstance(value, np.ndarray) else value, kind)
        if kind.element in _RANGES
        else float(value)
    )


def whole(number: float, kind: ValueType) -> int:
    """As a C cast on x86."""
    lowest, highest = _RANGES[kind.element]
    if isinstance(number, float):
        limit = 2**31 if highest < 2**31 else 2**63
        number = int(number) if math.isfinite(number) and -limit <= number < limit else -limit
    return (number - lowest) % (highest - lowest + 1) + lowest


def _parsed(text: str, kind: ValueType) -> float:
    """Whatever follows a number is taken for its units."""
    if text in kind.labels:
        return kind.labels.index(text)
    if not text:
        return 0
    if kind.element not in _RANGES and (match := _REAL.match(text)):
        return float.fromhex(match[0]) if "x" in match[0].lower() else float(match[0])
    if kind.element in _RANGES and (match := _WHOLE.match(text[:100])):
        number = int(match[1] + match[2], 16 if "x" in match[2].lower() else 8 if match[2][0] == "0" else 10)
        lowest, highest = _RANGES[kind.element]
        if kind.element == "enum":
            if 0 <= number < (len(kind.labels) or highest) and match.end() == len(text.rstrip()):
                return number
        elif (lowest or -highest) <= number <= highest:
            return number
    raise Refused(f"{text!r:.60} is not {'a state' if kind.element == 'enum' else 'a number of this type'}")


def _array(value: PvValue, kind: ValueType, precision: int) -> Array:
    given = value[: kind.capacity] if isinstance(value, np.ndarray) else np.array([value], object)
    if kind.element == "string" or given.dtype == object:
        element = kind._replace(capacity=None)
        items = [cast(item, element, precision) for item in given.tolist()]
        given = np.array(items, object if kind.element == "string" else kind.element)
    elif given.dtype != kind.element:
        with np.errstate(all="ignore"):
            given = (given.astype(np.int64) if kind.element in _RANGES else given).astype(kind.element)
    given.flags.writeable = False
    return given
