"""The two threads that touch the disk: one logs what has arrived, the other compacts the log and tends the files."""

import logging
import math
import queue
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path

import pyarrow as pa

from stationioc.archive.collect.intake import Intake
from stationioc.archive.collect.spool import Spool
from stationioc.archive.model import Group
from stationioc.archive.store.flush import Flush
from stationioc.archive.store.folder.compaction import AT_ONCE
from stationioc.archive.store.folder.store import FolderStore
from stationioc.archive.store.interface import Store
from stationioc.errors import StationError, reason
from stationioc.layout.names import spellings

FLUSH = 0.4
IDLE_FLUSH = 2.0  # with nothing to write, to record that values still held
COMPACT = 300.0
FIRST_COMPACTION = 5.0  # and then after twice as long each time, so that a new group soon has files for pandas
RETRY = 30.0
LAST_COMPACTION = 5.0  # at a stop; what is left stays in the log, where queries find it
LONGEST_STOP = 20.0

log = logging.getLogger(__name__)


class Writer:
    def __init__(self, store: Store, spool: Spool | None, intake: Intake) -> None:
        self.errors: dict[str, str] = {}  # "flush", "compact", or "group NAME"
        self.flush_time = 0.0
        self._store = store
        self._spool = spool
        self._intake = intake
        self._groups: Mapping[str, Group] = {}
        self._periods: Mapping[str, tuple[float, ...]] = {}
        self._cold: Path | None = None
        self._flushed = self._due = 0.0
        self._pause = self._early = math.inf
        self._flushing = threading.Lock()
        self._stopping = threading.Event()
        self._deadline = math.inf
        self._errands: queue.Queue[tuple[Callable[[], None], Future[None]] | None] = queue.Queue()
        self._flusher = threading.Thread(target=self._keep_flushing, name="flush", daemon=True)
        self._compactor = threading.Thread(target=self._keep_compacting, name="compact", daemon=True)
        pa.array([0])  # the first imports pandas, if that is installed, which among busy clients takes many seconds

    def configure(
        self, cold: Path | None, groups: Mapping[str, Group], periods: Mapping[str, tuple[float, ...]]
    ) -> None:
        if isinstance(self._store, FolderStore) and groups.keys() - self._groups.keys():
            self._pause, self._early = FIRST_COMPACTION, time.monotonic() + FIRST_COMPACTION
        self._cold, self._groups, self._periods, self._due = cold, groups, periods, 0.0
        if self._flusher.ident is None:
            self._flusher.start()
            self._compactor.start()

    def stop(self) -> None:
        """Raises `StationError` if samples could not be written."""
        self._deadline = time.monotonic() + LAST_COMPACTION
        self._stopping.set()
        self._errands.put(None)
        if self._compactor.ident is not None:
            self._compactor.join(LONGEST_STOP)
        if not self._compactor.is_alive():
            self._store.close()
            if self._spool:
                self._spool.close()
        if self._intake.waiting:
            raise StationError(
                f"{self._intake.waiting} rows were lost: {self.errors.get('flush', 'the disk is stuck')}"
            )

    def flush_now(self) -> None:
        self._try("flush", self._flush)

    def erase(self, pv: str) -> Future[None]:
        def erase() -> None:
            self._flush()
            self._store.compact(self._periods)
            for name in filter(self._store.catalogue().__contains__, spellings(pv)):
                self._store.erase(name)

        future: Future[None] = Future()
        self._errands.put((erase, future))
        return future

    def _keep_flushing(self) -> None:
        while not self._stopping.wait(FLUSH):
            if self._intake.has_news or time.monotonic() - self._flushed > IDLE_FLUSH:
                self._try("flush", self._flush)
        self._try("flush", self._flush)

    def _flush(self) -> None:
        failure, finished = None, False
        with self._flushing:
            while not finished:
                self._flushed = time.monotonic()
                with self._intake.oldest() as flush:
                    failure = self._write(flush)
                finished = "alive" in flush.state
                self.flush_time = time.monotonic() - self._flushed
        if failure:
            raise failure

    def _write(self, flush: Flush) -> StationError | None:
        """Returns why it had to go to the spool; raises that if it could not."""
        if not self._spool:
            self._store.append(flush)
            return None
        try:
            self._spool.write(self._store, flush)
        except StationError as error:
            self._spool.add(flush, error)
            return error
        return StationError(self._spool.refusal) if self._spool.refusal else None

    def _keep_compacting(self) -> None:
        while not self._stopping.is_set():
            if time.monotonic() >= self._due or ("compact" not in self.errors and self._is_ripe()):
                now = time.monotonic()
                self._due = now + COMPACT
                if now >= self._early and self._is_ripe():
                    self._pause *= 2
                    self._early = now + self._pause if self._pause < COMPACT else math.inf
                if not self._tend():
                    self._due = min(self._due, time.monotonic() + RETRY)
            with suppress(queue.Empty):
                if errand := self._errands.get(timeout=1.0):
                    try:
                        errand[1].set_result(errand[0]())
                    except Exception as error:
                        errand[1].set_exception(error)
        self._flusher.join()
        self._try("compact", partial(self._store.compact, self._periods, self._carry_on))

    def _is_ripe(self) -> bool:
        with suppress(StationError):
            return self._store.backlog() > (0 if time.monotonic() >= self._early else AT_ONCE)
        return True

    def _tend(self) -> bool:
        outcomes = [self._try("compact", partial(self._store.compact, self._periods, self._carry_on))]
        for name, group in (groups := self._groups).items():
            outcomes.append(self._try(f"group {name}", partial(self._age, name, group)))
        for key in [key for key in self.errors if key.startswith("group ") and key[6:] not in groups]:
            del self.errors[key]
        return all(outcomes)

    def _age(self, name: str, group: Group) -> None:
        self._store.age(name, group, self._cold, lambda: not self._stopping.is_set())

    def _carry_on(self) -> bool:
        return time.monotonic() < self._deadline

    def _try(self, what: str, action: Callable[[], object]) -> bool:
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
