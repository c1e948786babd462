"""Writing to a folder store. One process at a time may."""

import json
import sqlite3
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from stationioc.archive import catalogue
from stationioc.archive.catalogue import explained, get_state, set_state, transaction
from stationioc.archive.compaction import Compactor
from stationioc.archive.flush import Flush
from stationioc.archive.shelf import Shelf
from stationioc.archive.store import Known, Store
from stationioc.archive.upkeep import Upkeep
from stationioc.disk import lock_folder
from stationioc.errors import StationError
from stationioc.layout.archiver import Group


class FolderStore(Store):
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._appending = threading.Lock()
        with self.writing(), ExitStack() as stack:
            stack.enter_context(lock_folder(folder, "the store"))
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
            self._resources = stack.pop_all()

    def writing(self) -> Any:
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
                db.executemany(
                    "INSERT INTO pv (name, grp, feed) VALUES (?, ?, ?)"
                    " ON CONFLICT DO UPDATE SET grp = excluded.grp, feed = excluded.feed",
                    [(pv, group, flush.feeds.get(pv)) for pv, group in flush.groups.items()],
                )
                db.executemany("INSERT INTO batch (grp, size, data) VALUES (?, ?, ?)", flush.batches)
                db.executemany("UPDATE pv SET live = 0, gap = ? WHERE name = ?", [(at, pv) for pv, at in lost.items()])
                db.executemany("UPDATE pv SET live = 1 WHERE name = ?", [(pv,) for pv in found])
                # A journal's versions come in any order, so one that seems to repeat another may yet follow a third.
                db.executemany(
                    "INSERT OR REPLACE INTO metadata SELECT ?1, ?2, ?3"
                    " WHERE (SELECT feed FROM pv WHERE name = ?1) IS NOT NULL OR ?3 IS NOT"
                    " (SELECT json FROM metadata WHERE pv = ?1 AND since <= ?2 ORDER BY since DESC LIMIT 1)",
                    [(pv, since, json.dumps(values, sort_keys=True)) for pv, since, values in flush.metadata],
                )
                for key, value in flush.state.items():
                    set_state(db, key, json.dumps(value))
            self._live |= found
            self._live -= lost.keys()

    def backlog(self) -> int:
        with self._appending, explained(f"cannot read the store {self.folder}"):
            return int(self._db.execute("SELECT total(size) FROM batch").fetchone()[0])

    def compact(self, periods: Mapping[str, Sequence[float]], carry_on: Callable[[], bool] = lambda: True) -> None:
        with explained(f"cannot compact the store {self.folder}"):
            self.compactor.run(periods, carry_on)

    def age(self, name: str, group: Group, cold: Path | None, carry_on: Callable[[], bool]) -> None:
        with self.writing():
            self.upkeep.use_cold_folder(cold)
            self.upkeep.run(name, group, carry_on)

    def erase(self, pv: str) -> None:
        with self.writing():
            self.upkeep.erase(pv)
