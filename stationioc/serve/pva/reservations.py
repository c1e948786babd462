"""Channels that the event loop makes for pvxs's thread, ahead of time where a search has announced them."""

import asyncio
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Generic, TypeVar

SLICE = 0.005  # of each turn of the event loop
KEPT = 10.0  # for a client that has searched, and not come
LONGEST_WAIT = 10.0
ECHO = 0.05  # searches for a name that are so close are taken for one, which came by two ways

T = TypeVar("T")


class Reservations(Generic[T]):
    """`make` and `discard` are called in the event loop; `reserve` and `claim` in any other thread."""

    def __init__(self, make: Callable[[str], T | None], discard: Callable[[T], None]) -> None:
        self.count = 0
        self._make = make
        self._discard = discard
        self._loop = asyncio.get_running_loop()
        self._lock = threading.Lock()
        self._by_name: dict[str, list[Future[T | None]]] = {}
        self._unmade: deque[tuple[str, Future[T | None]]] = deque()
        self._reserved_at: dict[str, float] = {}
        self._working = False

    def reserve(self, name: str) -> None:
        future: Future[T | None] = Future()
        with self._lock:
            if time.monotonic() - self._reserved_at.get(name, -ECHO) < ECHO:
                return
            self._reserved_at[name] = time.monotonic()
            self._by_name.setdefault(name, []).append(future)
            self._unmade.append((name, future))
            self.count += 1
            working, self._working = self._working, True
        if not working:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._work)

    def claim(self, name: str) -> T | None:
        """The newest that is reserved, or else a new one. None if the event loop does not make it in time."""
        future = self._take(name) or Future()
        with suppress(RuntimeError, TimeoutError):
            if not future.done():
                self._loop.call_soon_threadsafe(self._fill, name, future)
            return future.result(LONGEST_WAIT)
        return None if future.cancel() else future.result()

    def _take(self, name: str, future: "Future[T | None] | None" = None) -> "Future[T | None] | None":
        with self._lock:
            futures = self._by_name.get(name, [])
            future = future or (futures[-1] if futures else None)
            if not future or future not in futures:
                return None
            futures.remove(future)
            self.count -= 1
            if not futures:
                del self._by_name[name], self._reserved_at[name]
            return future

    def _work(self) -> None:
        end, made = time.monotonic() + SLICE, []
        while self._unmade and time.monotonic() < end:
            name, future = self._unmade.popleft()
            self._fill(name, future)
            made.append((name, weakref.ref(future)))  # one that is claimed must be free to go with its client
        self._loop.call_later(KEPT, self._expire, made)
        with self._lock:
            self._working = bool(self._unmade)
            if self._working:
                self._loop.call_soon(self._work)

    def _fill(self, name: str, future: "Future[T | None]") -> None:
        if not future.done() and future.set_running_or_notify_cancel():
            try:
                future.set_result(self._make(name))
            except Exception as error:
                future.set_exception(error)

    def _expire(self, reservations: "list[tuple[str, weakref.ref[Future[T | None]]]]") -> None:
        for name, future in ((name, future) for name, reference in reservations if (future := reference())):
            if self._take(name, future) and not future.exception() and (unclaimed := future.result()):
                self._discard(unclaimed)
