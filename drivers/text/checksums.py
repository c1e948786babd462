"""Checksums, by StreamDevice's names."""

import operator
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

FUNCTIONS: dict[str, tuple[int, Callable[[bytes], int]]] = {
    **{f"sum{bits}": (size, sum) for bits, size in _SUMS.items()},
    **{f"negsum{bits}": (size, lambda data: -sum(data)) for bits, size in _SUMS.items()},
    "notsum": (1, lambda data: ~sum(data)),
    "xor": (1, _xor),
    "xor7": (1, lambda data: _xor(data) & 0x7F),
    **{name: (crc[0], partial(_crc, *crc)) for name, crc in _CRCS.items()},
}
ALIASES = {"~sum": "notsum", "ccitt16x": "xmodem", "crc16c": "xmodem"} | {
    f"{sign}sum{bits}": f"negsum{bits}" for sign in "n-" for bits in _SUMS
}


@dataclass(frozen=True)
class Checksum:
    function: str
    flags: str
    skip_first: int
    skip_last: int

    def of(self, before: bytes) -> bytes:
        size, function = FUNCTIONS[self.function]
        number = function(before[self.skip_first : max(len(before) - self.skip_last, 0)]) % (1 << 8 * size)
        if "+" in self.flags:
            return b"%d" % number
        raw = number.to_bytes(size, "little" if "#" in self.flags else "big")
        if "0" in self.flags:
            return raw.hex().upper().encode()
        return bytes(0x30 + int(digit, 16) for digit in raw.hex()) if "-" in self.flags else raw

    def same(self, found: bytes, expected: bytes) -> bool:
        return (found.upper() if "0" in self.flags else found) == expected
