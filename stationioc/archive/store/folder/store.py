"""Writing to a folder store."""

import fcntl
import json
import os
import sqlite3
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from stationioc.archive.model import Group
from stationioc.archive.store.flush import Flush, explained
from stationioc.archive.store.folder import catalogue
from stationioc.archive.store.folder.catalogue import get_state, set_state, transaction
from stationioc.archive.store.folder.compaction import Compactor
from stationioc.archive.store.folder.shelf import Shelf
from stationioc.archive.store.folder.upkeep import Upkeep
from stationioc.archive.store.interface import Known, Store, await_turn
from stationioc.disk import lock_folder
from stationioc.errors import StationError

_ITEMS = ", ".join(f"json_extract(value, '$[{index}]')" for index in range(3))


class FolderStore(Store):
    def __init__(self, folder: Path, guest: bool = False) -> None:
        self.folder = folder
        self._guest = guest
        self._appending = threading.Lock()
        with self.writing(), ExitStack() as stack:
            lock = None if guest and _is_shared(folder) else stack.enter_context(lock_folder(folder, "the store"))
            if not (folder / catalogue.NAME).exists() and any((folder / "raw").glob("*/*.parquet")):
                raise StationError(f"the store {folder} has samples but no {catalogue.NAME}; restore that file")
            self._db = stack.enter_context(closing(catalogue.connect(folder, write=True)))
            self._second = stack.enter_context(closing(catalogue.connect(folder, write=True)))
            self.compactor = Compactor(Shelf(folder, self._second))
            self.upkeep = Upkeep(Shelf(folder, self._second))
            self._live = {name for (name,) in self._db.execute("SELECT name FROM pv WHERE live")}
            self.identity = get_state(self._db, "id")
            with transaction(self._db):
                set_state(self._db, "backup_of", None)  # once written to, it must not be overwritten as a backup
            if guest and lock:
                lock.close()
            self._resources = stack.pop_all()

    def writing(self) -> AbstractContextManager[None]:
        return explained(f"cannot write to the store {self.folder}")

    def close(self) -> None:
        self._second.close()
        # Out of WAL mode, the store can be read where it cannot be written. A reader at work prevents the change.
        with suppress(sqlite3.Error):
            self._db.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = DELETE")
        self._resources.close()

    def state(self, key: str) -> Any:
        with self._appending, self.writing():
            return json.loads(get_state(self._db, key) or "null")

    def catalogue(self) -> dict[str, Known]:
        with self._appending, self.writing():
            found = self._db.execute("SELECT name, grp, feed, live, gap FROM pv")
            return {name: Known(group, feed, bool(live), gap) for name, group, feed, live, gap in found}

    def append(self, flush: Flush) -> None:
        """One transaction, on disk when this returns."""
        db = self._db
        with self._appending, self.writing():
            lost = {pv: at for pv, at in flush.gaps.items() if at is not None}
            found = flush.gaps.keys() - lost.keys() - self._live
            with transaction(db):
                # Rows go as JSON: `executemany` waits for the GIL after each, which busy clients' threads hold.
                db.execute(
                    f"INSERT INTO pv (name, grp, feed) SELECT {_ITEMS} FROM json_each(?) WHERE true"
                    " ON CONFLICT DO UPDATE SET grp = excluded.grp, feed = excluded.feed"
                    " WHERE NOT ? OR (excluded.feed IS NOT NULL AND NOT live)",
                    (json.dumps([(pv, group, flush.feeds.get(pv)) for pv, group in flush.groups.items()]), self._guest),
                )
                db.executemany("INSERT INTO batch (grp, size, data) VALUES (?, ?, ?)", flush.batches)
                db.execute(
                    "UPDATE pv SET live = 0, gap = value FROM json_each(?) WHERE name = key", (json.dumps(lost),)
                )
                db.execute(
                    "UPDATE pv SET live = 1 WHERE name IN (SELECT value FROM json_each(?))", (json.dumps([*found]),)
                )
                # One that seems to repeat the last may yet follow a third: in this flush, or later from a journal.
                versions = Counter(pv for pv, _, _ in flush.metadata)
                described = [
                    (pv, since, json.dumps(values, sort_keys=True), versions[pv] > 1)
                    for pv, since, values in flush.metadata
                ]
                db.execute(
                    "WITH new (name, at, text, several) AS"
                    f" (SELECT {_ITEMS}, json_extract(value, '$[3]') FROM json_each(?))"
                    " INSERT OR REPLACE INTO metadata SELECT name, at, text FROM new"
                    " WHERE several OR (SELECT feed FROM pv WHERE name = new.name) IS NOT NULL OR text IS NOT"
                    " (SELECT json FROM metadata WHERE pv = new.name AND since <= at ORDER BY since DESC LIMIT 1)",
                    (json.dumps(described),),
                )
                for key, value in flush.state.items():
                    set_state(db, key, json.dumps(value))
            self._live |= found
            self._live -= lost.keys()

    def backlog(self) -> int:
        with self._appending, explained(f"cannot read the store {self.folder}"):
            return int(self._db.execute("SELECT total(size) FROM batch").fetchone()[0])

    def compact(self, periods: Mapping[str, Sequence[float]], carry_on: Callable[[], bool] = lambda: True) -> None:
        with explained(f"cannot compact the store {self.folder}"), self._turn(carry_on) as ours:
            if ours:
                self.compactor.run(periods, carry_on)

    def age(self, name: str, group: Group, cold: Path | None, carry_on: Callable[[], bool]) -> None:
        with self.writing(), self._turn(carry_on) as ours:
            if ours:
                self.upkeep.use_cold_folder(cold)
                self.upkeep.run(name, group, carry_on)

    def erase(self, pv: str) -> None:
        with self.writing(), self._turn(lambda: True):
            self.upkeep.erase(pv)

    @contextmanager
    def _turn(self, carry_on: Callable[[], bool]) -> Iterator[bool]:
        """At changing files. The lock is on the folder itself, and ends with its process."""

        def take() -> bool:
            with suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return True
            return False

        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            yield await_turn(take, carry_on, 0.02, self.folder)
        finally:
            os.close(descriptor)


def _is_shared(folder: Path) -> bool:
    """Whether a guest may join whoever has the lock: not an archiver of format 1, nor a backup that is being made."""
    if not (folder / catalogue.NAME).exists():
        if not folder.exists():
            folder.mkdir(parents=True, exist_ok=True)
        return folder.is_dir()
    with closing(sqlite3.connect(folder / catalogue.NAME, timeout=catalogue.BUSY_TIMEOUT)) as db:
        version = catalogue.format_of(db)
        return version == 0 or (version == catalogue.FORMAT and not get_state(db, "backup_of"))
