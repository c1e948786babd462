"""Links that carry bytes, and keeping one request's reply from being taken for another's."""

import time
from collections.abc import Callable
from typing import Protocol

from stationioc.layout.links import LinkKeys
from stationioc.links.fragment import Fragment
from stationioc.links.framing import Framing, Unfinished
from stationioc.links.wire import Wire
from stationioc.times import format_duration

MAX_REPLY = 2**20
DOUBT = 10  # for this many time-outs after one, its reply may still come
LATEST = 3  # time-outs after its request: the latest reply from a slow device that is sure to be found out
LEAST_CHECK = 0.05
SETTLE = 0.02
BYTE_TIME = 0.002  # as at 4800 baud


class Asker(Protocol):
    """Stands for one of a link's devices."""

    def without_unasked(self, data: bytes) -> bytes:
        """The data, less the whole lines in it that devices send of their own accord."""


class Stream(Wire[bytes]):
    """A serial, TCP or UDP link, as a driver's `link`. Use it only where the link is held."""

    def __init__(self, keys: LinkKeys) -> None:
        super().__init__(keys)
        self._input = bytearray()
        self._asker: Asker | None = None
        self._asked = 0.0
        self._awaited: list[tuple[Asker | None, float]] = []  # the requests whose replies may still come
        self._answered = False
        self._latency = 0.0
        self._doubt_until = 0.0
        self._fragment = Fragment()
        self._suspicion = 0.0  # if what was read may be the rest of a dropped line: how long to wait for the true reply
        self._has_trailers = False  # stray bytes have proved to be no part of a line: some devices end replies so
        self._is_new = False  # nothing has been asked or read since the link was opened
        self.heard_at = 0.0
        """When input last came, on the monotonic clock."""
        self.taps: list[Callable[[bytes], None]] = []
        """Each is given a copy of all input as it comes, replies too."""
        self.may_hang_up = False
        """Whether the device may close the connection between exchanges, which is then no fault."""
        self._is_hung_up = False

    def _send(self, data: bytes) -> None:
        raise NotImplementedError

    def _receive(self, timeout: float) -> bytes:
        """What comes first within the time; nothing if nothing does."""
        raise NotImplementedError

    def open(self) -> None:
        self._fragment.drop(bytes(self._input))
        self._input.clear()
        self._fragment.owner = self  # a terminal server still sends the rest of a cut reply, but an instrument does not
        self._is_hung_up = False
        super().open()
        if self.kind != "udp":
            time.sleep(LEAST_CHECK)  # the end of a line that is under way must arrive before anything is asked
            self._is_new = True

    def hang_up(self) -> None:
        """Close the connection until the next request. The link counts as open meanwhile."""
        if self.is_open and not self._is_hung_up:
            with self._guarded():
                self._close()
            self._is_hung_up = True

    def dial(self) -> None:
        self._require_open()
        if self._is_hung_up:
            self._pass_on()
            with self._guarded():
                self._open()
            self._is_hung_up, self._doubt_until, self._awaited = False, 0.0, []  # no late reply can follow it here
            self._fragment.clear()
            self.counts["opens"] += 1

    def write(self, data: bytes, asker: Asker | None = None) -> None:
        self.dial()
        if self._is_new:
            self._is_new = False
            self._drain()
        with self._guarded():
            self._send(data)
        self._asker, self._asked = asker, time.monotonic()
        self.counts["sent"] += len(data)

    def read_until(self, terminator: bytes, timeout: float | None = None) -> bytes:
        """Up to the terminator, and without it. Raises `TimeoutError`."""
        deadline = self._deadline(timeout)
        self._fragment.terminator = terminator
        while True:
            if rest := self._fragment.rest_in(self._input, self._asker):
                self._pass_on(rest)
            elif (end := self._input.find(terminator)) >= 0:
                return self._take(end + len(terminator))[:end]
            else:
                self._await(deadline, timeout)

    def read(self, count: int | None = None, timeout: float | None = None) -> bytes:
        """So many bytes or, with no count, whatever comes first: on UDP, one datagram. Raises `TimeoutError`."""
        deadline = self._deadline(timeout)
        self._fragment.terminator = b""
        while len(self._input) < (1 if count is None else count):
            self._await(deadline, timeout)
        return self._take(len(self._input) if count is None else count)

    def read_reply(self, framing: Framing, room: int) -> bytes:
        """Without its terminator. Raises `TimeoutError` if none begins, and `Unfinished` if it does not end.

        It must end within the framing's two time-outs or the link's, and the time that up to `room` bytes take.
        """
        if not self._input:
            self.dial()
        deadline, began = self._deadline(framing.reply_timeout), 0.0
        self._fragment.terminator = framing.terminator
        while True:
            if framing.terminator and (rest := self._fragment.rest_in(self._input, self._asker)):
                self._pass_on(rest)
            elif ends := framing.end_in(self._input):
                return self._take(ends[1])[: ends[0]]
            elif not self._input:
                if self._is_hung_up:
                    raise TimeoutError("the device closed the connection, with no reply")
                self._await(deadline, framing.reply_timeout)
            elif self._is_hung_up or (self.kind == "udp" and framing.ends_by_silence):
                return self._take(len(self._input))
            else:
                began, size = began or time.monotonic(), len(self._input)
                allowed = max(framing.reply_timeout + framing.read_timeout, self.timeout) + BYTE_TIME * min(size, room)
                if size > MAX_REPLY or time.monotonic() > began + allowed:
                    raise self._give_up("the reply does not end")
                if not self._fill(framing.read_timeout) and not self._is_hung_up:
                    if framing.ends_by_silence:
                        return self._take(size)
                    raise self._give_up(f"the reply stopped for {format_duration(framing.read_timeout)}")

    def _give_up(self, why: str) -> Unfinished:
        error = Unfinished(why, bytes(self._input))
        self._leave_unanswered()
        self._pass_on()
        self._fragment.cut(self)  # the rest may never come, so it is not waited for
        return error

    def unread(self, data: bytes) -> None:
        """Put back the last input that the listeners were given, to be read."""
        self._input[:0] = data
        self._fragment.clear()

    @property
    def since_asked(self) -> float:
        return time.monotonic() - self._asked

    def read_waiting(self, timeout: float = 0) -> bytes:
        """Whatever has come, or comes first within the time. Nothing is no error."""
        if not self._input:
            self._fill(timeout)
        data, self._input = bytes(self._input), bytearray()
        return data

    def overhear(self, timeout: float) -> bool:
        """Give the listeners what has come, or comes first within the time. Returns whether anything did."""
        heard = bool(self._input) or self._fill(timeout)
        self._pass_on()
        return heard

    def query(self, request: bytes, terminator: bytes) -> bytes:
        """Send a line, and return the line that answers it."""
        self.write(request + terminator)
        return self.read_until(terminator)

    def doubt(self) -> None:
        """What was read may be a stray line, with the true reply still to come: guard as after a time-out."""
        self._drain(SETTLE)
        self._doubt_until = time.monotonic() + DOUBT * self.timeout

    def _deadline(self, timeout: float | None) -> float:
        return time.monotonic() + (self.timeout if timeout is None else timeout)

    def _await(self, deadline: float, timeout: float | None) -> None:
        if len(self._input) > MAX_REPLY:
            self._leave_unanswered()
            self._fragment.cut(None)
            self._pass_on()
            raise ValueError(f"the reply is longer than {MAX_REPLY} bytes")
        try:
            if (left := deadline - time.monotonic()) <= 0:
                waited, part = format_duration(self.timeout if timeout is None else timeout), bytes(self._input[:40])
                raise TimeoutError(f"no whole reply in {waited}, only {part!r}" if part else f"no reply in {waited}")
            self._fill(left)
        except OSError:
            self._leave_unanswered()
            if self._input.strip() or (self._input and not self._fragment.terminator):
                self._fragment.cut(self._asker)
            raise

    def _fill(self, timeout: float) -> bool:
        self._require_open()
        with self._guarded():
            try:
                data = b"" if self._is_hung_up else self._receive(timeout)
            except ConnectionError:
                if not self.may_hang_up:
                    raise
                self.hang_up()
                data = b""
        if data:
            self._input += data
            self.heard_at = time.monotonic()
            for tap in self.taps:
                tap(data)
        self.counts["received"] += len(data)
        return bool(data)

    def _take(self, count: int) -> bytes:
        data = bytes(self._input[:count])
        del self._input[:count]
        self._answered, self._is_new = True, False
        if self._fragment.is_cut:
            self._suspicion = self.timeout
        elif self._fragment.is_open:
            self._suspicion = LEAST_CHECK if self._has_trailers else self.timeout
        self._fragment.clear()
        if self._slow_since() is not None:
            self._leave_unanswered()  # until `end` shows that this was its own reply
        return data

    def _leave_unanswered(self) -> None:
        now, request = time.monotonic(), (self._asker, self._asked)
        self._doubt_until = now + DOUBT * self.timeout
        self._awaited = [each for each in self._awaited if each[1] > now - LATEST * self.timeout and each != request]
        self._awaited.append(request)

    def _slow_since(self) -> float | None:
        """When this device was sent the first request that it may yet answer."""
        since = time.monotonic() - LATEST * self.timeout
        return next((asked for asker, asked in self._awaited if asker is self._asker and asked > since), None)

    def begin(self) -> None:
        """What is there before anything is asked answers nothing."""
        self._answered, self._suspicion = False, 0.0
        if not self._is_new:  # a greeting is kept for the first driver, which has yet to add its listener
            self._drain()

    def _drain(self, quiet: float = 0) -> None:
        """Pass input on until there is none for so long."""
        deadline, most = time.monotonic() + self.timeout, self.counts["received"] + MAX_REPLY
        while self.overhear(quiet):
            if self.counts["received"] > most or time.monotonic() > deadline:
                self._fragment.cut(None)
                break

    def _pass_on(self, count: int | None = None) -> None:
        if unasked := bytes(self._input[:count]):
            del self._input[:count]
            self._fragment.drop(unasked)
            for listener in list(self.listeners):
                listener(unasked)

    def end(self) -> None:
        """Replies carry no tag. But if a late one was taken for this one, then this one's own is about to follow."""
        now, self._is_new = time.monotonic(), False
        if not self._answered or not self._asked:
            return
        self._latency = min(max(now - self._asked, 0.99 * self._latency), self.timeout)
        in_doubt = now < self._doubt_until
        if (in_doubt or self._suspicion) and self._follows():
            if in_doubt:
                raise ValueError("a late reply to an earlier request got in the way")
            if self._fragment.terminator in self._input:  # less than a line is what the device ends each reply with
                raise ValueError("the rest of an earlier line got in the way")
        self._has_trailers |= bool(self._suspicion) and not in_doubt
        self._awaited = [each for each in self._awaited if each[0] is not self._asker]

    def _follows(self) -> bool:
        """Whether another reply comes. If so, all that comes with it is taken in."""
        usual = min(2 * self._latency + LEAST_CHECK, self.timeout)
        # From a device that is slow throughout, the replies are as far apart as the requests were.
        apart = self._asked - (self._slow_since() or self._asked)
        deadline = time.monotonic() + max(usual, self._suspicion, 1.1 * apart + SETTLE)
        while len(self._input) < MAX_REPLY and (left := deadline - time.monotonic()) > -self.timeout:
            if (wait := usual if self._has_reply() else left) <= 0 or not self._fill(wait):
                break
        return self._has_reply()

    def _has_reply(self) -> bool:
        data = bytes(self._input)
        return bool((self._asker.without_unasked(data) if self._asker else data).strip())
