"""Spreading a burst of updates over time.

A monitor's queue in pvxs holds four updates unless its client asks for more, and merges any beyond. So a burst for one
channel goes out a few at a time; only what exceeds a backlog goes at once, and is left to those queues.
"""

import asyncio
import time
from collections import deque

from p4p import Value
from p4p._p4p import SharedPV

BURST = 3
PACE = 0.001
PACED = 1000
PACED_BYTES = 2**20

_post = SharedPV.post  # without the wrapping that p4p's own subclass does in Python


class Paced:
    __slots__ = ("count", "pv", "since", "waiting")

    def __init__(self, pv: SharedPV) -> None:
        self.pv = pv
        self.waiting: deque[Value] = deque()
        self.since = 0.0
        self.count = 0  # posted since then

    def release(self, count: int) -> None:
        for _ in range(count):
            _post(self.pv, self.waiting.popleft())

    def flush(self) -> None:
        self.release(len(self.waiting))


class Pacer:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._behind: set[Paced] = set()

    def send(self, paced: Paced, update: Value, size: int, now: float) -> None:
        """The caller may use the update again."""
        if not paced.waiting:
            if now - paced.since >= PACE:
                paced.since, paced.count = now, 0
            if paced.count < BURST:
                paced.count += 1
                _post(paced.pv, update)
                return
        if not self._behind:
            self._loop.call_later(PACE, self._pace)
        self._behind.add(paced)
        paced.waiting.append(Value(clone=update))
        paced.release(len(paced.waiting) - min(PACED, PACED_BYTES // max(size, 1)))

    def _pace(self) -> None:
        now = time.monotonic()
        for paced in self._behind:
            paced.since, paced.count = now, min(BURST, len(paced.waiting))
            paced.release(paced.count)
        self._behind = {paced for paced in self._behind if paced.waiting}
        if self._behind:
            self._loop.call_later(PACE, self._pace)

    def flush(self) -> None:
        for paced in self._behind:
            paced.flush()
