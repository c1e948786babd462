"""A format: one line of literal bytes, converters and checksums."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from .checksums import Checksum
from .converters import Converter, Mismatch
from .escapes import Wildcard, as_sent, end_of
from .patterns import Substitution

Part = bytes | Wildcard | Converter | Checksum | Substitution
Take = Callable[[Converter, bytes, int, int], int | None]  # by line, start and the part's index: where its value ends


class Scanned(NamedTuple):
    values: dict[str, object]
    pieces: list[bytes]
    """What each part of the format took."""
    rest: bytes


@dataclass(frozen=True)
class LineFormat:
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

    def pieces(self, values: Mapping[str, object]) -> list[bytes]:
        """Each part as it is sent, with nothing for a checksum. Raises `Refused`."""
        return [
            part.print(values[part.name or ""]) if isinstance(part, Converter) else literal(part) for part in self.parts
        ]

    def join(self, pieces: Sequence[bytes]) -> bytes:
        line = b""
        for part, piece in zip(self.parts, pieces, strict=True):
            if isinstance(part, Substitution):
                line = part.applied(line)
            line += part.of(line) if isinstance(part, Checksum) else piece
        return line

    def match(self, line: bytes, take: Take) -> tuple[list[bytes], bytes]:
        """What each part takes from the start of a line, and what is left. Raises `Mismatch`."""
        pieces, start = [], 0
        for index, part in enumerate(self.parts):
            end: int | None = start
            if isinstance(part, Converter):
                end = take(part, line, start, index)
            elif isinstance(part, Substitution):
                line = line[:start] + part.applied(line[start:])
            elif not isinstance(part, Checksum):
                end = end_of(part, line, start)
            elif (end := part.end_in(line, start)) is None:
                if "?" not in part.flags:
                    raise Mismatch(f"the checksum should be {part.of(line[:start])!r}")
                end = start
            if end is None:
                raise Mismatch
            pieces.append(line[start:end])
            start = end
        return pieces, line[start:]

    def scan(
        self, line: bytes, arrays: Mapping[str, bytes] | None = None, sent: Mapping[str, object] | None = None
    ) -> Scanned:
        """`arrays` has the separator of each name that repeats, and `sent` the values to compare. Raises `Mismatch`."""
        values: dict[str, object] = {}

        def take(part: Converter, line: bytes, start: int, index: int) -> int | None:
            value: object
            if "=" in part.flags and sent:
                return end_of(part.print(sent[part.name or ""]), line, start)
            if arrays and part.name is not None and part.name in arrays:
                value, end = _scan_list(part, line, start, arrays[part.name])
                end = end if value else _after_nothing(line, start, self.parts[index + 1 :])
            else:
                value, end = _scan(part, line, start)
            if part.name is not None:
                values[part.name] = value
            return end

        return Scanned(values, *self.match(line, take))

    def begins(self, line: bytes) -> bool:
        try:
            return line.startswith(self.start) and bool(self.scan(line))
        except Mismatch:
            return False


def literal(part: Part) -> bytes:
    """A checksum is nothing until the line is joined."""
    return as_sent(part) if isinstance(part, bytes | Wildcard) else b""


def _scan(converter: Converter, line: bytes, start: int) -> tuple[object, int]:
    try:
        return converter.scan(line, start)
    except Mismatch:
        if "?" in converter.flags:
            return None, start
        raise


def _scan_list(converter: Converter, line: bytes, start: int, separator: bytes) -> tuple[list[object], int]:
    values: list[object] = []
    end = start
    with suppress(Mismatch):
        while not values or line.startswith(separator, end):
            value, after = converter.scan(line, end + len(separator) if values else end, separator)
            if (values and after == end) or (value == "" and not separator.strip() and not line[after:].strip()):
                break
            values.append(value)
            end = after
    return [] if values == [""] else values, end


def _after_nothing(line: bytes, start: int, following: Sequence[Part]) -> int:
    """Where an empty list ends. Other text in its place is no empty list, even if extra input is ignored."""
    blank_end = len(line) - len(line[start:].lstrip())
    if following and isinstance(following[0], bytes):
        return start if line.startswith(following[0], start) else blank_end
    if blank_end == len(line) or (following and isinstance(following[0], Checksum)):
        return start
    raise Mismatch
