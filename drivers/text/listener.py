"""Lines that a device sends unasked."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from stationioc import Readings, Record
from stationioc.links.stream import MAX_REPLY, Stream

from .codes import readings
from .converters import Mismatch
from .formats import LineFormat
from .protocol import Protocol

Match = tuple[LineFormat, dict[str, object]]


class LineListener:
    """One device's entry in its link's `listeners`."""

    def __init__(self, protocol: Protocol, link: Stream, publish: Callable[[Sequence[Record], Readings], None]) -> None:
        self._protocol = protocol
        self._link = link
        self._publish = publish
        self._heard_at = 0.0
        self._restart()

    def _restart(self) -> None:
        self._unfinished = b""
        self._is_first = False  # listening has only just begun, perhaps in the middle of this line
        self._is_spoilt = False  # part of the line is lost, so all up to the terminator is dropped
        self._gap = 0  # where the line first stalled, so that another may have begun there

    @property
    def under_way(self) -> bool:
        """Whether the rest of a line is to be expected at any moment."""
        return bool(self._unfinished) and not self._is_spoilt

    def join(self) -> None:
        self._heard_at = time.monotonic()
        self._is_first, self._is_spoilt = self._link.kind != "udp", bool(self._unfinished.strip())

    def give_up(self) -> None:
        """A request is about to be sent, and its reply must not be joined to the unfinished line."""
        self.check()
        if self._unfinished.strip():
            self._is_spoilt = True
        elif not self._is_spoilt:
            self._unfinished, self._gap = b"", 0

    def check(self) -> None:
        """Call this just after the link has given its listeners all its input."""
        if time.monotonic() - self._heard_at >= self._protocol.options.read_timeout:
            self._stall()

    def _stall(self) -> None:
        if not self._unfinished:
            self._restart()
        elif not self._protocol.reply_terminator:
            self._finish(self._unfinished)
        elif self._unfinished.strip():
            self._gap = self._gap or len(self._unfinished)

    def __call__(self, data: bytes) -> None:
        terminator, data = self._protocol.reply_terminator, self._unfinished + data
        *lines, rest = data.split(terminator) if terminator else (data,)
        for line in lines:
            self._finish(line)
        self._unfinished, self._heard_at = rest, time.monotonic()
        if len(rest) > MAX_REPLY:
            self._unfinished, self._is_spoilt = rest[-len(terminator) - 1 :], True
        if self._link.kind == "udp":
            self._stall()

    def _finish(self, line: bytes) -> None:
        is_bad = self._is_spoilt or bool(self._gap and self.matches(line[self._gap :]))
        self._link.counts["errors"] += is_bad
        found = [] if is_bad else self.matches(line)
        # Only the text that a format begins with can tell a whole first line from the end of one.
        self._deliver([match for match in found if match[0].start.strip() or not self._is_first])

    def matches(self, line: bytes) -> list[Match]:
        """The formats that a line matches, each with its values by record key."""
        found = []
        for source in self._protocol.unsolicited:
            with suppress(Mismatch):
                values = self._protocol.scan(source.owner, source.replies[0], line)
                found.append((source.replies[0], {name or source.owner: value for name, value in values.items()}))
        return found

    def take(self, line: bytes) -> list[LineFormat]:
        """Deliver what is in a line that was read during a request, and return the formats that it matches."""
        found = self.matches(line)
        self._deliver([] if self._is_spoilt or self._unfinished.strip() else found)
        return [format for format, _ in found]

    def _deliver(self, found: list[Match]) -> None:
        self._restart()
        for _, values in found:
            records = [self._protocol.records[key] for key in values]
            self._publish(records, readings(records, list(values.values()), self._protocol.options.scpi_codes))
