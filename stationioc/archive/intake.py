"""Where samples wait to be written, and the judgement of their times. Clients' threads call it."""

import threading
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from stationioc.archive.samples import Flag, Row
from stationioc.archive.store import gap
from stationioc.epics import EPOCH, Severity, Status
from stationioc.times import EARLIEST, LATEST, SECOND

CAPACITY = 256 * 2**20  # bytes
ROW_SIZE = 256
AT_ONCE = 16 * 2**20
CLOCK_TOLERANCE = 1800 * SECOND


def _size(row: Row) -> int:
    return ROW_SIZE + (8 * len(row.value) if isinstance(row.value, np.ndarray | list | str) else 0)


class Intake:
    def __init__(self, capacity: int = CAPACITY) -> None:
        self.lock = threading.Lock()
        self.rows: list[Row] = []
        self.metadata: dict[str, tuple[str, int, Mapping[str, Any]]] = {}
        self.received = self.dropped = self.flagged = self.stored = 0
        self._capacity = capacity
        self._size = 0

    @property
    def full(self) -> bool:
        return self._size >= self._capacity

    def add(self, row: Row) -> None:
        self.rows.append(row)
        self._size += _size(row)

    def oldest(self) -> tuple[list[Row], list[tuple[str, int, Mapping[str, Any]]], int | None]:
        """What to write next, and the time now if that is all there is. It stays until `written`."""
        with self.lock:
            count = len(self.rows) if self._size <= AT_ONCE else max(1, len(self.rows) * AT_ONCE // self._size)
            return self.rows[:count], list(self.metadata.values()), time.time_ns() if count == len(self.rows) else None

    def written(self, rows: list[Row], metadata: list[tuple[str, int, Mapping[str, Any]]]) -> None:
        size = sum(map(_size, rows))
        markers = sum(1 for row in rows if row.flags and row.flags & (Flag.GAP | Flag.RESUMED))
        with self.lock:
            del self.rows[: len(rows)]
            self._size -= size
            self.stored += len(rows) - markers
            for entry in metadata:
                if self.metadata[entry[0]] is entry:
                    del self.metadata[entry[0]]


class Stream:
    """One PV's way into the intake."""

    def __init__(self, intake: Intake, name: str, gap_time: int | None) -> None:
        self.name = name
        self.connected = False
        self._intake = intake
        self._gap_time = gap_time
        self._last: Row | None = None  # None while the value is unknown

    def sample(self, kind: str, value: Any, seconds: int, nanoseconds: int, severity: int, status: int) -> None:
        intake, now, stamp = self._intake, time.time_ns(), seconds * SECOND + nanoseconds
        unset = stamp in (0, EPOCH)
        with intake.lock:
            self.connected = True
            if unset and status == Status.UDF and severity == Severity.INVALID:
                return  # a record that was never processed has no sample to give
            intake.received += 1
            last = self._last
            row = Row(self.name, stamp, kind, value, severity, status)
            if unset or not (EARLIEST < stamp < now + CLOCK_TOLERANCE and 0 <= nanoseconds < SECOND):
                stamped = min(max(stamp, -2 * LATEST + 1), 2 * LATEST - 1)
                row = row._replace(time=now, flags=int(Flag.RESTAMPED), received=now, stamped=stamped)
            elif last and stamp < last.time and not last.flags & Flag.RESTAMPED:
                row = row._replace(flags=int(Flag.LATE), received=now)
            elif last and stamp == last.time and not _same(last, row):
                row = row._replace(flags=int(Flag.REPEATED), received=now)
            if intake.full:
                intake.dropped += 1
                self._open_gap(row.time, Status.SOFT)
                return
            intake.flagged += bool(row.flags)
            intake.add(row)
            if last is None and self._gap_time is not None and row.time <= self._gap_time:
                intake.add(row._replace(time=max(now, self._gap_time + 1), flags=int(Flag.RESUMED), stamped=row.time))
            self._last = row

    def describe(self, metadata: Mapping[str, Any]) -> None:
        with self._intake.lock:
            self._intake.metadata[self.name] = (self.name, time.time_ns(), metadata)

    def lost(self, why: Status = Status.COMM) -> None:
        with self._intake.lock:
            self.connected = False
            self._open_gap(time.time_ns(), why)

    def _open_gap(self, time: int, why: Status) -> None:
        if self._last:
            self._gap_time, self._last = max(time, self._last.time + 1), None
            self._intake.add(gap(self.name, self._gap_time, why))


def _same(a: Row, b: Row) -> bool:
    return (a.severity, a.status) == (b.severity, b.status) and np.array_equal(a.value, b.value)
