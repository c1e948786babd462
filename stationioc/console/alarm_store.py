"""What a console keeps of alarms, in an SQLite file: acknowledgements, and the changes that IOCs have told of."""

import asyncio
import json
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, TypeVar

from stationioc.cells import Json
from stationioc.errors import StationError, check_format, reason

FORMAT = 1
NAME = "alarms.sqlite"
OF_ONE_PV, CHANGES, NOTES = 1000, 200_000, 100_000  # rows that are kept
AT_ONCE = 2000  # rows of each table in one answer
MAX_WAITING = 500

T = TypeVar("T")

# Times are Unix nanoseconds.
_TABLES = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS change (pv TEXT NOT NULL, time INTEGER NOT NULL, json TEXT NOT NULL);
CREATE INDEX IF NOT EXISTS change_pv ON change (pv, time);
CREATE INDEX IF NOT EXISTS change_time ON change (time);
-- Acknowledgements, and counts of changes that were lost.
CREATE TABLE IF NOT EXISTS note (pv TEXT NOT NULL, time INTEGER NOT NULL, json TEXT NOT NULL);
CREATE INDEX IF NOT EXISTS note_time ON note (time);
-- The alarms that are active, each with who has acknowledged it, and at what severity.
CREATE TABLE IF NOT EXISTS standing (
    pv TEXT PRIMARY KEY, ioc TEXT NOT NULL, since INTEGER NOT NULL, user TEXT, accepted INTEGER NOT NULL
);
-- How far each process's changes have been fetched.
CREATE TABLE IF NOT EXISTS cursor (ioc TEXT PRIMARY KEY, cursor TEXT NOT NULL);
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Standing(NamedTuple):
    ioc: str
    since: int
    user: str | None = None
    accepted: int = 0


class Update(NamedTuple):
    standing: Mapping[str, Standing | None]  # None for an alarm that has ended
    changes: Sequence[Json] = ()
    notes: Sequence[Json] = ()
    cursors: Mapping[str, str] | None = None


class AlarmStore:
    """All but opening is done in a thread of its own. Its methods raise `StationError`."""

    def __init__(self, folder: Path) -> None:
        """A file that cannot be used is left as it is. `trouble` then says why, and all is kept in memory."""
        self.trouble, self._path = "", folder / NAME
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._open(self._path)
        except (OSError, sqlite3.Error, StationError) as error:
            self.trouble = f"the alarm history will not outlast a restart: {self._explained(error)}"
            self._open(":memory:")
        self._thread, self._waiting = ThreadPoolExecutor(1, "alarm history"), 0

    def _open(self, path: Path | str) -> None:
        with ExitStack() as on_failure:
            db = sqlite3.connect(path, check_same_thread=False)
            on_failure.callback(db.close)
            if found := db.execute("PRAGMA user_version").fetchone()[0]:
                check_format(path, found, FORMAT)
            else:
                db.executescript(_TABLES)
            self.standing = {pv: Standing(*rest) for pv, *rest in db.execute("SELECT * FROM standing")}
            self.cursors: dict[str, str] = dict(db.execute("SELECT * FROM cursor"))
            on_failure.pop_all()
        self._db = db

    def _explained(self, error: Exception) -> str:
        return str(error) if isinstance(error, StationError) else f"cannot use {self._path}: {reason(error)}"

    async def _run(self, work: Callable[[], T]) -> T:
        if self._waiting >= MAX_WAITING:
            raise StationError(f"{MAX_WAITING} requests are waiting for {self._path}")
        self._waiting += 1
        try:
            return await asyncio.wrap_future(self._thread.submit(work))
        except sqlite3.Error as error:
            raise StationError(self._explained(error)) from None
        finally:
            self._waiting -= 1

    async def close(self) -> None:
        await self._run(self._db.close)
        self._thread.shutdown(wait=False)

    async def write(self, update: Update) -> None:
        await self._run(lambda: self._write(update))

    def _write(self, update: Update) -> None:
        with self._db as db:
            for table, rows in (("change", update.changes), ("note", update.notes)):
                values = [(row["pv"], row["time"], json.dumps(row)) for row in rows]
                db.executemany(f"INSERT INTO {table} VALUES (?, ?, ?)", values)
            # A PV that chatters pushes out its own past, and not that of the others.
            oldest = f"SELECT rowid FROM change WHERE pv = ? ORDER BY time DESC LIMIT -1 OFFSET {OF_ONE_PV}"
            db.executemany(f"DELETE FROM change WHERE rowid IN ({oldest})", {(row["pv"],) for row in update.changes})
            for table, kept in (("change", CHANGES), ("note", NOTES)):
                if (excess := db.execute(f"SELECT count(*) FROM {table}").fetchone()[0] - kept) > 0:
                    db.execute(f"DELETE FROM {table} WHERE rowid IN (SELECT rowid FROM {table} LIMIT {excess})")
            for pv, standing in update.standing.items():
                if standing:
                    db.execute("REPLACE INTO standing VALUES (?, ?, ?, ?, ?)", (pv, *standing))
                else:
                    db.execute("DELETE FROM standing WHERE pv = ?", (pv,))
            db.executemany("REPLACE INTO cursor VALUES (?, ?)", (update.cursors or {}).items())

    async def read(self, pattern: str, first: int, last: int) -> tuple[list[Json], list[Json]]:
        """The newest changes and notes of the PVs whose names, in lower case, fit a glob.

        Each PV's changes include the one before them, which says what state they started from.
        """
        return await self._run(lambda: self._read(pattern, first, last))

    def _read(self, pattern: str, first: int, last: int) -> tuple[list[Json], list[Json]]:
        chosen = "time BETWEEN ? AND ? AND lower(pv) GLOB ?"

        def newest(table: str) -> list[Json]:
            query = f"SELECT json FROM {table} WHERE {chosen} ORDER BY time DESC, rowid DESC LIMIT ?"
            return [json.loads(text) for (text,) in self._db.execute(query, (first, last, pattern, AT_ONCE))]

        changes = newest("change")
        earliest = {change["pv"]: change["time"] for change in changes}
        for pv, time in earliest.items():
            query = "SELECT json FROM change WHERE pv = ? AND time < ? ORDER BY time DESC, rowid DESC LIMIT 1"
            changes += [json.loads(text) for (text,) in self._db.execute(query, (pv, time))]
        return changes[::-1], newest("note")
