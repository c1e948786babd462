"""Publishing readings many at a time, which costs far less than one by one."""

import threading
import time
from itertools import groupby
from typing import NamedTuple

from stationioc import Driver, Readings, Record

from .model import EpicsIo, EpicsOptions

GATHERING = 0.002
MOST_WAITING = 1000  # then they go at once to the ring, which counts what it has no room for


class Seat(NamedTuple):
    """Where a reading goes."""

    driver: Driver[EpicsOptions, EpicsIo]
    record: Record[EpicsIo]


class Courier:
    """It has a thread of its own, as `publish` may make a driver's `run` wait, and libca's must never."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._waiting: list[tuple[Seat, Readings]] = []
        self._news = threading.Event()
        self._closed = False
        threading.Thread(target=self._work, name="epics", daemon=True).start()

    def add(self, seat: Seat, reading: Readings) -> None:
        """With the lock held. The reading has one bare value, and all else that can be said of it."""
        self._waiting.append((seat, reading))
        if len(self._waiting) >= MOST_WAITING or not isinstance(reading.values, float | int | None):
            self.deliver()
        elif not self._news.is_set():
            self._news.set()

    def deliver(self) -> None:
        """With the lock held."""
        waiting, self._waiting = self._waiting, []
        for driver, part in groupby(waiting, lambda item: item[0].driver) if not self._closed else ():
            seats, readings = zip(*part, strict=True)
            driver.publish([seat.record for seat in seats], Readings(*zip(*readings, strict=True)))

    def flush(self) -> None:
        with self.lock:
            self.deliver()

    def close(self) -> None:
        with self.lock:
            self.deliver()
            self._closed = True
        self._news.set()

    def _work(self) -> None:
        while not self._closed:
            self._news.wait()
            time.sleep(GATHERING)
            self._news.clear()
            self.flush()
