"""The ring: the one way from driver threads to the thread that owns the table."""

import asyncio
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from stationioc.records.batch import Batch

CAPACITY = 64 * 2**20  # bytes
OVERHEAD = 1024  # counted for each item, which bounds their number too
LONGEST_WAIT = 5.0
TIME_SLICE = 0.005  # clients get their turn at least this often

log = logging.getLogger(__name__)


def size_of(batch: Batch) -> int:
    objects = batch.values if batch.values.dtype == object else ()
    return OVERHEAD + 26 * len(batch.rows) + sum(getattr(value, "nbytes", 32) for value in objects)


class Ring:
    def __init__(self, loop: asyncio.AbstractEventLoop, process: Callable[[Batch], None]) -> None:
        self.dropped = 0
        self._loop = loop
        self._process = process
        self._items: deque[tuple[Callable[[], object], int]] = deque()
        self._size = 0
        self._room = threading.Condition()
        self._scheduled = False

    def wait_for_room(self) -> None:
        """Hold a driver back, for a while, rather than drop its readings. Never call it with a link held."""
        with self._room:
            self._room.wait_for(lambda: self._size < CAPACITY // 2, LONGEST_WAIT)

    def put(self, batch: Batch) -> None:
        """Hand over a batch. If the ring is full, the batch is dropped and counted."""
        size = size_of(batch)
        with self._room:
            if self._size < CAPACITY:
                self._append(partial(self._process, batch), size)
            else:
                self.dropped += len(batch.rows)

    def call(self, action: Callable[[], object]) -> None:
        """Have the owner run something, in order with the batches. Callers have one such action under way each."""
        with self._room:
            self._append(action, OVERHEAD)

    def _append(self, action: Callable[[], object], size: int) -> None:
        self._items.append((action, size))
        self._size += size
        if not self._scheduled:
            self._scheduled = True
            with suppress(RuntimeError):  # a driver that hung has returned after the IOC stopped
                self._loop.call_soon_threadsafe(self.drain, TIME_SLICE)

    def drain(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            with self._room:
                if not self._items:
                    self._scheduled = False
                    return
                action, size = self._items.popleft()
                self._size -= size
                self._room.notify_all()
            try:
                action()
            except Exception:
                log.exception("a batch could not be processed")
        self._loop.call_soon(self.drain, TIME_SLICE)
