"""What a link remembers of a line whose beginning it has dropped."""

import re

KEPT = 64  # bytes: enough for a terminator or a prompt
_PROMPT = re.compile(rb"[\s\0]*+(?:[\w.-]{0,16}+[>#$*]\s*+)?")  # or mere white space


class Fragment:
    def __init__(self) -> None:
        self.terminator = b""
        """That of the last read; empty if it read by count."""
        self.is_cut = False
        """A read gave up in the middle of a reply, so what comes next may be the rest of that."""
        self.owner: object = None
        """Who was asked for that reply. None stands for any device."""
        self._dropped = b""

    def clear(self) -> None:
        self.is_cut, self._dropped = False, b""

    def cut(self, owner: object) -> None:
        self.is_cut, self.owner = True, owner

    def drop(self, data: bytes) -> None:
        data = self._dropped + data
        if self.terminator and self.terminator in data:
            self.is_cut, data = False, data.rpartition(self.terminator)[2]
        self._dropped = data[-KEPT:]

    @property
    def _head(self) -> bytes:
        return self._dropped.rpartition(self.terminator)[2] if self.terminator else b""

    @property
    def is_open(self) -> bool:
        """Whether the dropped input stops in the middle of a line."""
        return not _PROMPT.fullmatch(self._head)

    def rest_in(self, data: bytearray, asker: object) -> int:
        """How many bytes at the start of the data belong to the dropped line. The terminator may lie across the two."""
        head, is_own = self._head, self.is_cut and self.owner in (None, asker)
        if (at := (head + data).find(self.terminator)) < 0:
            return len(data) if is_own and len(data) > KEPT else 0  # a little is left, for a time-out's message
        return at + len(self.terminator) - len(head) if is_own or at < len(head) else 0
