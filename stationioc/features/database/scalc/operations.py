"""What the operators and functions of sCalc do. Each may raise ValueError."""

import math
import operator
import random
from collections.abc import Callable
from functools import reduce

import numpy as np

from stationioc.epics import MAX_STRING
from stationioc.features.database.scalc import formats
from stationioc.features.database.scalc.values import (
    Value,
    escaped,
    first_number,
    nearest,
    number,
    string,
    unescaped,
    whole,
    wrapped,
)

Operation = Callable[..., Value]

SMALL = 1e-11  # numbers that are closer than this are equal


def _numeric(function: Callable[..., float]) -> Operation:
    return lambda *values: function(*map(number, values))


def _bitwise(function: Callable[..., int]) -> Operation:
    return lambda *values: wrapped(function(*map(whole, values)), 64, signed=True)


def _either(of_numbers: Callable[..., float], of_strings: Operation) -> Operation:
    """It works on strings only if all its values are strings."""

    def operation(*values: Value) -> Value:
        if all(isinstance(value, bytes) for value in values):
            return of_strings(*values)
        return of_numbers(*map(number, values))

    return operation


def _of_string(function: Callable[[bytes], Value]) -> Operation:
    """A number passes through it."""
    return lambda value: function(value) if isinstance(value, bytes) else value


def _not_negative(function: Callable[[float], float]) -> Operation:
    def operation(value: Value) -> float:
        if number(value) < 0:
            raise ValueError("root or logarithm of a negative number")
        return function(number(value))

    return operation


def _divide(a: float, b: float) -> float:
    if not b:
        raise ValueError("division by zero")
    return a / b


def _modulo(a: int, b: int) -> int:
    if not b:
        raise ValueError("division by zero")
    return abs(a) % abs(b) * (-1 if a < 0 else 1)


def _without_last(text: bytes, part: bytes) -> bytes:
    """As in synApps, a match at the very start does not count."""
    at = text.rfind(part, 1)
    return text if at < 0 else text[:at] + text[at + len(part) :]


def _left(value: Value, count: Value) -> Value:
    if isinstance(value, bytes):
        return value[max(nearest(count), 0) :]
    return wrapped(whole(value) << (whole(count) & 63), 64, signed=True)


def _right(value: Value, count: Value) -> Value:
    if isinstance(value, bytes):
        return b" " * min(nearest(count), MAX_STRING) + value
    return whole(value) >> (whole(count) & 63)


def substring(value: Value, first: Value, last: Value) -> bytes:
    """A number is a position, which is included. A string is looked for, and is left out."""
    text = string(value)
    if isinstance(first, bytes):
        start = text.find(first) + len(first) if first in text else 0
    else:
        start = whole(first) + len(text) * (whole(first) < 0)
    if isinstance(last, bytes):
        end = text.find(last) if last and last in text else len(text)
    else:
        end = whole(last) + len(text) * (whole(last) < 0) + 1
    return text[max(start, 0) : max(end, 0)]


def replace(value: Value, old: Value, new: Value) -> bytes:
    return string(value).replace(string(old), string(new), 1)


def _crc16(text: bytes) -> bytes:
    crc = 0xFFFF
    for byte in unescaped(text):
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return text and b"\\x%02x\\x%02x" % (crc & 0xFF, crc >> 8)


def _xor8(text: bytes) -> bytes:
    return text and b"\\x%02x" % reduce(operator.xor, unescaped(text), 0)


def _lrc(text: bytes) -> bytes:
    """Of pairs of hexadecimal digits."""
    digits = [max(b"0123456789abcdef".find(byte), 0) for byte in text.lower()]
    return b"%02X" % (-sum(16 * high + low for high, low in zip(digits[::2], digits[1::2], strict=False)) % 256)


