"""One board: its configuration, its start and its intervals. It outlasts a driver that a reload replaces."""

import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stationioc import Refused
from stationioc.links.stream import Stream

from . import protocol
from .cadence import Cadence
from .conversation import BoardConversation, NotCounting
from .protocol import MICROSECONDS, OUTPUT, PROGRESS, QUESTION, VALUE, BoardIdentity, FrameKind

LONGEST_PAUSE = 1.0  # between requests, so that a fault shows soon however long the interval

Place = tuple[str, int]


class Interval(NamedTuple):
    end: int
    values: NDArray[np.float64]
    """The sequence number, then the inputs in the order of `BoardIdentity.inputs`."""


class Board:
    identity: BoardIdentity

    def __init__(self, number: int, interval: float) -> None:
        self.conversation = BoardConversation(number, interval)
        self.cadence = Cadence(round(interval * 1e6) * 1000)
        self.reboots = 0
        self.agreed: set[Place] = set()
        """The outputs that were sent or read since it was configured."""
        self.due = 0.0
        """When to `read` next, on the monotonic clock."""
        self._configured = False

    @property
    def counting(self) -> bool:
        return self.cadence.anchor is not None

    def open(self, link: Stream) -> None:
        """A board that was only out of reach is left counting."""
        self.conversation.join(link)
        answer = self.conversation.identify()
        self.identity = BoardIdentity.decode(answer.payload)
        if not self._configured or answer.session != self.conversation.session:
            self.reboots += self._configured and answer.session == protocol.NO_SESSION
            self._configured, self.cadence.anchor, self.agreed = False, None, set()
            self.conversation.ask(FrameKind.CONFIGURE, MICROSECONDS.pack(self.cadence.interval // 1000))
            self._configured = True

    def close(self) -> None:
        self.conversation.leave()

    def set(self, place: Place, value: float) -> float | None:
        """Returns what the board took instead, if it rounds."""
        try:
            if not abs(value) <= float(np.finfo(np.float32).max):
                raise Refused(f"{value:g} cannot be sent to a board")
            wanted = VALUE.pack(value)
            taken = self.conversation.ask(FrameKind.SET, _output(place) + wanted, [VALUE.size]).payload
        except Refused:
            self.agreed.add(place)  # waiting would bring no other value
            raise
        self.agreed.add(place)
        return None if taken == wanted else _value(taken)

    def get(self, place: Place) -> float:
        value = _value(self.conversation.ask(FrameKind.GET, _output(place), [VALUE.size]).payload)
        self.agreed.add(place)
        return value

    def start(self) -> None:
        now = time.time_ns()
        anchor = self.cadence.next_start(now)
        self.conversation.ask(FrameKind.START, MICROSECONDS.pack((anchor - now) // 1000))
        self.cadence.started(anchor)
        self.due = 0.0

    def read(self) -> Interval | None:
        """The last whole interval, if it is new and its time is sure."""
        cadence, size = self.cadence, 4 * sum(self.identity.inputs.values())
        now = time.monotonic()
        try:
            question = QUESTION.pack(cadence.sequence, cadence.trim)
            answer = self.conversation.ask(FrameKind.READ, question, (PROGRESS.size, PROGRESS.size + size))
        except NotCounting:
            cadence.anchor = None
            return None
        sequence, left = PROGRESS.unpack_from(answer.payload)
        data = answer.payload[PROGRESS.size :]
        self.due = now + min(left / 1e6, LONGEST_PAUSE)
        self.conversation.repeated += bool(data) and sequence <= cadence.sequence
        cadence.follow(sequence, answer.asked + 1000 * left, answer.heard + 1000 * left)
        if not self.counting or sequence <= cadence.sequence or len(data) != size:
            return None
        counts = np.frombuffer(data, "<u4", self.identity.channels)
        with np.errstate(invalid="ignore"):  # a signalling NaN
            values = np.concatenate([[sequence], counts, np.frombuffer(data[counts.nbytes :], "<f4")], dtype=np.float64)
        return Interval(cadence.take(sequence, time.time_ns() - time.monotonic_ns()), values)


def _output(place: Place) -> bytes:
    return OUTPUT.pack(protocol.OUTPUTS.index(place[0]), place[1])


def _value(payload: bytes) -> float:
    """By way of its shortest decimal form, so that 0.1 does not come back as 0.10000000149."""
    return float(str(np.float32(VALUE.unpack(payload)[0])))
