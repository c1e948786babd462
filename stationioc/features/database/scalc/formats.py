"""PRINTF, SSCANF, READ and WRITE: formats as C has them, each with one value. All raise ValueError."""

import math
import re
import struct
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stationioc.features.database.scalc.values import (
    REAL,
    Value,
    escaped,
    nearest,
    number,
    string,
    unescaped,
    wrapped,
)
from stationioc.text import decoded

_SIGNED, _UNSIGNED, _REALS = "di", "ouxX", "eEfgG"
_BITS = {"hh": 8, "h": 16, "": 32, "l": 64, "ll": 64}
_CONVERSION = re.compile(
    r"(?s)(%%|%(\*?)([-+ #0]*)([0-9]{0,3})(\.[0-9]{0,3})?(hh|h|ll|l|)(\[\^?+\]?+[^]]*\]|[^%]|(?=%)|\Z))"
)
# By function: the conversions that it has, beside those of numbers.
_OTHERS = {"PRINTF": "cs", "SSCANF": "cs[", "READ": "c", "WRITE": "c"}
_DIGITS = {
    "d": rb"[0-9]+",
    "u": rb"[0-9]+",
    "o": rb"[0-7]+",
    "x": rb"(?:0x)?[0-9a-f]+",
    "i": rb"0x[0-9a-f]+|0[0-7]*|[0-9]+",
}


class Conversion(NamedTuple):
    skips: bool
    flags: str
    width: str
    precision: str
    size: str
    letter: str
    members: str  # of a set in square brackets


class Format(NamedTuple):
    before: tuple[bytes | Conversion, ...]  # what is printed, matched or skipped ahead of the value
    conversion: Conversion | None
    after: bytes


@lru_cache(maxsize=1024)
def parse_format(function: str, text: Value) -> Format:
    if not isinstance(text, bytes):
        raise ValueError(f"the format of {function} must be a string")
    source, reads, at = text.decode("latin-1"), function in ("SSCANF", "READ"), 0
    parts: list[bytes | Conversion] = []
    for match in _CONVERSION.finditer(source):
        parts.append(text[at : match.start()] + b"%" * (match[0] == "%%"))
        at = match.end()
        if match[0] != "%%":
            _, star, flags, width, precision, size, rest = match.groups("")
            letter = rest[:1] or "c" * (function == "READ" and bool(star))  # %*2 skips two bytes
            is_known = letter and letter in _SIGNED + _UNSIGNED + _REALS + _OTHERS[function] and rest != "["
            if not is_known or (flags.strip("0") or precision if reads else star):
                raise ValueError(f"{function} has no conversion {match[0]!r}")
            parts.append(Conversion(bool(star), flags, width, precision, size, letter, rest[1:-1]))
    parts.append(text[at:])
    taken = [(index, part) for index, part in enumerate(parts) if isinstance(part, Conversion) and not part.skips]
    if len(taken) > 1 or not (taken or function == "PRINTF"):
        raise ValueError(f"{function} converts one value, and {decoded(text)!r} has {len(taken)}")
    index, conversion = taken[0] if taken else (len(parts), None)
    return Format(tuple(parts[:index]), conversion, b"".join(each for each in parts[index:] if isinstance(each, bytes)))


def printf(text: Value, value: Value) -> bytes:
    before, conversion, after = parse_format("PRINTF", text)
    head = b"".join(part for part in before if isinstance(part, bytes))
    return head + (_printed(conversion, value) if conversion else b"") + after


def _printed(conversion: Conversion, value: Value) -> bytes:
    _, flags, width, precision, size, letter, _ = conversion
    argument: Value
    if letter == "s":
        argument = string(value)
    elif letter == "c":
        argument = nearest(value) % 256
    elif letter in _REALS:
        argument = number(value)
        flags = flags if math.isfinite(argument) else flags.replace("0", "")
    else:
        return _integer(conversion, wrapped(nearest(value), _BITS[size], letter in _SIGNED))
    return f"%{flags}{width}{precision}{letter}".encode() % argument


