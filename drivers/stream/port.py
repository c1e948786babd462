"""A link as protocols use it."""

import math

from stationioc.links.framing import Framing, Typed, Unfinished
from stationioc.links.stream import MAX_REPLY, Asker, Stream

from ..text.formats import LineFormat
from .protocol import Dial, Terminators

ROOM = 1000  # bytes that any reply is given time for
KEPT_FOR = 5.0  # seconds after a request, for which another protocol can read its reply


class _Apart:
    """Asks in place of the device, so that the link does not take the device for slow."""

    def __init__(self, device: Asker) -> None:
        self.without_unasked = device.without_unasked


class Port:
    def __init__(self, link: Stream, device: Asker) -> None:
        self.link = link
        self._device = self._asker = device
        self._record: object = None  # whose turn it is
        self._has_reply = False
        self._timed_out: set[object] = set()
        self._ignored: set[object] = set()  # records that have timed out while the device answers others in time
        self._unanswered = 0  # writes since the last reply, each of which the device may answer with a blank line
        self._left_over = b""  # of the input since the last write
        self._has_written = False

    def take_turn(self, record: object) -> None:
        """After a time-out the link waits long for a late reply. A record that never has one must not cost that."""
        self._record, self._has_reply = record, False
        self._asker = _Apart(self._device) if record in self._ignored else self._device

    def keep(self, data: bytes) -> None:
        """As a listener, for protocols that begin by reading what an earlier one has asked for."""
        self._left_over = (self._left_over + data)[-MAX_REPLY:]

    def resume(self, framing: Framing, kept_for: float = KEPT_FOR) -> None:
        """Before such a protocol. From a device that talks unasked it reads the line under way, and no stale one."""
        data, self._left_over = self._left_over, b""
        if not self._has_written or self.link.since_asked > kept_for:
            data = data.rpartition(framing.terminator)[2] if framing.terminator else b""
        self.link.unread(data)

    def send(self, line: bytes, afresh: bool) -> None:
        """With `afresh`, what has come so far is no reply to it."""
        if afresh:
            self.link.overhear(0)
        self.link.write(line, self._asker)
        self._unanswered, self._left_over, self._has_written = self._unanswered + 1, b"", True

    def reply(self, framing: Framing, format: LineFormat, room: int) -> bytes:
        """Raises `TimeoutError` or `Unfinished`."""
        try:
            line = self.link.read_reply(framing, ROOM + room)
        except TimeoutError:
            self._timed_out.add(self._record)
            raise
        self._unanswered, self._has_reply = self._unanswered - 1, True
        while not line and format.parts and self._unanswered > 0:
            self._unanswered -= 1
            try:
                line = self.link.read_reply(framing, ROOM + room)
            except TimeoutError:
                break
        self._unanswered = 0 if line else max(self._unanswered, 0)
        return line

    def type(self, typed: Typed, own: Terminators) -> bytes:
        """For a terminal, which reads whatever has come since the last write. Raises `TimeoutError` or `Unfinished`."""
        terminator = own.received if typed.reply_terminator is None else typed.reply_terminator
        framing = Framing(terminator, typed.most, typed.timeout, typed.timeout)
        if typed.data is None:
            self.resume(framing, math.inf)
        else:
            self.send(typed.data + (own.sent if typed.terminator is None else typed.terminator), afresh=True)
        try:
            return self.link.read_reply(framing, typed.most) if typed.most else b""
        except Unfinished as error:
            if terminator:
                raise
            return error.part
        finally:
            if self.link.is_open:  # more may follow, of which nobody has told us
                self.link.doubt()
                self.link.begin()

    def connect(self, command: Dial) -> None:
        (self.link.dial if command.wanted else self.link.hang_up)()

    def confirm(self) -> None:
        """Have the link find out a late reply before other records are given its values."""
        self.link.end()
        self.link.begin()
        if self._has_reply:
            self._ignored, self._timed_out = (self._ignored | self._timed_out) - {self._record}, set()
