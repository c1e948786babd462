"""Where flushes wait, on another disk, while the store cannot be written."""

import logging
from pathlib import Path

from stationioc.archive.catalogue import explained
from stationioc.archive.flush import Flush
from stationioc.archive.store import Store
from stationioc.batchlog import BatchLog, transaction
from stationioc.disk import lock_folder
from stationioc.errors import StationError

FORMAT = 1
APPLICATION_ID = 0x53494F53  # "SIOS"

log = logging.getLogger(__name__)


class Spool:
    def __init__(self, folder: Path, max_size: int) -> None:
        self._folder = folder
        self._max_size = max_size
        with explained(f"cannot write to the spool {folder}"):
            self._lock = lock_folder(folder, "the spool")
            self._log = BatchLog(folder / "spool.sqlite", "a spool", APPLICATION_ID, FORMAT)
            first, following = self._log.span()
            self.size = self._log.size if first < following else 0

    def close(self) -> None:
        self._log.db.close()
        self._lock.close()

    def add(self, flush: Flush, why: StationError) -> None:
        data = flush.to_bytes()
        if self.size + len(data) > self._max_size:
            raise StationError(f"{why}; and the spool is full")
        with explained(f"{why}; nor to the spool {self._folder}"):
            with transaction(self._log.db):
                self._log.append([data])
            self.size = self._log.size

    def drain(self, store: Store) -> None:
        """A flush that a crash makes it append twice is stored once, like any repeated sample."""
        while self.size:
            with explained(f"cannot read the spool {self._folder}"):
                entries = self._log.read(0, 2**62, 2**20)
                for number, data in entries:
                    if data is None:
                        log.error("batch %d of the spool is damaged, and its samples are lost", number)
                    else:
                        store.append(Flush.from_bytes(data))
                if entries:
                    self._log.drop(entries[-1].number)
                else:
                    self._log.db.executescript("PRAGMA incremental_vacuum")
                self.size = self._log.size if entries else 0
