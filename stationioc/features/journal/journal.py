"""A journal on disk: the thread that writes it and keeps it to its size, and what waits in memory meanwhile."""

import logging
import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path
from typing import IO, NamedTuple

from stationioc.batchlog import OVERHEAD, BatchLog, Frame, new_run
from stationioc.disk import lock_folder
from stationioc.errors import StationError, reason
from stationioc.features.journal.codec import Catalogue
from stationioc.features.journal.cuts import Cut, Sorter
from stationioc.features.journal.progress import Progress
from stationioc.features.journal.reader import Ask, Lot, Reader, pick

SUFFIX = "journal"
MAX_WAITING = 64 * 2**20  # bytes, both of events that wait for the thread and of batches that wait for the disk
SEGMENTS = 32
LARGEST_SEGMENT = 16 * 2**20
LONGEST_STOP = 10.0
STUCK = 30.0

log = logging.getLogger(__name__)


class _Unsaved(NamedTuple):
    frame: Frame
    catalogue: bytes
    fresh: bool


class Journal:
    def __init__(self, folder: Path, max_size: int, on_batch: Callable[[int], None]) -> None:
        self.max_size = max_size
        self.run = new_run()
        self.following = 0  # batches before this one can be fetched
        self.log = BatchLog(folder, SUFFIX)
        self.progress = Progress(folder)
        self.lost = 0  # bytes that went before every archiver had them
        self.segment_full = self.snapshot_wanted = False
        self._error = ""
        self._scanned = False
        self._on_batch = on_batch
        self._reader = Reader(self.log)
        self._lock: IO[str] | None = None
        self._cuts: queue.SimpleQueue[tuple[int, Cut] | None] = queue.SimpleQueue()
        self._numbered = self._queued = self._taken = 0
        self._unsaved: deque[_Unsaved] = deque()
        self._unsaved_size = self._segment_size = 0
        self._written = b""  # the catalogue of the last segment
        self._busy_since: float | None = None
        self._mutex = threading.Lock()
        self._thread = threading.Thread(target=self._work, name="journal", daemon=True)
        self._thread.start()

    @property
    def error(self) -> str:
        stuck = (since := self._busy_since) is not None and time.monotonic() - since > STUCK
        return f"cannot write to the journal {self.log.folder}: the disk does not answer" if stuck else self._error

    @property
    def unfetched(self) -> int:
        return self.progress.unfetched(self.log.segments, self.run, self.following)

    def runs(self) -> list[str] | None:
        """Oldest first; None while the folder has not been read, when no run may be taken for lost."""
        return (
            list(dict.fromkeys([*(segment.run for segment in self.log.segments), self.run])) if self._scanned else None
        )

    def add(self, cut: Cut) -> None:
        """One that finds no room still takes its number, so that archivers see the loss."""
        if self._queued - self._taken < MAX_WAITING:
            self._queued += cut.size
            self._cuts.put((self._numbered, cut))
        else:
            self.lost += cut.size
        self._numbered += 1
        self.segment_full &= not cut.fresh
        self.snapshot_wanted &= not cut.snapshot

    def stop(self) -> None:
        """Raises `StationError` if batches could not be written."""
        self._cuts.put(None)
        self._thread.join(LONGEST_STOP)
        if self._unsaved or self._thread.is_alive():
            raise StationError(f"the last batches are not in the journal: {self._error or 'the disk does not answer'}")

    def read(self, ask: Ask) -> Lot:
        with self._mutex:
            following, unsaved, segments = self.following, list(self._unsaved), self.log.segments
        if ask.run != self.run:
            return self._reader.read(ask, segments) if self._scanned else Lot(ask.first - 1)
        ask = ask._replace(last=min(ask.last, following - 1))
        if ask.first > ask.last:
            lot = Lot(ask.first - 1)
        elif unsaved and unsaved[0].frame.number <= ask.first:
            rest = [batch for batch in unsaved if batch.frame.number >= ask.first]
            alike = list(takewhile(lambda batch: batch.catalogue is rest[0].catalogue, rest))
            last = min(ask.last, alike[-1].frame.number)
            lot = pick(ask._replace(last=last), rest[0].catalogue, (batch.frame for batch in alike))
        else:
            last = min(ask.last, unsaved[0].frame.number - 1) if unsaved else ask.last
            lot = self._reader.read(ask._replace(last=last), segments)
        self.snapshot_wanted |= ask.snapshot and not lot.frames and lot.covered >= following - 1
        return lot

    def _work(self) -> None:
        sorter = Sorter()
        catalogue: tuple[Catalogue | None, bytes] = (None, b"")
        while item := self._cuts.get():
            number, cut = item
            try:
                if cut.catalogue is not catalogue[0]:
                    catalogue = cut.catalogue, cut.catalogue.encode()
                frame = Frame(number, cut.time, cut.snapshot, sorter.encode(cut))
            except Exception:
                log.exception("a batch could not be encoded")
                self.lost += cut.size
            else:
                self._hold(_Unsaved(frame, catalogue[1], cut.fresh))
            self._taken += cut.size
            del item, cut
            if self._cuts.empty() or self._unsaved_size > LARGEST_SEGMENT:
                self._save(last=False)
                with self._mutex:
                    self.following = self._unsaved[-1].frame.number + 1 if self._unsaved else number + 1
                self._on_batch(self.following)
        self._save(last=True)
        if self._lock:
            self._lock.close()

    def _hold(self, batch: _Unsaved) -> None:
        with self._mutex:
            self._unsaved.append(batch)
            self._unsaved_size += len(batch.frame.data) + 256
            while self._unsaved_size > MAX_WAITING and len(self._unsaved) > 1:
                self.lost += self._release()

    def _release(self) -> int:
        size = len(self._unsaved.popleft().frame.data) + 256
        self._unsaved_size -= size
        return size

    def _save(self, last: bool) -> None:
        self._busy_since, error = time.monotonic(), ""
        try:
            self._open()
            while self._unsaved:
                self._write()
            self.progress.save(now=last)
        except (OSError, StationError) as failure:
            error = f"cannot write to the journal {self.log.folder}: {reason(failure)}"
        if error != self._error:
            log.log(logging.ERROR if error else logging.INFO, "%s", error or "the journal is being written again")
        self._busy_since, self._error = None, error

    def _open(self) -> None:
        if not self._lock:
            self.log.scan()
            self.progress.load()
            self._scanned = True
            self._lock = lock_folder(self.log.folder, "the folder")

    def _write(self) -> None:
        first, *rest = self._unsaved
        batches = [first, *takewhile(lambda batch: not batch.fresh and batch.catalogue is first.catalogue, rest)]
        size = sum(len(batch.frame.data) + OVERHEAD for batch in batches)
        fresh = first.fresh or first.catalogue is not self._written
        self._make_room(size + fresh * 2 * (len(first.catalogue) + OVERHEAD), keep=0 if fresh else 1)
        self.log.append(self.run, [batch.frame for batch in batches], first.catalogue, fresh)
        with self._mutex:
            for _ in batches:
                self._release()
        limit = min(self.max_size // SEGMENTS, LARGEST_SEGMENT)
        before = 0 if fresh else self._segment_size
        self._written, self._segment_size = first.catalogue, before + size - first.fresh * len(first.frame.data)
        self.segment_full |= before <= limit < self._segment_size or self._segment_size > 2 * limit

    def _make_room(self, size: int, keep: int) -> None:
        while len(self.log.segments) > keep and (total := self.log.size) + size > self.max_size:
            if (lost := self.unfetched - (total - self.log.segments[0].size)) > 0:
                self.lost += lost
                log.warning("the journal is full, and %s goes before it was fetched", self.log.segments[0].path.name)
            self.log.drop_oldest()
