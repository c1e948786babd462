"""A format: one line of literal bytes, converters and checksums."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from .checksums import Checksum
from .converters import Converter, Mismatch

Part = bytes | Converter | Checksum


class Scanned(NamedTuple):
    values: dict[str, Any]
    pieces: list[bytes]
    """What each part of the format took."""
    rest: bytes


@dataclass(frozen=True)
class Format:
    text: str
    parts: tuple[Part, ...]

    @cached_property
    def converters(self) -> dict[str, Converter]:
        """Those that are not skipped, by name."""
        return {part.name: part for part in self.parts if isinstance(part, Converter) and part.name is not None}

    @cached_property
    def start(self) -> bytes:
        """The literal bytes that it begins with."""
        return self.parts[0] if self.parts and isinstance(self.parts[0], bytes) else b""

    def pieces(self, values: Mapping[str, Any]) -> list[bytes]:
        """Each part as it is sent, with nothing for a checksum. Raises `Refused`."""
        return [
            part.print(values[part.name or ""])
            if isinstance(part, Converter)
            else part
            if isinstance(part, bytes)
            else b""
            for part in self.parts
        ]

    def join(self, pieces: Sequence[bytes]) -> bytes:
        line = b""
        for part, piece in zip(self.parts, pieces, strict=True):
            line += part.of(line) if isinstance(part, Checksum) else piece
        return line

    def scan(self, line: bytes, arrays: Mapping[str, bytes] | None = None) -> Scanned:
        """Match the start of a line. `arrays` has the separator of each name that repeats. Raises `Mismatch`."""
        values, pieces, start = {}, [], 0
        for part in self.parts:
            if isinstance(part, Converter):
                value, end = _scan(part, line, start, (arrays or {}).get(part.name) if part.name is not None else None)
                if part.name is not None:
                    values[part.name] = value
            elif isinstance(part, Checksum):
                expected = part.of(line[:start])
                end = start + len(expected)
                if not part.same(line[start:end], expected):
                    raise Mismatch(f"the checksum should be {expected!r}")
            elif line.startswith(part, start):
                end = start + len(part)
            else:
                raise Mismatch
            pieces.append(line[start:end])
            start = end
        return Scanned(values, pieces, line[start:])

    def begins(self, line: bytes) -> bool:
        try:
            return line.startswith(self.start) and bool(self.scan(line))
        except Mismatch:
            return False


def _scan(converter: Converter, line: bytes, start: int, separator: bytes | None) -> tuple[Any, int]:
    try:
        value, end = converter.scan(line, start)
    except Mismatch:
        if "?" in converter.flags:
            return None, start
        raise
    if separator is None:
        return value, end
    values = [value]
    while line.startswith(separator, end):
        try:
            value, after = converter.scan(line, end + len(separator))
        except Mismatch:
            break
        if after == end:
            break
        values.append(value)
        end = after
    return values, end
