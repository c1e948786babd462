"""Carrying out a dialogue's actions on a link."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from stationioc import Refused

from .converters import Converter, Mismatch
from .formats import Format
from .listener import MAX_LINE, Listener
from .protocol import Action, Protocol, Send, shown

SETTLE = 0.02


class Conversation:
    def __init__(self, protocol: Protocol, link: Any) -> None:
        self._protocol = protocol
        self._options = protocol.options
        self._link = link
        self._quiet_until = 0.0
        self.answering = False
        """Whether the last reply that was awaited came."""

    def run(self, owner: str, actions: Sequence[Action], values: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the values in the replies, by name. If a value cannot be sent, nothing is."""
        lines = {action: self._line(action, values) for action in actions if isinstance(action, Send)}
        found: dict[str, Any] = {}
        self._await_turn()
        for action in actions:
            if isinstance(action, Send):
                self._pause()
                self._link.write(lines[action])
                self._quiet_until = time.monotonic() + self._options.pause
            elif isinstance(action, Format):
                line = self.reply([action])
                try:
                    found |= self._protocol.scan(owner, action, line)
                except Mismatch:
                    self.doubt()
                    raise
            else:
                time.sleep(action)
        return found

    def reply(self, expected: Sequence[Format]) -> bytes:
        """The next line that was asked for. Raises `Refused` if it is an error reply."""
        deadline, timeout = time.monotonic() + self._link.timeout, None
        self.answering = False
        while True:
            line = self._read(timeout)
            unasked = [format for listener in self._listeners() for format in listener.take(line)]
            if not unasked or {format.start for format in unasked} & {format.start for format in expected}:
                break
            if (timeout := deadline - time.monotonic()) <= 0:
                self.doubt()
                raise TimeoutError("no reply, only lines that come unasked")
        self.answering = True
        self._quiet_until = time.monotonic() + self._options.pause
        if any(error.begins(line) for error in self._protocol.errors):
            self.doubt()
            raise Refused(f"the device answered {shown(line)}")
        return line

    def doubt(self) -> None:
        """A wrong line may be a stray one, with the true reply still to come.

        Reading until a time-out has the link guard the next transactions, as it does against any late reply.
        """
        deadline = time.monotonic() + self._link.timeout
        with suppress(TimeoutError):
            while time.monotonic() < deadline:
                self._overhear(self._link.read(timeout=SETTLE))

    def _listeners(self) -> list[Listener]:
        return [listener for listener in self._link.listeners if isinstance(listener, Listener)]

    def _overhear(self, data: bytes) -> None:
        for listener in list(self._link.listeners):
            listener(data)

    def _pause(self) -> bool:
        if (left := self._quiet_until - time.monotonic()) > 0:
            time.sleep(left)
        return left > 0

    def _await_turn(self) -> None:
        """The end of a line that began before the request must not pass for its reply."""
        if self._pause():
            self._link.begin()
        deadline = time.monotonic() + self._link.timeout
        while any(listener.unfinished for listener in self._listeners()):
            if time.monotonic() < deadline and (data := self._link.read_waiting(self._options.read_timeout)):
                self._overhear(data)
            else:
                for listener in self._listeners():
                    listener.unfinished = b""

    def _read(self, timeout: float | None) -> bytes:
        if self._protocol.reply_terminator:
            return bytes(self._link.read_until(self._protocol.reply_terminator, timeout))
        line = bytes(self._link.read(timeout=timeout))
        deadline = time.monotonic() + self._link.timeout
        while self._link.kind != "udp" and (more := self._link.read_waiting(self._options.read_timeout)):
            line += more
            if len(line) > MAX_LINE or time.monotonic() > deadline:
                self.doubt()
                raise ValueError(f"the reply does not end: {shown(line)}")
        return line

    def _line(self, send: Send, values: Mapping[str, Any]) -> bytes:
        parts, pieces = send.format.parts, send.format.pieces(values)
        for index, part in enumerate(parts):
            if isinstance(part, Converter) and part.kind in "sc":
                text = str(values[part.name or ""]) if part.kind == "s" else pieces[index].decode("latin-1")
                self._check_text(text, b"".join(pieces[index + 1 :])[:1].decode("latin-1"))
        if send.format.converters and (end := send.terminator):
            own = sum(part.count(end) for part in parts if isinstance(part, bytes))
            if (b"".join(pieces) + end[:-1]).count(end) > own:
                raise Refused("the value would put the terminator inside the command")
        return send.format.join(pieces) + send.terminator

    def _check_text(self, text: str, following: str) -> None:
        """Only ASCII passes, as a link of seven bits would turn the rest into control characters."""
        closing = following if following in ('"', "'", ",") else ""
        for character in text:
            if not " " <= character <= "~" or character in self._options.command_separators + closing:
                raise Refused(f"text for this device cannot hold {character!r}")
