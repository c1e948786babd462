"""Carrying out a dialogue's actions on a link."""

import time
from collections.abc import Mapping, Sequence

from stationioc import Refused
from stationioc.links.stream import MAX_REPLY, Stream

from .converters import Mismatch
from .formats import LineFormat
from .listener import LineListener
from .protocol import Action, Protocol, Send, shown
from .requests import line_for


class Conversation:
    def __init__(self, protocol: Protocol, link: Stream) -> None:
        self._protocol = protocol
        self._options = protocol.options
        self._link = link
        self._quiet_until = 0.0
        self.answering = False
        """Whether the last reply that was awaited came."""

    def run(self, owner: str, actions: Sequence[Action], values: Mapping[str, object]) -> dict[str, object]:
        """Returns the values in the replies, by name. If a value cannot be sent, nothing is."""
        lines = {
            action: line_for(action, values, self._options.command_separators)
            for action in actions
            if isinstance(action, Send)
        }
        found: dict[str, object] = {}
        self._await_turn()
        for action in actions:
            if isinstance(action, Send):
                self._pause()
                self._link.write(lines[action], self)
                self._quiet_until = time.monotonic() + self._options.pause
            elif isinstance(action, LineFormat):
                line = self.reply([action])
                try:
                    found |= self._protocol.scan(owner, action, line, values)
                except Mismatch:
                    self._link.doubt()
                    raise
            else:
                time.sleep(action)
        return found

    def reply(self, expected: Sequence[LineFormat]) -> bytes:
        """The next line that was asked for. Raises `Refused` if it is an error reply."""
        self.answering = False
        line = self._asked_for(expected)
        self.answering = True
        self._quiet_until = time.monotonic() + self._options.pause
        if any(error.begins(line) for error in self._protocol.errors):
            self._link.doubt()
            raise Refused(f"the device answered {shown(line)}")
        return line

    def without_unasked(self, data: bytes) -> bytes:
        terminator, listeners = self._protocol.reply_terminator, self._listeners()
        *lines, rest = data.split(terminator) if terminator else (data, b"")
        return b"".join(line for line in lines if not any(listener.matches(line) for listener in listeners)) + rest

    def _asked_for(self, expected: Sequence[LineFormat]) -> bytes:
        deadline, timeout = time.monotonic() + self._link.timeout, None
        while True:
            line = self._read(timeout)
            unasked = [format for listener in self._listeners() for format in listener.take(line)]
            if not unasked or {format.start for format in unasked} & {format.start for format in expected}:
                return line
            if (timeout := deadline - time.monotonic()) <= 0:
                self._link.doubt()
                raise TimeoutError("no reply, only lines that come unasked")

    def _listeners(self) -> list[LineListener]:
        return [listener for listener in self._link.listeners if isinstance(listener, LineListener)]

    def _pause(self) -> bool:
        if (left := self._quiet_until - time.monotonic()) > 0:
            time.sleep(left)
        return left > 0

    def _await_turn(self) -> None:
        """The end of a line that began before the request must not pass for its reply."""
        if self._pause():
            self._link.begin()
        deadline = time.monotonic() + self._link.timeout
        gap, listeners = self._options.read_timeout, self._listeners()
        if not self._protocol.reply_terminator and self._link.kind != "udp":
            while (left := self._link.heard_at + gap - time.monotonic()) > 0 and self._link.overhear(left):
                if time.monotonic() > deadline:
                    raise ValueError("nothing was sent, as the input does not end")
        while any(listener.under_way for listener in listeners) and time.monotonic() < deadline:
            if not self._link.overhear(gap):
                break
        for listener in listeners:
            listener.give_up()

    def _read(self, timeout: float | None) -> bytes:
        if self._protocol.reply_terminator:
            return self._link.read_until(self._protocol.reply_terminator, timeout)
        line = self._link.read(timeout=timeout)
        deadline = time.monotonic() + self._link.timeout
        while self._link.kind != "udp" and (more := self._link.read_waiting(self._options.read_timeout)):
            line += more
            if len(line) > MAX_REPLY or time.monotonic() > deadline:
                self._link.doubt()
                raise ValueError(f"the reply does not end: {shown(line)}")
        return line
