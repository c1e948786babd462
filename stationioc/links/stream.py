"""Links that carry bytes, and keeping one request's reply from being taken for another's."""

import time
from typing import Protocol

from stationioc.layout.links import LinkKeys
from stationioc.links.wire import Wire
from stationioc.times import format_duration

MAX_REPLY = 2**20
DOUBT = 10  # for this many time-outs after one, its reply may still come
LATEST = 3  # time-outs after its request: the latest reply from a slow device that is sure to be found out
LEAST_CHECK = 0.05
SETTLE = 0.02


class Asker(Protocol):
    """Stands for one of a link's devices."""

    def without_unasked(self, data: bytes) -> bytes:
        """The data, less the whole lines in it that devices send of their own accord."""


class Stream(Wire):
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

    def _send(self, data: bytes) -> None:
        raise NotImplementedError

    def _receive(self, timeout: float) -> bytes:
        """What comes first within the time; nothing if nothing does."""
        raise NotImplementedError

    def open(self) -> None:
        self._input.clear()
        super().open()

    def write(self, data: bytes, asker: Asker | None = None) -> None:
        self._require_open()
        with self._guarded():
            self._send(data)
        self._asker, self._asked = asker, time.monotonic()
        self.counts["sent"] += len(data)

    def read_until(self, terminator: bytes, timeout: float | None = None) -> bytes:
        """Up to the terminator, and without it. Raises `TimeoutError`."""
        deadline = self._deadline(timeout)
        while (end := self._input.find(terminator)) < 0:
            self._await(deadline, timeout)
        return self._take(end + len(terminator))[:end]

    def read(self, count: int | None = None, timeout: float | None = None) -> bytes:
        """So many bytes or, with no count, whatever comes first: on UDP, one datagram. Raises `TimeoutError`."""
        deadline = self._deadline(timeout)
        while len(self._input) < (1 if count is None else count):
            self._await(deadline, timeout)
        return self._take(len(self._input) if count is None else count)

    def read_waiting(self, timeout: float = 0) -> bytes:
        """Whatever has come, or comes first within the time. Nothing is no error."""
        if not self._input:
            self._fill(timeout)
        data, self._input = bytes(self._input), bytearray()
        return data

    def query(self, request: bytes, terminator: bytes) -> bytes:
        """Send a line, and return the line that answers it."""
        self.write(request + terminator)
        return self.read_until(terminator)

    def doubt(self) -> None:
        """What was read may be a stray line, with the true reply still to come: guard as after a time-out."""
        deadline = time.monotonic() + self.timeout
        while self._fill(SETTLE) and time.monotonic() < deadline and len(self._input) < MAX_REPLY:
            pass
        self._pass_on()
        self._doubt_until = time.monotonic() + DOUBT * self.timeout

    def _deadline(self, timeout: float | None) -> float:
        return time.monotonic() + (self.timeout if timeout is None else timeout)

    def _await(self, deadline: float, timeout: float | None) -> None:
        if len(self._input) > MAX_REPLY:
            self._input.clear()
            raise ValueError(f"the reply is longer than {MAX_REPLY} bytes")
        left = deadline - time.monotonic()
        if left <= 0:
            self._leave_unanswered()
            waited, part = format_duration(self.timeout if timeout is None else timeout), bytes(self._input[:40])
            raise TimeoutError(f"no whole reply in {waited}, only {part!r}" if part else f"no reply in {waited}")
        self._fill(left)

    def _fill(self, timeout: float) -> bool:
        self._require_open()
        with self._guarded():
            data = self._receive(timeout)
        self._input += data
        self.counts["received"] += len(data)
        return bool(data)

    def _take(self, count: int) -> bytes:
        data = bytes(self._input[:count])
        del self._input[:count]
        self._answered = True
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
        self._answered = False
        while self._fill(0) and len(self._input) < MAX_REPLY:
            pass
        self._pass_on()

    def _pass_on(self) -> None:
        if self._input:
            unasked, self._input = bytes(self._input), bytearray()
            for listener in list(self.listeners):
                listener(unasked)

    def end(self) -> None:
        """Replies carry no tag. But if a late one was taken for this one, then this one's own is about to follow."""
        now = time.monotonic()
        if not self._answered or not self._asked:
            return
        self._latency = min(max(now - self._asked, 0.99 * self._latency), self.timeout)
        if now < self._doubt_until and self._follows():
            raise ValueError("a late reply to an earlier request got in the way")
        self._awaited = [each for each in self._awaited if each[0] is not self._asker]

    def _follows(self) -> bool:
        """Whether another reply comes. If so, all that comes with it is taken in."""
        usual = min(2 * self._latency + LEAST_CHECK, self.timeout)
        # From a device that is slow throughout, the replies are as far apart as the requests were.
        apart = self._asked - (self._slow_since() or self._asked)
        deadline = time.monotonic() + max(usual, 1.1 * apart + SETTLE)
        while len(self._input) < MAX_REPLY and (left := deadline - time.monotonic()) > -self.timeout:
            if (wait := usual if self._has_reply() else left) <= 0 or not self._fill(wait):
                break
        return self._has_reply()

    def _has_reply(self) -> bool:
        data = bytes(self._input)
        return bool((self._asker.without_unasked(data) if self._asker else data).strip())
