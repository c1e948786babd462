"""The store's SQLite file: the catalogue, and the log of recent batches."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stationioc.errors import StationError, check_format

FORMAT = 2
APPLICATION_ID = 0x53494F41  # "SIOA"
NAME = "catalogue.sqlite"
BUSY_TIMEOUT = 10.0

# Times are Unix nanoseconds. A period is in seconds, and 0 stands for raw samples.
_TABLES = """
CREATE TABLE pv (
    name TEXT PRIMARY KEY,
    grp TEXT NOT NULL,                -- the group that it is in, or was in last
    live INTEGER NOT NULL DEFAULT 0,  -- its last row is a sample, from an archiver that had not stopped
    gap INTEGER,                      -- otherwise the time of its last gap, if it has had one
    feed TEXT                         -- the prefix of the IOC whose journal it comes from
) WITHOUT ROWID;
CREATE TABLE metadata (pv TEXT, since INTEGER, json TEXT NOT NULL, PRIMARY KEY (pv, since)) WITHOUT ROWID;
CREATE TABLE member (  -- the groups in whose files a PV has rows
    pv TEXT, grp TEXT, first INTEGER NOT NULL, last INTEGER NOT NULL, PRIMARY KEY (pv, grp)
) WITHOUT ROWID;
CREATE TABLE month (  -- each month that a group has files for, with the periods of its summaries as a JSON list
    grp TEXT, start INTEGER, periods TEXT NOT NULL, PRIMARY KEY (grp, start)
) WITHOUT ROWID;
CREATE TABLE file (
    id INTEGER PRIMARY KEY, path TEXT NOT NULL,
    cold INTEGER NOT NULL,  -- its path is in the cold folder
    grp TEXT NOT NULL, period INTEGER NOT NULL,
    part TEXT NOT NULL,  -- the month or year that it belongs to
    first INTEGER NOT NULL, last INTEGER NOT NULL, rows INTEGER NOT NULL,
    size INTEGER NOT NULL,  -- bytes in memory
    sha256 TEXT NOT NULL
);
CREATE INDEX file_part ON file (grp, period, part);
CREATE TABLE litter (  -- files that are being written, or have been replaced; no others are ever deleted
    id INTEGER PRIMARY KEY AUTOINCREMENT, path TEXT NOT NULL, cold INTEGER NOT NULL
);
CREATE TABLE batch (  -- samples that are not yet in files, as Arrow IPC streams
    id INTEGER PRIMARY KEY AUTOINCREMENT, grp TEXT NOT NULL, size INTEGER NOT NULL, data BLOB NOT NULL
);
CREATE TABLE state (key TEXT PRIMARY KEY, value) WITHOUT ROWID;
INSERT INTO state VALUES ('id', lower(hex(randomblob(16))));
"""
# All that format 2 adds.
_SPARSE = """TABLE sparse (  -- days whose summaries of this period are not stored, but made from the samples
    grp TEXT, period INTEGER NOT NULL, start INTEGER,
    rows INTEGER NOT NULL, summaries INTEGER NOT NULL, size INTEGER NOT NULL,  -- roughly; size is bytes in memory
    PRIMARY KEY (grp, start)
) WITHOUT ROWID"""


def connect(folder: Path, *, write: bool) -> sqlite3.Connection:
    """To write, a catalogue of format 1 is made one of format 2, so no archiver of that format may have it open."""
    if not write and not (folder / NAME).is_file():
        raise StationError(
            f"{folder} is not an archive: " + (f"it has no {NAME}" if folder.is_dir() else "no such folder")
        )
    path = folder / NAME
    address = f"{path.resolve().as_uri()}?mode={'rwc' if write else 'ro'}"
    db = sqlite3.connect(address, uri=True, timeout=BUSY_TIMEOUT, isolation_level=None, check_same_thread=False)
    try:
        if write and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
            _create(db)
        if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise StationError(f"{path} is not the catalogue of an archive")
        if format_of(db) != 1:
            check_format(path, format_of(db), FORMAT)
        elif write:
            db.executescript(f"BEGIN IMMEDIATE; CREATE {_SPARSE}; PRAGMA user_version = {FORMAT}; COMMIT;")
        if write:
            _use_wal(db)
            db.executescript(f"PRAGMA synchronous = FULL; PRAGMA journal_size_limit = {2**24}")
    except BaseException:
        db.close()
        raise
    return db


def _create(db: sqlite3.Connection) -> None:
    marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT};"
    try:
        db.executescript(
            f"PRAGMA auto_vacuum = INCREMENTAL; BEGIN IMMEDIATE; {_TABLES} CREATE {_SPARSE}; {marks} COMMIT;"
        )
    except sqlite3.OperationalError:
        db.rollback()
        if not format_of(db):  # otherwise another process has just made it
            raise


def _use_wal(db: sqlite3.Connection) -> None:
    """Of two processes that ask at once, SQLite refuses one without waiting."""
    deadline = time.monotonic() + BUSY_TIMEOUT
    while True:
        try:
            db.executescript("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
        time.sleep(0.02)


def format_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


@contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    try:
        yield
        db.execute("COMMIT")
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")


def get_state(db: sqlite3.Connection, key: str) -> Any:
    return (db.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone() or (None,))[0]


def set_state(db: sqlite3.Connection, key: str, value: object) -> None:
    db.execute("INSERT OR REPLACE INTO state VALUES (?, ?)", (key, value))
