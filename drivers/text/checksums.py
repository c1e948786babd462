"""Checksums, by StreamDevice's names."""

import operator
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce


def _reflected(number: int, bits: int) -> int:
    return int(f"{number:0{bits}b}"[::-1], 2)


def _crc(size: int, polynomial: int, start: int, final: int, reflect: bool, data: bytes) -> int:
    bits, crc = 8 * size, start
    for byte in data:
        crc ^= (_reflected(byte, 8) if reflect else byte) << (bits - 8)
        for _ in range(8):
            crc = crc << 1 ^ (1 << bits | polynomial if crc >> (bits - 1) else 0)
    return (_reflected(crc, bits) if reflect else crc) ^ final


def _xor(data: bytes) -> int:
    return reduce(operator.xor, data, 0)


def _digits(data: bytes) -> list[int]:
    """Of each byte as a hexadecimal digit; 0 if it is none."""
    return [max(b"0123456789abcdef".find(byte), 0) for byte in data.lower()]


def _hexlrc(data: bytes) -> int:
    digits = _digits(data)[::-1]
    return -sum(digits[::2]) - 16 * sum(digits[1::2])


def _leybold(data: bytes) -> int:
    number = ~sum(data) & 0xFF
    return number + 32 * (number < 32)


def _brooks(data: bytes) -> int:
    total = sum(byte & 0x7F for byte in data)
    return ((total >> 6 ^ total) & 0x3F) + 0x30


def _inverted(function: Callable[[bytes], int], plus: int, data: bytes) -> int:
    return ~function(data) + plus


_CRCS = {  # bytes, polynomial, start, final xor, reflected
    "crc8": (1, 0x07, 0, 0, False),
    "ccitt8": (1, 0x31, 0, 0, True),
    "crc16": (2, 0x8005, 0, 0, False),
    "crc16r": (2, 0x8005, 0, 0, True),
    "modbus": (2, 0x8005, 0xFFFF, 0, True),
    "ccitt16": (2, 0x1021, 0xFFFF, 0, False),
    "ccitt16a": (2, 0x1021, 0x1D0F, 0, False),
    "xmodem": (2, 0x1021, 0, 0, False),
    "crc32": (4, 0x04C11DB7, 0xFFFFFFFF, 0xFFFFFFFF, False),
    "crc32r": (4, 0x04C11DB7, 0xFFFFFFFF, 0xFFFFFFFF, True),
    "jamcrc": (4, 0x04C11DB7, 0xFFFFFFFF, 0, True),
}
_SUMS = {"": 1, "8": 1, "16": 2, "32": 4}

Functions = dict[str, tuple[int, Callable[[bytes], int]]]  # by name, with the size in bytes

_ADDING: Functions = {
    **{f"sum{bits}": (size, sum) for bits, size in _SUMS.items()},
    **{f"bitsum{bits}": (size, lambda data: int.from_bytes(data).bit_count()) for bits, size in _SUMS.items()},
    "hexsum8": (1, lambda data: sum(_digits(data))),
}
_PLAIN: Functions = {
    **_ADDING,
    "xor": (1, _xor),
    "xor7": (1, lambda data: _xor(data) & 0x7F),
    **{name: (crc[0], partial(_crc, *crc)) for name, crc in _CRCS.items()},
    "adler32": (4, zlib.adler32),
    "hexlrc": (1, _hexlrc),
    "leybold": (1, _leybold),
    "brkscryo": (1, _brooks),
    "cpi": (1, lambda data: (sum(data) - 32 * len(data)) % 2**32 % 95 + 32),
}
FUNCTIONS: Functions = {
    **_PLAIN,
    **{f"neg{name}": (size, partial(_inverted, function, 1)) for name, (size, function) in _ADDING.items()},
    **{f"not{name}": (size, partial(_inverted, function, 0)) for name, (size, function) in _PLAIN.items()},
}
_ALIASES = {"ccitt16x": "xmodem", "crc16c": "xmodem", "xor8": "xor", "xor8ff": "notxor", "hexsum": "hexsum8"}
_ALIASES |= {"lrc": "negsum"}
_PREFIXES = {"": "", "~": "not", "not": "not", "-": "neg", "n": "neg", "neg": "neg"}
_DECIMALS = {1: 3, 2: 5, 4: 10}


def own_name(written: str) -> str:
    """As `FUNCTIONS` has it, if it does."""
    prefix, name = re.findall("^(not|neg|[-~n]?)(.*)", written.lower(), re.DOTALL)[0]
    return _PREFIXES[prefix] + _ALIASES.get(name, name)


@dataclass(frozen=True)
class Checksum:
    function: str
    flags: str
    skip_first: int
    skip_last: int
    as_stream: bool = False

    def of(self, before: bytes) -> bytes:
        size, function = FUNCTIONS[self.function]
        number = function(before[self.skip_first : max(len(before) - self.skip_last, 0)]) % (1 << 8 * size)
        if "+" in self.flags:
            return b"%0*d" % (_DECIMALS[size] * self.as_stream, number)
        raw = number.to_bytes(size, "little" if "#" in self.flags else "big")
        if "0" in self.flags:
            return raw.hex().upper().encode()
        return bytes(0x30 + int(digit, 16) for digit in raw.hex()) if "-" in self.flags else raw

    def end_in(self, line: bytes, start: int) -> int | None:
        """Where it ends, if it stands at this place."""
        expected = self.of(line[:start])
        found = line[start : start + len(expected)]
        if "+" in self.flags and self.as_stream:  # its leading zeros may be missing
            digits = re.findall(b"^[0-9]*", found)[0]
            return start + len(digits) if digits and int(digits) == int(expected) else None
        return start + len(found) if (found.upper() if "0" in self.flags else found) == expected else None
