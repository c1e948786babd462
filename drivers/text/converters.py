"""One `%` converter: a value to bytes, and back."""

import math
import re
import struct
from dataclasses import dataclass
from typing import Literal

from stationioc import Refused

from .decimals import BCD_DIGITS, print_bcd, print_mantissa, scan_bcd, scan_mantissa
from .escapes import Wildcard, as_sent, end_of
from .patterns import Pattern, search
from .timestamps import print_time, scan_time

FLOATS = "feEgG"
REALS = FLOATS + "RmT"
TEXTS = "sc[/"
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
    }.items()
}
_SPACED_SIGN = re.compile(rb"[+-]\s++")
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
    choices: tuple[tuple[bytes | Wildcard, int | None], ...] = ()
    """One with no number is sent for any other value."""
    charset: re.Pattern[bytes] = _ANY
    bits: bytes = b"01"
    layout: str = ""
    expression: Pattern | None = None
    as_stream: bool = False
    """It is in a protocol file, which may count on a value being cut to fit, and on the order of the choices."""

    @property
    def _order(self) -> Literal["little", "big"]:
        return "little" if "#" in self.flags else "big"

    @property
    def _packing(self) -> str:
        return ("<" if "#" in self.flags else ">") + ("d" if self.width == 8 else "f")

    def scan(self, line: bytes, start: int, separator: bytes = b"") -> tuple[float | str, int]:
        """The value at this place, and where it ends: text ends at the separator. Raises `Mismatch`."""
        value, end = self.scan_bytes(line, start, separator)
        return decoded(value) if isinstance(value, bytes) else value, end

    def scan_bytes(self, line: bytes, start: int, separator: bytes = b"") -> tuple[float | bytes, int]:
        """The same, with text left as it came."""
        limit = start + self.width if self.width else len(line)
        found: tuple[float | bytes, int] | None
        if self.expression:
            found = search(self.expression, line[start:limit], self.precision or 0)
            found = found and (found[0], start + found[1])
        elif self.kind == ENUM:
            found = self._scan_choice(line, start)
        elif self.kind in "rR":
            found = self._scan_raw(line, start)
        elif self.kind == "D":
            found = scan_bcd(line, start, self.flags, self.width or 1)
        elif self.kind == "m":
            found = scan_mantissa(line, start, limit)
        elif self.kind == "T":
            found = scan_time(self.layout, line, start)
        else:
            found = self._scan_field(line, start, separator)
        if not found:
            raise Mismatch
        return found

    def _scan_choice(self, line: bytes, start: int) -> tuple[int, int] | None:
        ends = ((number, end_of(text, line, start)) for text, number in self.choices)
        found = [(number, end) for number, end in ends if number is not None and end is not None]
        return max(found[:1] if self.as_stream else found, key=lambda each: each[1], default=None)

    def _scan_field(self, line: bytes, start: int, separator: bytes) -> tuple[float | bytes, int]:
        counted, sign = 0, b""
        if self.kind not in "c[" and not (" " in self.flags and self.kind == "s") and self.bits.split() == [self.bits]:
            blank = _match(_SPACE, line, start, None)
            start, counted = start + len(blank), len(blank) * (" " in self.flags)
        if "#" in self.flags and self.kind not in TEXTS + "b" and (spaced := _SPACED_SIGN.match(line, start)):
            start, sign, counted = spaced.end(), spaced[0][:1], counted + (len(spaced[0]) if " " in self.flags else 1)
        width = (1 if self.kind == "c" else None) if self.width is None else self.width - counted
        if self.kind in "diu" and width is None and not self.as_stream and (code := _FLOAT.match(line, start)):
            if is_scpi_code(_float(code[0])):  # of which the digits before the point must not be taken
                return _float(code[0]), code.end()
        elif separator and self.kind in TEXTS and (end := line.find(separator, start)) >= 0:
            width = width if "!" in self.flags else min(end - start, len(line) if width is None else width)
        found = _match(self._pattern, line, start, width)
        if ("!" in self.flags and len(found) != width) or (sign and (self.kind == "u" or found[:1] in b"+-")):
            raise Mismatch
        return self._value(sign + found), start + len(found)

    @property
    def _pattern(self) -> re.Pattern[bytes]:
        if self.kind in TEXTS:
            return _WORD if self.kind == "s" and "#" not in self.flags else self.charset
        if self.kind == "b":
            return re.compile(rb"[\x%02x\x%02x]++" % tuple(self.bits))
        return _FLOAT if self.kind in FLOATS else _DIGITS[self.kind.lower()]

    def _value(self, found: bytes) -> float | bytes:
        if self.kind in TEXTS:
            return found
        if self.kind in FLOATS:
            return _float(found)
        if len(found) > _LONGEST_INTEGER or (self.kind in "oxX" and found[:1] == b"-" and "-" not in self.flags):
            raise Mismatch
        if self.kind == "i":
            return int(found, 16 if b"x" in found.lower() else 8 if found.lstrip(b"+-")[:1] == b"0" else 10)
        if self.kind == "b":
            return int((found[::-1] if "#" in self.flags else found).translate(bytes.maketrans(self.bits, b"01")), 2)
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
            text = value if isinstance(value, bytes) else str(value).encode()
            if self.precision is not None and len(text) > self.precision and not self.as_stream:
                raise Refused(f"the command has room for {self.precision} characters, not {len(text)}")
            return self._padded(text[: self.precision], b"\0")
        if not isinstance(value, int | float):
            raise TypeError(f"{value!r} is not a number")
        if not math.isfinite(value):
            raise Refused(f"{value} is not sent to a device")
        try:
            if self.kind in REALS:
                return self._print_real(value)
            number = value if isinstance(value, int) else int(value + math.copysign(0.5, value))
            return self._print_integer(self._cut(number) if self.as_stream else number)
        except (OverflowError, OSError, ValueError):
            raise Refused(f"the command's format cannot carry {value}") from None

    def _print_real(self, value: float) -> bytes:
        if self.kind == "R":
            return struct.pack(self._packing, value)
        if self.kind == "m":
            return self._padded(print_mantissa(value, self.flags, self.precision or 6), b" ")
        return print_time(self.layout, value) if self.kind == "T" else self._printf(value)

    def _cut(self, number: int) -> int:
        """What is left of it in the room that the format has."""
        if self.kind == "r":
            whole = 1 << 8 * (self.precision or 1)
            return number % whole if "0" in self.flags else (number + whole // 2) % whole - whole // 2
        room = {"c": 8, "b": self.precision, **dict.fromkeys("xX", 4 * (self.width or 0))}.get(self.kind)
        return number % (1 << min(room or 64, 64)) if self.kind in "uoxXbc" else number

    def _print_integer(self, number: int) -> bytes:
        if self.kind == ENUM:
            codes = [code for _, code in self.choices]
            return as_sent(self.choices[codes.index(number if number in codes else None)][0])
        if self.kind == "c":
            return self._padded(bytes([number]), b" ") if self.as_stream else bytes([number])
        if self.kind == "r":
            size = self.precision or 1
            raw = number.to_bytes(size, self._order, signed=number < 0 and "0" not in self.flags)
            width = self.width or size
            return number.to_bytes(width, self._order, signed=number < 0) if width > size else raw
        if number < 0 and self.kind not in "di" and not (self.kind == "D" and "+" in self.flags):
            raise OverflowError
        if self.kind == "D":
            if abs(number) >= 10 ** (digits := self.precision or BCD_DIGITS) and not self.as_stream:
                raise OverflowError
            return print_bcd(number, self.flags, self.width or 0, digits)
        if self.kind in "xX" and self.width and number >= 16**self.width:
            raise OverflowError
        if self.kind != "b":
            return self._printf(number).replace(b"0o", b"0")
        if self.precision and number >= 2**self.precision:
            raise OverflowError
        bits = f"{number:0{self.precision or 1}b}".zfill((self.width or 0) * ("0" in self.flags)).encode()
        bits = bits.translate(bytes.maketrans(b"01", self.bits))
        return self._padded(bits[::-1] if "#" in self.flags else bits, self.bits[:1])

    def _printf(self, number: float) -> bytes:
        as_in_c = self.as_stream and self.kind in "uoxX"  # no sign, and no prefix for a zero
        flags = "".join(flag for flag in self.flags if flag in ("0-" + "#" * bool(number) if as_in_c else "#+ 0-"))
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
