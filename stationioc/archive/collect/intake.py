"""Where samples wait to be written. Clients' threads add to it."""

import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Final, overload

import numpy as np

from stationioc.archive.collect.plain import Plain, flush_of
from stationioc.archive.store.flush import Described, Flush
from stationioc.archive.store.samples import Row
from stationioc.cells import Json
from stationioc.layout.values import Array
from stationioc.records.batch import Flag, PvMetadata
from stationioc.times import LATEST, SECOND, format_time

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
        self.waiting = 0  # rows
        self.in_step = (0, LATEST)  # what arrives outside these times may have come after skipped events
        self.gather: Callable[[], None] = lambda: None  # adds what the clients have buffered
        self._pieces: list[Row | Plain] = []
        self._joined: dict[str, str] = {}
        self._metadata: dict[str, Described] = {}
        self._state: Json = {}
        self._capacity = capacity
        self._size = 0

    @property
    def full(self) -> bool:
        return self._size >= self._capacity

    def has_room(self, rows: int) -> bool:
        return self._size + rows * ROW_SIZE <= self._capacity

    @overload
    def is_behind(self, arrived: int) -> bool: ...
    @overload
    def is_behind(self, arrived: Array) -> Array: ...
    def is_behind(self, arrived: int | Array) -> bool | Array:
        since, until = self.in_step
        return (arrived < since) | (arrived > until)

    @property
    def has_news(self) -> bool:
        self.gather()
        return bool(self._pieces or self._metadata or self._joined or self._state)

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
        self._pieces.append(row)
        self._size += _size(row)
        self.waiting += 1

    def add_plain(self, plain: Plain) -> None:
        """With the lock held."""
        count = len(plain.keys)
        self._pieces.append(plain)
        self._size += count * ROW_SIZE
        self.waiting += count
        self.counts["received"] += count
        self.tallies[plain.group].received += count
        if behind := int(np.count_nonzero(plain.flags)):
            self.counts["behind"] += behind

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
            self.gather()
            pieces, size, rows, markers = [], 0, 0, 0
            for piece in self._pieces:
                if size >= AT_ONCE:
                    break
                pieces.append(piece)
                if isinstance(piece, Row):
                    size, rows, markers = size + _size(piece), rows + 1, markers + bool(piece.flags & _MARKERS)
                else:
                    size, rows = size + len(piece.keys) * ROW_SIZE, rows + len(piece.keys)
            whole = rows == self.waiting
            taken: list[tuple[Json, Json]]
            taken = [(waiting, dict(waiting)) for waiting in (self._joined, self._metadata, self._state)]
            now = time.time_ns()
        (_, joined), (_, metadata), (_, state) = taken
        flush = flush_of(pieces, self._groups)
        flush.metadata = list(metadata.values())
        flush.groups, flush.state = joined, state | ({"alive": now} if whole else {})
        yield flush
        with self.lock:
            del self._pieces[: len(pieces)]
            self.waiting -= rows
            self._size -= size
            self.counts["stored"] += rows - markers
            for waiting, written in taken:
                for key in [key for key, value in written.items() if waiting.get(key) is value]:
                    del waiting[key]
