"""Finding batches in a journal's segments, for the feed and for `import`."""

import errno
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from typing import NamedTuple

from stationioc.batchlog import OVERHEAD, BatchLog, Frame, Segment

END = 2**62  # as the last number of a run: all that it had, and that it is over
MOST_FRAMES = 10_000
READ_ATTEMPTS = 3


class Ask(NamedTuple):
    run: str
    first: int
    last: int = END
    size: int = 2**20  # bytes; at least one batch is given
    snapshot: bool = False  # give only the first snapshot. Otherwise, snapshots come without their data


class Lot(NamedTuple):
    """Batches of one catalogue. Any number from the first asked for to `covered` that is not here is lost."""

    covered: int
    catalogue: bytes = b""
    frames: tuple[Frame, ...] = ()


def pick(ask: Ask, catalogue: bytes, frames: Iterable[Frame]) -> Lot:
    taken, size = [], 0
    for frame in frames:
        if frame.number > ask.last:
            break
        if ask.snapshot and frame.snapshot:
            return Lot(frame.number, catalogue, (frame,))
        if not ask.snapshot:
            taken.append(frame._replace(data=b"") if frame.snapshot else frame)
            size += OVERHEAD + len(taken[-1].data)
        if frame.number == ask.last or size >= ask.size or len(taken) >= MOST_FRAMES:
            return Lot(frame.number, catalogue, tuple(taken))
    return Lot(ask.last, catalogue, tuple(taken))


class Reader:
    def __init__(self, log: BatchLog) -> None:
        self._log = log
        self._preamble: tuple[int, bytes] = (-1, b"")
        self._failures: Counter[int] = Counter()

    def read(self, ask: Ask, segments: Iterable[Segment]) -> Lot:
        """Raises `OSError` for a segment that cannot be read, until it is given up."""
        own = [segment for segment in segments if segment.run == ask.run]
        ask = ask._replace(last=min([ask.last, *(segment.first - 1 for segment in own if segment.first > ask.first)]))
        segment = next((segment for segment in reversed(own) if segment.first <= ask.first), None)
        if segment is None or self._failures[segment.sequence] >= READ_ATTEMPTS:
            return Lot(ask.last)
        try:
            sequence, catalogue = self._preamble
            if sequence != segment.sequence and not (catalogue := self._log.preamble(segment) or b""):
                return Lot(ask.last)
            self._preamble = segment.sequence, catalogue
            with closing(self._log.read(segment, ask.first)) as frames:
                return pick(ask, catalogue, frames)
        except OSError as error:
            self._failures[segment.sequence] += error.errno == errno.EIO
            raise
