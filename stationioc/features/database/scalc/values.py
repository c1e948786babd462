"""The values of sCalc, and how each kind becomes the other."""

import math
import re

from stationioc.epics import MAX_STRING
from stationioc.serve.ca.dbr import format_double
from stationioc.text import cut, decoded

Value = float | bytes

DECIMALS = 8  # of a number that an expression turns into a string
UNSIGNED_REAL = (
    rb"(?i:0x(?:[0-9a-f]+\.?[0-9a-f]*|\.[0-9a-f]+)(?:p[-+]?[0-9]+)?"
    rb"|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf(?:inity)?|nan)"
)
REAL = re.compile(rb"\s*[-+]?" + UNSIGNED_REAL)

_CONTROLS = dict(zip(b"abfnrtv0", b"\a\b\f\n\r\t\v\0", strict=True))
_LETTERS = {control: letter for letter, control in _CONTROLS.items()} | {byte: byte for byte in b"\\'\""}


def number(value: Value) -> float:
    """A string gives the number that it starts with, or 0."""
    if not isinstance(value, bytes):
        return value
    if not (match := REAL.match(value)):
        return 0.0
    try:
        return float.fromhex(match[0].decode()) if b"x" in match[0].lower() else float(match[0])
    except OverflowError:
        return -math.inf if match[0].lstrip().startswith(b"-") else math.inf


def first_number(value: Value) -> float:
    """A string gives the first number that is anywhere in it, or 0."""
    if not isinstance(value, bytes):
        return value
    return number(value[match.start() :]) if (match := re.search(rb"-?\.?[0-9]", value)) else 0.0


def whole(value: Value) -> int:
    """As a C cast to 64 bits on x86."""
    real = number(value)
    return int(real) if abs(real) < 2.0**63 else -(2**63)


def nearest(value: Value) -> int:
    real = number(value)
    return whole(real + math.copysign(0.5, real))


def wrapped(integer: int, bits: int, signed: bool) -> int:
    lowest = -(1 << bits - 1) if signed else 0
    return (integer - lowest) % (1 << bits) + lowest


def string(value: Value, decimals: int = DECIMALS) -> bytes:
    if isinstance(value, bytes):
        return value
    return b"NaN" if math.isnan(value) else format_double(value, decimals).encode()


def fitted(data: bytes) -> bytes:
    return data[:MAX_STRING].partition(b"\0")[0]


def as_field(data: bytes) -> str:
    """A character that the limit on a string has cut in two is left out."""
    if len(data) >= MAX_STRING:
        data = re.sub(rb"(?:[\xc2-\xf4]|[\xe0-\xf4][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2})\Z", b"", data)
    return cut(decoded(data), MAX_STRING)


def escaped(data: bytes) -> bytes:
    return b"".join(
        b"\\%c" % _LETTERS[byte] if byte in _LETTERS else b"%c" % byte if 32 <= byte < 127 else b"\\x%02x" % byte
        for byte in data
    )


def unescaped(data: bytes) -> bytes:
    def meaning(match: re.Match[bytes]) -> bytes:
        digits, other = match.groups()
        return bytes([int(digits, 16)] if digits else [_CONTROLS.get(byte, byte) for byte in other or b""])

    return re.sub(rb"(?s)\\(?:x([0-9a-fA-F]{0,2})|(.?))", meaning, data)
