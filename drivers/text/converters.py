"""One `%` converter: a value to bytes, and back."""

import math
import re
import struct
from dataclasses import dataclass
from typing import Literal

from stationioc import Refused

FLOATS = "feEgG"
INTEGERS = "diuoxXb"
TEXTS = "sc["
RAW = "rR"
ENUM = "{"

# Each is possessive, so that its time is linear in the length of the reply.
_FLOAT = re.compile(rb"[+-]?(?:(?:\d++(?:\.\d*+)?|\.\d++)(?:e[+-]?\d++)?|n?inf(?:inity)?|nan)", re.IGNORECASE)
_DIGITS = {
    kind: re.compile(pattern, re.IGNORECASE)
    for kind, pattern in {
        "d": rb"[+-]?\d++",
        "u": rb"\+?\d++",
        "i": rb"[+-]?(?:0x[0-9a-f]++|0[0-7]*+|\d++)",
        "o": rb"[+-]?[0-7]++",
        "x": rb"[+-]?(?:0x)?[0-9a-f]++",
        "b": rb"[01]++",
    }.items()
}
_SPACE = re.compile(rb"\s*+")
_WORD = re.compile(rb"[^\s\0]*+")
_ANY = re.compile(rb"[^\0]*+")
_LONGEST_INTEGER = 100
_SCPI_CODES = (9.9e37, 9.91e37)


class Mismatch(ValueError):
    """The bytes are not what the format describes."""


@dataclass(frozen=True)
class Converter:
    kind: str
    name: str | None = ""
    """The key of its record: empty for the record that the format belongs to, and None if the value is skipped."""
    flags: str = ""
    width: int | None = None
    precision: int | None = None
    choices: tuple[tuple[bytes, int], ...] = ()
    charset: re.Pattern[bytes] = _ANY

    @property
    def _order(self) -> Literal["little", "big"]:
        return "little" if "#" in self.flags else "big"

    @property
    def _packing(self) -> str:
        return ("<" if "#" in self.flags else ">") + ("d" if self.width == 8 else "f")

    def scan(self, line: bytes, start: int, separator: bytes = b"") -> tuple[float | str, int]:
        """The value at this place, and where it ends: text ends at the separator. Raises `Mismatch`."""
        if self.kind == ENUM:
            for text, number in sorted(self.choices, key=lambda choice: -len(choice[0])):
                if line.startswith(text, start):
                    return number, start + len(text)
            raise Mismatch
        if self.kind in RAW:
            return self._scan_raw(line, start)
        if self.kind not in "c[" and not (" " in self.flags and self.kind == "s"):
            blank = _match(_SPACE, line, start, None)
            start, counted = start + len(blank), len(blank) * (" " in self.flags)
        else:
            counted = 0
        width = (1 if self.kind == "c" else None) if self.width is None else self.width - counted
        if self.kind in "diu" and width is None and (code := _FLOAT.match(line, start)):
            if is_scpi_code(_float(code[0])):  # of which the digits before the point must not be taken
                return _float(code[0]), code.end()
        elif separator and self.kind in TEXTS and (end := line.find(separator, start)) >= 0:
            width = width if "!" in self.flags else min(end - start, len(line) if width is None else width)
        found = _match(self._pattern, line, start, width)
        if "!" in self.flags and len(found) != width:
            raise Mismatch
        return self._value(found), start + len(found)

    @property
    def _pattern(self) -> re.Pattern[bytes]:
        if self.kind in TEXTS:
            return _WORD if self.kind == "s" and "#" not in self.flags else self.charset
        return _FLOAT if self.kind in FLOATS else _DIGITS[self.kind.lower()]

    def _value(self, found: bytes) -> float | str:
        if self.kind in TEXTS:
            return decoded(found)
        if self.kind in FLOATS:
            return _float(found)
        if len(found) > _LONGEST_INTEGER or (self.kind in "oxX" and found[:1] == b"-" and "-" not in self.flags):
            raise Mismatch
        if self.kind == "i":
            return int(found, 16 if b"x" in found.lower() else 8 if found.lstrip(b"+-")[:1] == b"0" else 10)
        if self.kind == "b":
            return int(found[::-1] if "#" in self.flags else found, 2)
        return int(found, {"o": 8, "x": 16, "X": 16}.get(self.kind, 10))

    def _scan_raw(self, line: bytes, start: int) -> tuple[float, int]:
        end = start + (self.width or (4 if self.kind == "R" else 1))
        if end > len(line):
            raise Mismatch
        if self.kind == "R":
            return struct.unpack(self._packing, line[start:end])[0], end
        return int.from_bytes(line[start:end], self._order, signed="0" not in self.flags), end

    def print(self, value: object) -> bytes:
        """Raises `Refused` for a value that would not arrive whole."""
        if self.kind == "s":
            text = str(value).encode()
            if self.precision is not None and len(text) > self.precision:
                raise Refused(f"the command has room for {self.precision} characters, not {len(text)}")
            return self._padded(text, b"\0")
        if not isinstance(value, int | float):
            raise TypeError(f"{value!r} is not a number")
        if not math.isfinite(value):
            raise Refused(f"{value} is not sent to a device")
        try:
            if self.kind == "R":
                return struct.pack(self._packing, value)
            if self.kind in FLOATS:
                return self._printf(value)
            return self._print_integer(value if isinstance(value, int) else int(value + math.copysign(0.5, value)))
        except (OverflowError, ValueError):
            raise Refused(f"the command's format cannot carry {value}") from None

    def _print_integer(self, number: int) -> bytes:
        if self.kind == ENUM:
            return self.choices[[code for _, code in self.choices].index(number)][0]
        if self.kind == "c":
            return bytes([number])
        if self.kind == "r":
            size = self.precision or 1
            raw = number.to_bytes(size, self._order, signed=number < 0 and "0" not in self.flags)
            width = self.width or size
            return number.to_bytes(width, self._order, signed=number < 0) if width > size else raw
        if number < 0 and self.kind not in "di":
            raise OverflowError
        if self.kind in "xX" and self.width and number >= 16**self.width:
            raise OverflowError
        if self.kind != "b":
            return self._printf(number).replace(b"0o", b"0")
        if self.precision and number >= 2**self.precision:
            raise OverflowError
        bits = f"{number:0{self.precision or 1}b}".zfill((self.width or 0) * ("0" in self.flags)).encode()
        return self._padded(bits[::-1] if "#" in self.flags else bits, b"0")

    def _printf(self, number: float) -> bytes:
        flags = "".join(flag for flag in self.flags if flag in "#+ 0-")
        precision = "" if self.precision is None else f".{self.precision}"
        return (f"%{flags}{self.width or ''}{precision}{self.kind}" % number).encode()

    def _padded(self, data: bytes, zero: bytes) -> bytes:
        return (data.ljust if "-" in self.flags else data.rjust)(self.width or 0, zero if "0" in self.flags else b" ")


def _match(pattern: re.Pattern[bytes], line: bytes, start: int, width: int | None) -> bytes:
    if not (match := pattern.match(line, start, len(line) if width is None else start + width)):
        raise Mismatch
    return match[0]


def _float(text: bytes) -> float:
    return -math.inf if b"ninf" in text.lower() else float(text)


def is_scpi_code(number: float) -> bool:
    """An instrument may have rounded it to single precision."""
    return abs(number) > 9e37 and any(math.isclose(abs(number), code, rel_tol=1e-6) for code in _SCPI_CODES)


def decoded(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")
