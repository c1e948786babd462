"""Where a reply ends, for drivers that must be told."""

from typing import NamedTuple


class Framing(NamedTuple):
    terminator: bytes
    most: int
    """A reply ends after so many bytes, unless this is 0. With no terminator either, silence ends it."""
    reply_timeout: float
    """The wait for its first byte."""
    read_timeout: float
    """The longest silence within it."""

    def end_in(self, data: bytes | bytearray) -> tuple[int, int] | None:
        """Where the first reply ends without its terminator, and with it."""
        if self.terminator and (end := data.find(self.terminator)) >= 0 and end <= (self.most or end):
            return end, end + len(self.terminator)
        return (self.most, self.most) if 0 < self.most <= len(data) else None

    @property
    def ends_by_silence(self) -> bool:
        return not self.terminator and not self.most


class Unfinished(ValueError):
    """A reply has begun, and has stalled or does not end."""

    def __init__(self, why: str, part: bytes) -> None:
        super().__init__(f"{why}: {part[:40]!r}")
        self.part = part


class Typed(NamedTuple):
    """What a terminal asks of a port. A terminator that is None is the port's own."""

    data: bytes | None
    terminator: bytes | None
    most: int
    """How many bytes of reply to read; 0 for none."""
    reply_terminator: bytes | None
    timeout: float
