"""Writing to a store. One process at a time may."""

import json
import sqlite3
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from stationioc.archive import catalogue
from stationioc.archive.catalogue import explained, pack, transaction
from stationioc.archive.compaction import Compactor
from stationioc.archive.samples import Flag, Row, to_table
from stationioc.disk import lock_folder
from stationioc.epics import Severity, Status
from stationioc.errors import StationError


def gap(pv: str, time: int, why: Status) -> Row:
    return Row(pv, time, None, None, int(Severity.INVALID), int(why), int(Flag.GAP))


class Store:
    """`append` and `compact` may run at once, in a thread each."""

    def __init__(self, folder: Path, periods: Sequence[int]) -> None:
        self.folder = folder
        with explained(f"cannot write to the store {folder}"), ExitStack() as stack:
            stack.enter_context(lock_folder(folder, "the store"))
            if not (folder / catalogue.NAME).exists() and any((folder / "raw").glob("*/*.parquet")):
                raise StationError(f"the store {folder} has samples but no {catalogue.NAME}; restore that file")
            self._db = stack.enter_context(closing(catalogue.connect(folder, write=True)))
            self._second = stack.enter_context(closing(catalogue.connect(folder, write=True)))
            self._compactor = Compactor(folder, self._second, periods)
            self._live = {name for (name,) in self._db.execute("SELECT name FROM pv WHERE live")}
            self._resources = stack.pop_all()

    def close(self) -> None:
        self._second.close()
        # Out of WAL mode, the store can be read where it cannot be written. A reader at work prevents the change.
        with suppress(sqlite3.Error):
            self._db.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = DELETE")
        self._resources.close()

    def begin(self, groups: Mapping[str, str]) -> dict[str, int | None]:
        """Register PVs with their groups, and mark where an archiver that died stopped. Returns each one's last gap."""
        db = self._db
        with explained(f"cannot write to the store {self.folder}"):
            if self._live:
                (alive,) = db.execute("SELECT value FROM state WHERE key = 'alive'").fetchone()
                before = dict(db.execute("SELECT name, grp FROM pv WHERE live").fetchall())
                self.append([gap(pv, alive + 1, Status.DISABLE) for pv in self._live], before, [])
            with transaction(db):
                db.executemany(
                    "INSERT INTO pv (name, grp) VALUES (?, ?) ON CONFLICT DO UPDATE SET grp = excluded.grp",
                    groups.items(),
                )
            return dict(db.execute("SELECT name, gap FROM pv").fetchall())

    def append(
        self,
        rows: Sequence[Row],
        groups: Mapping[str, str],
        metadata: Iterable[tuple[str, int, Mapping[str, Any]]],
        alive: int | None = None,
    ) -> None:
        """One transaction, on disk when this returns. All that arrived until `alive` has now been written."""
        by_group = defaultdict(list)
        for row in rows:
            by_group[groups[row.pv]].append(row)
        tables = {group: to_table(part) for group, part in by_group.items()}
        batches = [(group, table.nbytes, pack(table)) for group, table in tables.items()]
        last = {row.pv: row for row in rows}
        lost = {pv: row.time for pv, row in last.items() if row.type is None}
        found = last.keys() - lost.keys() - self._live
        db = self._db
        with explained(f"cannot write to the store {self.folder}"), transaction(db):
            db.executemany("INSERT INTO batch (grp, size, data) VALUES (?, ?, ?)", batches)
            db.executemany("UPDATE pv SET live = 0, gap = ? WHERE name = ?", [(at, pv) for pv, at in lost.items()])
            db.executemany("UPDATE pv SET live = 1 WHERE name = ?", [(pv,) for pv in found])
            db.executemany(
                "INSERT OR REPLACE INTO metadata SELECT ?1, ?2, ?3"
                " WHERE ?3 IS NOT (SELECT json FROM metadata WHERE pv = ?1 ORDER BY since DESC LIMIT 1)",
                [(pv, since, json.dumps(values, sort_keys=True)) for pv, since, values in metadata],
            )
            db.execute("INSERT OR REPLACE INTO state VALUES ('alive', ?)", (alive or time.time_ns(),))
        self._live = (self._live | found) - lost.keys() if found or lost else self._live

    def backlog(self) -> int:
        """What the log would take in memory, in bytes."""
        with explained(f"cannot read the store {self.folder}"):
            return int(self._second.execute("SELECT total(size) FROM batch").fetchone()[0])

    def compact(self, carry_on: Callable[[], bool] = lambda: True) -> None:
        with explained(f"cannot compact the store {self.folder}"):
            self._compactor.run(carry_on)
