"""Lines that a device sends unasked."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from stationioc import Record

from .converters import Mismatch
from .formats import Format
from .protocol import Protocol

MAX_LINE = 2**20


class Listener:
    """One device's entry in its link's `listeners`."""

    def __init__(self, protocol: Protocol, publish: Callable[[Sequence[Record], Any], None]) -> None:
        self.unfinished = b""
        self._protocol = protocol
        self._publish = publish

    def __call__(self, data: bytes) -> None:
        terminator = self._protocol.reply_terminator
        *lines, rest = (self.unfinished + data).split(terminator) if terminator else (data, b"")
        self.unfinished = rest if len(rest) <= MAX_LINE else b""
        for line in lines:
            self.take(line)

    def matches(self, line: bytes) -> list[tuple[Format, dict[str, Any]]]:
        """The formats that a line matches, each with its values by record key."""
        found = []
        for source in self._protocol.unsolicited:
            with suppress(Mismatch):
                values = self._protocol.scan(source.owner, source.replies[0], line)
                found.append((source.replies[0], {name or source.owner: value for name, value in values.items()}))
        return found

    def take(self, line: bytes) -> list[Format]:
        """Deliver what a line holds, and return the formats that it matches."""
        found = self.matches(line)
        for _, values in found:
            self._publish([self._protocol.records[key] for key in values], list(values.values()))
        return [format for format, _ in found]
