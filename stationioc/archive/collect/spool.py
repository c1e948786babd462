"""Where flushes wait, on another disk, while the store cannot be written."""

import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from stationioc.archive.collect.intake import AT_ONCE
from stationioc.archive.store.flush import Flush, explained
from stationioc.archive.store.interface import Store
from stationioc.batchlog import BatchLog, Frame, Segment, new_run
from stationioc.disk import lock_folder
from stationioc.errors import StationError

SEGMENT = 2**20
RETRY = 10.0  # for samples that a working store has refused
LONGEST_SORTING = 5.0  # of a refused flush, into what the store takes and what it does not

log = logging.getLogger(__name__)


class Spool:
    def __init__(self, folder: Path, max_size: int) -> None:
        self.refusal = ""  # while samples wait that a working store has refused
        self._due = 0.0
        self._max_size = max_size
        self._log = BatchLog(folder, "spool")
        self._run, self._following = new_run(), 0
        with explained(f"cannot write to the spool {folder}"):
            self._lock = lock_folder(folder, "the spool")
            self._log.scan()

    @property
    def size(self) -> int:
        return self._log.size

    def close(self) -> None:
        self._lock.close()

    def add(self, flush: Flush, why: StationError) -> None:
        if self.size + len(data := flush.to_bytes()) > self._max_size:
            raise StationError(f"{why}; and the spool is full")
        self._append(data, why)
        self._due = 0.0

    def write(self, store: Store, flush: Flush) -> None:
        """After what waits here. If the store works, and refuses some samples, those wait without holding up others."""
        self.drain(store)
        due = self._due
        if refused := self._offer(store, flush):
            self.add(refused, StationError(self.refusal))
            self._due = due or time.monotonic() + RETRY

    def drain(self, store: Store) -> None:
        """A flush that is appended twice is stored once, like any repeated sample."""
        if not self._log.segments or time.monotonic() < self._due:
            return
        self.refusal, segments = "", self._log.segments
        for segment in segments:
            with explained(f"cannot read the spool {self._log.folder}"):
                for flush in self._flushes(segment):
                    if refused := self._offer(store, flush):
                        self._append(refused.to_bytes(), StationError(self.refusal), self._log.segments[-1] in segments)
                self._log.drop_oldest()
        self._due = time.monotonic() + RETRY if self._log.segments else 0.0

    def _append(self, data: bytes, why: StationError, fresh: bool = False) -> None:
        fresh = fresh or not self._log.segments or self._log.segments[-1].size > SEGMENT
        with explained(f"{why}; nor to the spool {self._log.folder}"):
            self._log.append(self._run, [Frame(self._following, time.time_ns(), False, data)], b"", fresh)
        self._following += 1

    def _flushes(self, segment: Segment) -> Iterator[Flush]:
        expected, together = segment.first, Flush()
        for frame in self._log.read(segment, 0):
            if frame.number != expected:
                log.error("%s is damaged, and %d flushes are lost", segment.path, frame.number - expected)
            expected = frame.number + 1
            try:
                together.extend(Flush.from_bytes(frame.data))
            except (ValueError, KeyError, TypeError):
                (kept := segment.path.with_suffix(f".{frame.number}.bad")).write_bytes(frame.data)
                log.error("%s has a flush that cannot be read; it is kept as %s", segment.path, kept.name)
            if sum(size for _, size, _ in together.batches) > AT_ONCE:
                yield together
                together = Flush()
        yield together

    def _offer(self, store: Store, flush: Flush) -> Flush | None:
        """Returns the samples that it refuses. Raises `StationError` if it takes nothing at all."""
        try:
            store.append(flush)
        except StationError:
            store.append(replace(flush, batches=[]))
        else:
            return None
        refused, end = Flush(), time.monotonic() + LONGEST_SORTING
        for batch in flush.batches:
            try:
                if refused.batches and time.monotonic() > end:
                    raise StationError(self.refusal)
                store.append(Flush([batch]))
            except StationError as error:
                self.refusal = str(error)
                refused.batches.append(batch)
        return refused if refused.batches else None