# With its priority. All group from the left.
BINARY: dict[str, tuple[int, Operation]] = {
    "||": (1, _numeric(lambda a, b: bool(a or b))),
    "|": (1, _bitwise(operator.or_)),
    "XOR": (1, _bitwise(operator.xor)),
    "&&": (2, _numeric(lambda a, b: bool(a and b))),
    "&": (2, _bitwise(operator.and_)),
    "<<": (2, _left),
    ">>": (2, _right),
    ">?": (3, _either(max, max)),
    "<?": (3, _either(min, min)),
    "<": (4, _either(lambda a, b: b - a > SMALL, operator.lt)),
    ">": (4, _either(lambda a, b: a - b > SMALL, operator.gt)),
    "<=": (4, _either(lambda a, b: abs(a - b) < SMALL or a < b, operator.le)),
    ">=": (4, _either(lambda a, b: abs(a - b) < SMALL or a > b, operator.ge)),
    "==": (4, _either(lambda a, b: abs(a - b) < SMALL, operator.eq)),
    "!=": (4, _either(lambda a, b: abs(a - b) > SMALL, operator.ne)),
    "+": (5, _either(operator.add, operator.add)),
    "-": (5, _either(operator.sub, lambda text, part: text.replace(part, b"", 1))),
    "|-": (5, _either(operator.sub, _without_last)),
    "*": (6, _numeric(operator.mul)),
    "/": (6, _numeric(_divide)),
    "%": (6, _bitwise(_modulo)),
    "^": (7, _numeric(np.power)),
}
UNARY: dict[str, Operation] = {
    "-": _numeric(operator.neg),
    "!": _numeric(operator.not_),
    "~": _bitwise(operator.invert),
    "ABS": _numeric(abs),
    "ACOS": _numeric(np.arccos),
    "ASIN": _numeric(np.arcsin),
    "ATAN": _numeric(np.arctan),
    "CEIL": _numeric(np.ceil),
    "COS": _numeric(np.cos),
    "COSH": _numeric(np.cosh),
    "EXP": _numeric(np.exp),
    "FLOOR": _numeric(np.floor),
    "ISINF": _numeric(lambda x: math.copysign(1, x) if math.isinf(x) else 0),
    "LN": _not_negative(np.log),
    "LOG": _not_negative(np.log10),
    "SIN": _numeric(np.sin),
    "SINH": _numeric(np.sinh),
    "SQRT": _not_negative(np.sqrt),
    "TAN": _numeric(np.tan),
    "TANH": _numeric(np.tanh),
    "NINT": lambda value: nearest(first_number(value)),
    "DBL": first_number,
    "BYTE": _of_string(lambda text: int.from_bytes(text[:1], signed=True)),
}
UNARY_OF_STRINGS: dict[str, Operation] = {
    "STR": string,
    "LEN": lambda value: len(string(value)),
    "ESC": _of_string(escaped),
    "TR_ESC": _of_string(unescaped),
    "CRC16": _of_string(_crc16),
    "MODBUS": _of_string(lambda text: text + _crc16(text)),
    "LRC": _of_string(_lrc),
    "AMODBUS": _of_string(lambda text: b":" + text + _lrc(text)),
    "XOR8": _of_string(_xor8),
    "ADD_XOR8": _of_string(lambda text: text + _xor8(text)),
}
# With the number of its arguments, or None for any.
FUNCTIONS: dict[str, tuple[int | None, Operation]] = {
    "ATAN2": (2, _numeric(lambda a, b: math.atan2(b, a))),
    "MAX": (None, _either(lambda *xs: np.max(xs), lambda *texts: max(texts))),
    "MIN": (None, _either(lambda *xs: np.min(xs), lambda *texts: min(texts))),
    "FINITE": (None, _numeric(lambda *xs: all(map(math.isfinite, xs)))),
    "ISNAN": (None, _numeric(lambda *xs: any(map(math.isnan, xs)))),
    "PRINTF": (2, formats.printf),
    "SSCANF": (2, formats.sscanf),
    "READ": (2, formats.read),
    "WRITE": (2, formats.write),
}
FORMAT_ARGUMENT = {"PRINTF": 0, "WRITE": 0, "SSCANF": 1, "READ": 1}
NULLARY: dict[str, Operation] = {
    "PI": lambda: math.pi,
    "D2R": lambda: math.pi / 180,
    "R2D": lambda: 180 / math.pi,
    "S2R": lambda: math.pi / (180 * 3600),
    "R2S": lambda: 180 * 3600 / math.pi,
    "RNDM": lambda: 1 - random.random(),
    "NRNDM": random.gauss,
}
SYNONYMS = {"OR": "|", "AND": "&", "=": "==", "#": "!=", "**": "^", "-|": "-", "NOT": "~", "LOGE": "LN", "SQR": "SQRT"}
SYNONYMS |= {"INT": "NINT", "$P": "PRINTF", "$S": "SSCANF", "$R": "READ", "$W": "WRITE", "$E": "ESC", "$T": "TR_ESC"}
