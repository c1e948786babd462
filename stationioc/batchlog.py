"""A log of numbered batches in one SQLite file: an archiver's spool, and a station's journal."""

import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from stationioc.errors import StationError

BUSY_TIMEOUT = 10.0


def open_database(path: Path, what: str, identity: int, version: int, tables: str | None) -> sqlite3.Connection:
    """For writing, and made if need be, when `tables` is given; else for reading only."""
    address = f"{path.resolve().as_uri()}?mode={'rwc' if tables else 'ro'}"
    db = sqlite3.connect(address, uri=True, timeout=BUSY_TIMEOUT, isolation_level=None, check_same_thread=False)
    try:
        if tables and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
            marks = f"PRAGMA application_id = {identity}; PRAGMA user_version = {version};"
            db.executescript(f"PRAGMA auto_vacuum = INCREMENTAL; BEGIN; {tables} {marks} COMMIT;")
        if db.execute("PRAGMA application_id").fetchone()[0] != identity:
            raise StationError(f"{path} is not {what}")
        if (found := db.execute("PRAGMA user_version").fetchone()[0]) != version:
            raise StationError(f"{path} has format {found} and this stationioc knows {version}; upgrade it")
        if tables:
            db.executescript(
                f"PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = {2**24}"
            )
    except BaseException:
        db.close()
        raise
    return db


@contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    try:
        yield
        db.execute("COMMIT")
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")


STATE = "CREATE TABLE state (key TEXT PRIMARY KEY, value) WITHOUT ROWID;"


def get_state(db: sqlite3.Connection, key: str) -> Any:
    return (db.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone() or (None,))[0]


def set_state(db: sqlite3.Connection, key: str, value: object) -> None:
    db.execute("INSERT OR REPLACE INTO state VALUES (?, ?)", (key, value))


class Logged(NamedTuple):
    number: int
    data: bytes | None  # None if it is damaged


class BatchLog:
    """For one thread at a time."""

    TABLES = f"CREATE TABLE batch (number INTEGER PRIMARY KEY AUTOINCREMENT, crc32 INTEGER, data BLOB); {STATE}"

    def __init__(self, path: Path, what: str, identity: int, version: int, *, write: bool = True) -> None:
        self.db = open_database(path, what, identity, version, self.TABLES if write else None)

    @property
    def size(self) -> int:
        """Bytes of the file that are in use."""
        pages, free, each = (
            self.db.execute(f"PRAGMA {n}").fetchone()[0] for n in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * each)

    def span(self) -> tuple[int, int]:
        """The number of the oldest batch, and that which the next will have."""
        following = (self.db.execute("SELECT seq + 1 FROM sqlite_sequence").fetchone() or (1,))[0]
        return self.db.execute("SELECT min(number) FROM batch").fetchone()[0] or following, following

    def append(self, batches: Sequence[bytes]) -> None:
        """Inside a transaction."""
        self.db.executemany("INSERT INTO batch (crc32, data) VALUES (?, ?)", [(zlib.crc32(b), b) for b in batches])

    def read(self, first: int, last: int, max_bytes: int) -> list[Logged]:
        """From `first` on, and at least one if there is any."""
        found, size = [], 0
        query = "SELECT number, crc32, data FROM batch WHERE number BETWEEN ? AND ? ORDER BY number"
        cursor = self.db.execute(query, (first, last))
        try:
            for number, checksum, data in cursor:
                whole = isinstance(data, bytes) and zlib.crc32(data) == checksum
                found.append(Logged(number, data if whole else None))
                size += len(data) if whole else 100
                if size >= max_bytes:
                    break
        finally:
            cursor.close()
        return found

    def drop(self, last: int) -> None:
        self.db.execute("DELETE FROM batch WHERE number <= ?", (last,))