def _integer(conversion: Conversion, integer: int) -> bytes:
    """Python's own % differs from C's in its signs, prefixes and zeros."""
    _, flags, width, precision, _, letter, _ = conversion
    digits = format(abs(integer), letter if letter in "oxX" else "d").lstrip("0")
    digits = digits.zfill(int(precision[1:] or 0) if precision else 1)
    if letter in _SIGNED:
        head = "-" if integer < 0 else "+" if "+" in flags else " " * (" " in flags)
    elif letter == "o":
        head = "0" * ("#" in flags and not digits.startswith("0"))
    else:
        head = f"0{letter}" * ("#" in flags and letter != "u" and integer != 0)
    if "-" in flags:
        return (head + digits).ljust(int(width or 0)).encode()
    if "0" in flags and not precision:
        digits = digits.zfill(int(width or 0) - len(head))
    return (head + digits).rjust(int(width or 0)).encode()


def sscanf(source: Value, text: Value) -> Value:
    before, conversion, _ = parse_format("SSCANF", text)
    if not isinstance(source, bytes) or not conversion:
        raise ValueError("SSCANF reads a string")
    for part in before:
        if isinstance(part, Conversion):
            source = _scanned(part, source)[1]
        else:
            pattern = rb"\s*".join(map(re.escape, re.split(rb"\s+|(?=%)", part)))
            source = source[len(_start(pattern, source)) :]
    found, letter = _scanned(conversion, source)[0], conversion.letter
    if letter in _REALS:
        return number(found) if conversion.size == "l" else float(np.float32(number(found)))
    if letter in _SIGNED + _UNSIGNED:
        is_octal = letter == "o" or (letter == "i" and found.lstrip(b"+-").startswith(b"0"))
        integer = int(found, 16 if letter in "xX" or b"x" in found.lower() else 8 if is_octal else 10)
        return float(wrapped(integer, _BITS[conversion.size], letter in _SIGNED))
    return found


def _scanned(conversion: Conversion, source: bytes) -> tuple[bytes, bytes]:
    """What it matches, and the rest."""
    letter, members = conversion.letter, conversion.members
    if letter == "[":
        listed = re.sub(r"(?s)(.)-(.)", _spanned, members.removeprefix("^"))
        pattern = f"[{'^' * members.startswith('^')}{re.escape(listed)}]+".encode("latin-1")
    elif letter in _REALS:
        pattern = REAL.pattern
    else:
        pattern = {"c": rb"(?s).+", "s": rb"\S+"}.get(letter) or rb"(?i)[-+]?(?:%s)" % _DIGITS[letter.lower()]
    source = source if letter in "c[" else source.lstrip()
    found = _start(pattern, source[: int(conversion.width or (1 if letter == "c" else len(source)))])
    return found, source[len(found) :]


def _spanned(match: re.Match[str]) -> str:
    return "".join(map(chr, range(ord(match[1]), ord(match[2]) + 1))) or match[0]


def _start(pattern: bytes, source: bytes) -> bytes:
    if not (match := re.match(pattern, source)):
        raise ValueError("the string does not match the format")
    return match[0]


def _layout(conversion: Conversion) -> struct.Struct:
    """In the order of bytes of a PC."""
    if conversion.letter in _REALS:
        return struct.Struct("<d" if conversion.size == "l" else "<f")
    code = "b" if conversion.letter == "c" else "h" if conversion.size.startswith("h") else "i"
    return struct.Struct("<" + (code.upper() if conversion.letter in _UNSIGNED else code))


def read(source: Value, text: Value) -> float:
    before, conversion, _ = parse_format("READ", text)
    if not isinstance(source, bytes) or not conversion:
        raise ValueError("READ reads a string")
    skipped = sum(_layout(part).size * int(part.width or 1) for part in before if isinstance(part, Conversion))
    try:
        return float(_layout(conversion).unpack_from(unescaped(source), skipped)[0])
    except struct.error:
        raise ValueError("the string has too few bytes for READ") from None


def write(text: Value, value: Value) -> bytes:
    conversion = parse_format("WRITE", text).conversion
    assert conversion
    layout = _layout(conversion)
    if conversion.letter in _REALS:
        return escaped(np.array(number(value), layout.format).tobytes())
    return escaped(layout.pack(wrapped(nearest(value), 8 * layout.size, layout.format.islower())))
