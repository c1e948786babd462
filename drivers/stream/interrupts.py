"""`I/O Intr`: protocols that wait for input, and see a copy of all of it, whoever has asked for it."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from stationioc import Refused, Status
from stationioc.epics import IO_INTR
from stationioc.links.framing import Framing
from stationioc.links.stream import MAX_REPLY, Stream

from .protocol import In, Pause
from .run import Binding, ProtocolRun

RETRY = 1.0  # seconds before a protocol that has failed begins again
LONGEST_REPLY = 0.1  # for which the link is held after such a protocol has asked for something

Finish = Callable[[ProtocolRun, Status, str], None]


class _Lines:
    """The input, as the protocols with one framing divide it."""

    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        self._input = bytearray()
        self._dropped = b""

    def add(self, data: bytes) -> list[tuple[bytes, bytes]]:
        """The lines that this completes, each with what may have been its beginning."""
        self._input += data
        lines = []
        while ends := self._framing.end_in(self._input):
            lines.append((bytes(self._input[: ends[0]]), self._dropped))
            del self._input[: ends[1]]
            self._dropped = b""
        return lines

    def stall(self) -> list[tuple[bytes, bytes]]:
        """Silence ends a line that has no other end, and spoils one that has."""
        line, self._input = bytes(self._input), bytearray()
        if self._framing.ends_by_silence:
            return [(line, b"")] if line else []
        if line.strip() and self._framing.terminator:
            self._dropped = line
        return []

    @property
    def is_endless(self) -> bool:
        return len(self._input) > MAX_REPLY


class _Waiter:
    def __init__(self, run: ProtocolRun, due: float) -> None:
        self.run = run
        self.expected: In | None = None
        self.due = due  # when it goes on or, if it expects a line, gives up
        self.has_begun = False  # its first line has come


class Interrupts:
    """Only `tap` is called while another protocol is under way."""

    def __init__(
        self, link: Stream, bindings: Sequence[Binding], start: Callable[[Binding], ProtocolRun], finish: Finish
    ) -> None:
        self._link = link
        self._bindings = [each for each in bindings if any(isinstance(one, In) for one in each.protocol.commands)]
        self._start = start
        self._finish = finish
        self._waiters: dict[Binding, _Waiter] = {}
        self._lines: dict[Framing, _Lines] = {}
        self._input: list[tuple[bytes, int]] = []  # each piece, with the number of bytes sent before it
        self._size = 0
        self._sent = link.counts["sent"]

    def tap(self, data: bytes) -> None:
        self._size += len(data)
        if self._size <= 2 * MAX_REPLY:
            self._input.append((data, self._link.counts["sent"]))

    def follow_scans(self) -> None:
        """A client can change SCAN at any time."""
        wanted = (each for each in self._bindings if each.record.scan == IO_INTR)
        self._waiters = {each: self._waiters.get(each) or self._waiter(each, 0) for each in wanted}
        framings = {_framing(each) for each in self._waiters}
        self._lines = {framing: self._lines.get(framing) or _Lines(framing) for framing in framings}
        self._link.taps[:] = [tap for tap in self._link.taps if tap != self.tap] + [self.tap] * bool(framings)

    def close(self) -> None:
        self._link.taps[:] = [tap for tap in self._link.taps if tap != self.tap]

    def work(self) -> None:
        """Call this just after the link has taken in all that has come."""
        silence = time.monotonic() - self._link.heard_at
        self.follow_scans()
        pieces, is_lost, self._input, self._size = self._input, self._size > 2 * MAX_REPLY, [], 0
        for data, sent in pieces:
            is_new, self._sent = sent != self._sent or self._link.kind == "udp", sent
            for framing, lines in self._lines.items():
                self._offer(framing, lines.stall() if is_new and not framing.terminator else [])
                self._offer(framing, lines.add(data))
        for framing, lines in self._lines.items():
            if is_lost or lines.is_endless:
                self._overflow(framing)
            elif silence >= framing.read_timeout and not self._input:
                self._offer(framing, lines.stall())
        for waiter in list(self._waiters.values()):
            if waiter.due <= time.monotonic():
                self._proceed(waiter)

    def expects(self, line: bytes) -> bool:
        return any(each.expected and each.run.fits(each.expected, line) for each in self._waiters.values())

    def knows(self, line: bytes) -> bool:
        """Whether it is expected by a format that begins with text."""
        waiting = ((each.run, each.expected) for each in self._waiters.values() if each.expected)
        return any(
            (start := one.format.start.strip()) and start in line and run.fits(one, line) for run, one in waiting
        )

    def _overflow(self, framing: Framing) -> None:
        self._lines[framing] = _Lines(framing)
        self._link.counts["errors"] += 1
        for waiter in [waiter for binding, waiter in self._waiters.items() if _framing(binding) == framing]:
            self._end(waiter, Status.READ, f"more than {MAX_REPLY} bytes of input could not be taken")

    def _offer(self, framing: Framing, lines: list[tuple[bytes, bytes]]) -> None:
        bindings = [binding for binding in self._waiters if _framing(binding) == framing] if lines else []
        for line, dropped in lines:
            for waiter in (self._waiters[binding] for binding in bindings):
                if not waiter.expected:
                    continue
                if dropped and waiter.run.fits(waiter.expected, dropped + line):  # so this is only the end of a line
                    self._link.counts["errors"] += 1
                    continue
                with suppress(ValueError, Refused):
                    waiter.run.take(waiter.expected, line, whole_only=True)
                    waiter.expected, waiter.has_begun = None, True
                    self._proceed(waiter)

    def _proceed(self, waiter: _Waiter) -> None:
        run, sent = waiter.run, self._link.counts["sent"]
        if waiter.expected:
            self._end(waiter, Status.TIMEOUT, "the rest of its input has not come")
            return
        try:
            command = run.advance()
            if command is None:
                run.store()
        except (ValueError, Refused) as error:
            self._end(waiter, Status.CALC, str(error))
            return
        if command is None:
            self._end(waiter, Status.NO_ALARM, "")
        elif isinstance(command, Pause):
            waiter.due = time.monotonic() + command.seconds
        else:
            framing = run.protocol.framing
            patience = framing.reply_timeout + framing.read_timeout if waiter.has_begun else math.inf
            waiter.expected, waiter.due = command, time.monotonic() + patience
            if self._link.counts["sent"] != sent:  # its reply must not pass for that to another record
                self._link.overhear(min(framing.reply_timeout, LONGEST_REPLY))

    def _end(self, waiter: _Waiter, status: Status, why: str) -> None:
        binding = waiter.run.binding
        self._finish(waiter.run, status, why)
        self._waiters[binding] = self._waiter(binding, RETRY * (status == Status.CALC))

    def _waiter(self, binding: Binding, delay: float) -> _Waiter:
        """One that begins by reading does so at once, and so misses no line."""
        waiter = _Waiter(run := self._start(binding), time.monotonic() + delay)
        if isinstance(first := run.commands[0], In):
            run.commands.popleft()
            waiter.expected, waiter.due = first, math.inf
        return waiter


def _framing(binding: Binding) -> Framing:
    return binding.protocol.framing._replace(reply_timeout=0)
