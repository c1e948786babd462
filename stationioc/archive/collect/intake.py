"""Where samples wait to be written. Clients' threads add to it."""

import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Final

import numpy as np

from stationioc.archive.store.flush import Described, Flush
from stationioc.archive.store.samples import Row
from stationioc.cells import Json
from stationioc.records.batch import Flag, PvMetadata
from stationioc.times import SECOND, format_time

CAPACITY = 256 * 2**20  # bytes
ROW_SIZE = 256
AT_ONCE = 16 * 2**20
ERRORS_KEPT = 100

_SIZED: Final = (np.ndarray, list, str)
_MARKERS = int(Flag.GAP | Flag.RESUMED)


def _size(row: Row) -> int:
    return ROW_SIZE + (8 * len(row.value) if isinstance(row.value, _SIZED) else 0)


class Tally:
    """A group's counts, and its error log."""

    def __init__(self) -> None:
        self.received = self.dropped = 0
        self._errors: deque[tuple[int, str]] = deque(maxlen=ERRORS_KEPT)

    def report(self, error: str) -> None:
        if not self._errors or self._errors[-1][1] != error:
            self._errors.append((int(time.time()) * SECOND, error))

    def errors(self) -> list[str]:
        """The newest first."""
        return [f"{format_time(at)} {text}" for at, text in reversed(self._errors.copy())]


class Intake:
    def __init__(self, known: Mapping[str, tuple[str, int | None]], capacity: int = CAPACITY) -> None:
        self.lock = threading.RLock()
        self.counts: Counter[str] = Counter()
        self.tallies: dict[str, Tally] = defaultdict(Tally)
        self.gaps = {name: at for name, (_, at) in known.items() if at is not None}
        self._groups = {name: group for name, (group, _) in known.items()}
        self._rows: list[Row] = []
        self._joined: dict[str, str] = {}
        self._metadata: dict[str, Described] = {}
        self._state: Json = {}
        self._capacity = capacity
        self._size = 0

    @property
    def full(self) -> bool:
        return self._size >= self._capacity

    @property
    def waiting(self) -> int:
        return len(self._rows)

    @property
    def has_news(self) -> bool:
        return bool(self._rows or self._metadata or self._joined or self._state)

    def enrol(self, pv: str, group: str) -> None:
        with self.lock:
            if self._groups.get(pv) != group:
                self._groups[pv] = self._joined[pv] = group

    def forget(self, pv: str) -> None:
        with self.lock:
            self._groups.pop(pv, None)
            self.gaps.pop(pv, None)

    def add(self, row: Row) -> None:
        """With the lock held."""
        self._rows.append(row)
        self._size += _size(row)

    def describe(self, pv: str, since: int, metadata: PvMetadata) -> None:
        with self.lock:
            self._metadata[f"{pv} {metadata.get('type')}"] = (pv, since, metadata)

    def note(self, key: str, value: object) -> None:
        """Have this stored with the next flush."""
        with self.lock:
            self._state[key] = value

    @contextmanager
    def oldest(self) -> Iterator[Flush]:
        """What to write next; it has the time as `alive` if that is all there is. It stays if the block raises."""
        with self.lock:
            whole = self._size <= AT_ONCE
            rows = self._rows[: None if whole else max(1, len(self._rows) * AT_ONCE // self._size)]
            taken: list[tuple[Json, Json]]
            taken = [(waiting, dict(waiting)) for waiting in (self._joined, self._metadata, self._state)]
            now = time.time_ns()
        (_, joined), (_, metadata), (_, state) = taken
        flush = Flush.of(rows, self._groups, metadata.values())
        flush.groups, flush.state = joined, state | ({"alive": now} if whole else {})
        yield flush
        size, markers = sum(map(_size, rows)), sum(1 for row in rows if row.flags & _MARKERS)
        with self.lock:
            del self._rows[: len(rows)]
            self._size -= size
            self.counts["stored"] += len(rows) - markers
            for waiting, written in taken:
                for key in [key for key, value in written.items() if waiting.get(key) is value]:
                    del waiting[key]
