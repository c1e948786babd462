"""Neighbouring records, which are read in one request for as long as the unit allows it."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from .point import Cells, DataPoint
from .rejection import Rejection

Read = Callable[[str, int, int], Cells]  # table, start and count
Part = list[DataPoint]  # in order of address


def neighbours(points: Iterable[DataPoint], max_gap: int) -> Iterator[Part]:
    part: Part = []
    stop = 0
    for point in sorted(points, key=lambda point: (point.table, point.start, point.stop)):
        is_near = part and point.table == part[0].table and point.start - stop <= max_gap
        if part and not (is_near and max(stop, point.stop) - part[0].start <= point.most):
            yield part
            part, stop = [], 0
        part.append(point)
        stop = max(stop, point.stop)
    if part:
        yield part


def _halves(part: Part) -> list[Part]:
    """Cut at the widest gap, or else in the middle. Nothing if all the records have the same cells."""
    cuts = [
        at for at in range(1, len(part)) if (part[at].start, part[at].stop) != (part[at - 1].start, part[at - 1].stop)
    ]
    if not cuts:
        return []
    cut = max(cuts, key=lambda at: (max(part[at].start - part[at - 1].stop, 0), -abs(2 * at - len(part))))
    return [part[:cut], part[cut:]]


def _cells(part: Part, read: Read) -> Cells:
    """Only an array or a string by itself can be longer than one request."""
    first, stop = part[0], max(point.stop for point in part)
    most = first.most - first.most % first.step if len(part) == 1 else first.most
    return np.concatenate([read(first.table, at, min(most, stop - at)) for at in range(first.start, stop, most)])


class Block:
    def __init__(self, points: Part) -> None:
        self.points = points
        self.rejections: dict[DataPoint, Rejection] = {}
        self.answered = False
        """Whether the unit replied to the whole of the last reading."""
        self._parts = [points]  # those that this round has read, and the next one will
        self._waiting: deque[Part] = deque()
        self._has_healed = False

    def read(self, read: Read, patience: float) -> dict[DataPoint, object]:
        """The values, with None for a rejected one. The parts that there is no time for are left to the next call."""
        if not self._waiting:
            self._waiting = deque([self.points] if self._has_healed else self._parts)
            self._parts, self._has_healed = [], False
        self.answered = False
        values: dict[DataPoint, object] = {}
        deadline = time.monotonic() + patience
        while self._waiting:
            values |= self._read_part(self._waiting.popleft(), read)
            if time.monotonic() > deadline:
                break
        self.answered = True
        return values

    def _read_part(self, part: Part, read: Read) -> dict[DataPoint, object]:
        self._parts.append(part)
        try:
            cells, start = _cells(part, read), part[0].start
        except Rejection as rejection:
            if rejection.may_be_partial and (halves := _halves(part)):
                self._parts.pop()
                self._waiting.extendleft(reversed(halves))
                return {}
            self.rejections |= dict.fromkeys(part, rejection)
            return dict.fromkeys(part)
        for point in part if self.rejections else ():
            self._has_healed |= self.rejections.pop(point, None) is not None
        return {point: point.decode(cells[point.start - start : point.stop - start]) for point in part}
