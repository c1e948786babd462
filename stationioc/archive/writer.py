"""The two threads that touch the disk: one logs what has arrived, the other compacts the log."""

import logging
import math
import threading
import time
from collections.abc import Callable, Mapping

from stationioc.archive.compaction import AT_ONCE
from stationioc.archive.intake import Intake
from stationioc.archive.store import Store
from stationioc.errors import StationError, reason

FLUSH = 0.4
IDLE_FLUSH = 2.0  # with nothing to write, to record that values still held
COMPACT = 300.0
COMPACT_RETRY = 30.0
LAST_COMPACTION = 5.0  # at a stop; what is left stays in the log, where queries find it
LONGEST_STOP = 20.0

log = logging.getLogger(__name__)


class Writer:
    def __init__(self, store: Store, intake: Intake, groups: Mapping[str, str]) -> None:
        self.errors: dict[str, str] = {}
        self.flush_time = 0.0
        self._store = store
        self._intake = intake
        self._groups = groups
        self._flushed = 0.0
        self._stopping = threading.Event()
        self._deadline = math.inf
        self._flusher = threading.Thread(target=self._keep_flushing, name="flush", daemon=True)
        self._compactor = threading.Thread(target=self._keep_compacting, name="compact", daemon=True)
        self._flusher.start()
        self._compactor.start()

    def stop(self) -> None:
        """Raises `StationError` if samples could not be written."""
        self._deadline = time.monotonic() + LAST_COMPACTION
        self._stopping.set()
        self._compactor.join(LONGEST_STOP)
        if not self._compactor.is_alive():
            self._store.close()
        if self._intake.rows:
            raise StationError(
                f"{len(self._intake.rows)} rows were lost: {self.errors.get('flush', 'the disk is stuck')}"
            )

    def _keep_flushing(self) -> None:
        while not self._stopping.wait(FLUSH):
            if self._intake.rows or self._intake.metadata or time.monotonic() - self._flushed > IDLE_FLUSH:
                self._try("flush", self._flush)
        self._try("flush", self._flush)

    def _flush(self) -> None:
        alive = None
        while alive is None:
            self._flushed = time.monotonic()
            rows, metadata, alive = self._intake.oldest()
            self._store.append(rows, self._groups, metadata, alive)
            self._intake.written(rows, metadata)
            self.flush_time = time.monotonic() - self._flushed

    def _keep_compacting(self) -> None:
        due = time.monotonic()

        def compact_if_due() -> None:
            nonlocal due
            if time.monotonic() >= due or self._store.backlog() > AT_ONCE:
                self._compact()
                due = time.monotonic() + COMPACT

        while not self._stopping.wait(1.0 if self._try("compact", compact_if_due) else COMPACT_RETRY):
            pass
        self._flusher.join()
        self._try("compact", self._compact)

    def _compact(self) -> None:
        self._store.compact(lambda: time.monotonic() < self._deadline)

    def _try(self, what: str, action: Callable[[], None]) -> bool:
        try:
            action()
        except Exception as error:
            if self.errors.get(what) != reason(error):
                log.error("%s; trying again", reason(error), exc_info=not isinstance(error, StationError))
            self.errors[what] = reason(error)
            return False
        if self.errors.pop(what, None):
            log.info("the store is working again")
        return True
