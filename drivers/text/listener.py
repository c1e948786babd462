"""Lines that a device sends unasked."""

from collections.abc import Callable, Sequence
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

    def knows(self, line: bytes) -> bool:
        return any(source.replies[0].begins(line) for source in self._protocol.unsolicited)

    def take(self, line: bytes) -> list[Format]:
        """Deliver what a line holds, and return the formats that it matches."""
        matched = []
        for source in self._protocol.unsolicited:
            format = source.replies[0]
            try:
                values = self._protocol.scan(source.owner, format, line)
            except Mismatch:
                continue
            self._publish([self._protocol.records[name or source.owner] for name in values], list(values.values()))
            matched.append(format)
        return matched
