"""Where flushes wait, on another disk, while the store cannot be written."""

import logging
import time
from pathlib import Path

from stationioc.archive.catalogue import explained
from stationioc.archive.flush import Flush
from stationioc.archive.intake import AT_ONCE
from stationioc.archive.store import Store
from stationioc.batchlog import BatchLog, Frame, new_run
from stationioc.disk import lock_folder
from stationioc.errors import StationError

SEGMENT = 2**20

log = logging.getLogger(__name__)


class Spool:
    def __init__(self, folder: Path, max_size: int) -> None:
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
        data, segments = flush.to_bytes(), self._log.segments
        if self.size + len(data) > self._max_size:
            raise StationError(f"{why}; and the spool is full")
        with explained(f"{why}; nor to the spool {self._log.folder}"):
            frame = Frame(self._following, time.time_ns(), False, data)
            self._log.append(self._run, [frame], b"", fresh=not segments or segments[-1].size > SEGMENT)
        self._following += 1

    def drain(self, store: Store) -> None:
        """A flush that is appended twice is stored once, like any repeated sample."""
        for segment in self._log.segments:
            with explained(f"cannot read the spool {self._log.folder}"):
                expected, together = segment.first, Flush()
                for frame in self._log.read(segment, 0):
                    if frame.number != expected:
                        log.error("%s is damaged, and %d flushes are lost", segment.path, frame.number - expected)
                    together.extend(Flush.from_bytes(frame.data))
                    expected = frame.number + 1
                    if sum(size for _, size, _ in together.batches) > AT_ONCE:
                        store.append(together)
                        together = Flush()
                store.append(together)
                self._log.drop_oldest()
