"""Asking one board, and telling its answer from whatever else is on the wire."""

import secrets
import time
from collections.abc import Container
from typing import NamedTuple

from stationioc import Refused
from stationioc.links.stream import Stream
from stationioc.times import format_duration

from . import protocol
from .protocol import REPLY, BoardFrame, FrameKind, Why

LEAST_PAUSE = 0.04  # before asking again; a USB adapter alone can hold bytes back for 16 ms


class Answer(NamedTuple):
    """The board answered at some moment between `asked` and `heard`, which are Unix nanoseconds."""

    payload: bytes
    session: int
    asked: int
    heard: int


class BoardConversation:
    """Replies carry a tag, so this reads with `read_waiting`, which spares it the link's waits for late ones."""

    link: Stream

    def __init__(self, board: int, interval: float) -> None:
        self.board = board
        self.session = 1 + secrets.randbelow(2**32 - 1)
        self.bad_frames = self.repeated = 0
        self._pause = max(interval / 4, LEAST_PAUSE)
        self._tag = 0
        self._dropped = ""
        self._boards: set[int] = set()

    def join(self, link: Stream) -> None:
        boards = link.shared.setdefault(__name__, set())
        assert isinstance(boards, set)
        if self.board in boards:
            raise ValueError(f"another device on this link is board {self.board}")
        self.link, self._boards = link, boards
        boards.add(self.board)
        link.listeners.append(self._overhear)

    def leave(self) -> None:
        if self._boards:
            self._boards.discard(self.board)
            self._boards = set()
            self.link.listeners.remove(self._overhear)

    def identify(self) -> Answer:
        """A board that is absent is asked again and again, so it must not keep its neighbours from being read."""
        timeout = min(self._pause, self.link.timeout) if len(self._boards) > 1 else None
        return self.ask(FrameKind.IDENTIFY, b"", [protocol.IDENTITY.size], timeout)

    def ask(
        self, kind: FrameKind, payload: bytes, sizes: Container[int] = (0,), timeout: float | None = None
    ) -> Answer:
        """`sizes` are those that the reply's payload may have. A request is sent again whenever the wire is quiet."""
        self._tag, self._dropped = (self._tag + 1) % 2**32, ""
        request = BoardFrame(kind, self.board, self.session, self._tag, payload)
        timeout = timeout or self.link.timeout
        asked, deadline, pause = time.time_ns(), time.monotonic() + timeout, min(self._pause, timeout / 2)
        while time.monotonic() < deadline:
            self.link.write(request.encode())
            if found := self._listen(request, sizes, pause, deadline):
                reply, heard = found
                if reply.kind == FrameKind.REFUSED | REPLY:
                    raise self._refusal(reply)
                return Answer(reply.payload, reply.session, asked, heard)
            pause *= 2
        dropped = f", only {self._dropped}" if self._dropped else ""
        raise TimeoutError(f"no reply from board {self.board} in {format_duration(timeout)}{dropped}")

    def _listen(
        self, request: BoardFrame, sizes: Container[int], pause: float, deadline: float
    ) -> tuple[BoardFrame, int] | None:
        """The reply, and when it began to arrive: on a slow line that is long before its end."""
        rest, began = b"", 0
        while True:
            left = deadline - time.monotonic()
            data = self.link.read_waiting(min(pause, left)) if left > 0 else b""
            now = time.time_ns()
            parts = protocol.split(rest + data, ended=not data or self.link.kind == "udp")
            if not rest or parts.spoilt or len(parts.frames) > 1:
                began = now
            if reply := self._sort(parts, request, sizes):
                return reply, began
            if not data:
                return None
            rest, began = parts.rest, now if parts.frames else began

    def _overhear(self, data: bytes) -> None:
        self._sort(protocol.split(data), None, ())

    def _sort(self, parts: protocol.Split, request: BoardFrame | None, sizes: Container[int]) -> BoardFrame | None:
        """Pick out the reply, and count all else."""
        reply = None
        if parts.spoilt:
            self._drop("a frame that is cut short or has a bad CRC", parts.spoilt)
        for frame in parts.frames:
            if frame.version != protocol.VERSION:
                self._drop(f"a frame of format {frame.version}, not {protocol.VERSION}")
            elif frame.board != self.board:
                if request or frame.board not in self._boards:  # between requests, a neighbour counts its own
                    self._drop(f"a frame from board {frame.board}")
            elif not frame.kind & REPLY:
                self._drop("an echo of a request")
            elif reply or not request or frame.tag != request.tag:
                self.repeated += 1
            elif len(frame.payload) in {request.kind: sizes, FrameKind.REFUSED: (1,)}.get(frame.kind ^ REPLY, ()):
                reply = frame
            else:
                self._drop("a frame of the wrong kind or length")
        return reply

    def _drop(self, what: str, count: int = 1) -> None:
        self.bad_frames += count
        self._dropped = what

    def _refusal(self, reply: BoardFrame) -> Exception:
        code = reply.payload[0]
        if code == Why.WRONG_SESSION:
            news = "has rebooted" if reply.session == protocol.NO_SESSION else "was configured by another host"
            return ConnectionError(f"board {self.board} {news}")
        why = Why(code).name.lower().replace("_", " ") if code in list(Why) else f"reason {code}"
        return (NotCounting if code == Why.NOT_COUNTING else Refused)(f"board {self.board} refuses: {why}")


class NotCounting(Refused):
    pass
