"""Checking a store, and copying one, while its archiver runs."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from uuid import uuid4

import pyarrow as pa

from stationioc.archive.store.flush import explained, unpack
from stationioc.archive.store.folder import catalogue
from stationioc.archive.store.folder.catalogue import get_state, set_state
from stationioc.archive.store.folder.shelf import NotMounted, Shelf, StoredFile, digest
from stationioc.archive.store.folder.upkeep import copy_verified
from stationioc.disk import finish, lock_folder, unfinished
from stationioc.errors import StationError, reason

ATTEMPTS = 20


def faults_of(folder: Path) -> Iterator[str]:
    with explained(f"cannot read the archive {folder}"), closing(catalogue.connect(folder, write=False)) as db:
        path = folder / catalogue.NAME
        yield from (f"{path}: {line}" for (line,) in db.execute("PRAGMA integrity_check") if line != "ok")
        for number, data in db.execute("SELECT id, data FROM batch"):
            try:
                unpack(data).validate(full=True)
            except (pa.ArrowException, OSError) as error:
                yield f"{path}: batch {number} is damaged: {reason(error)}"
        shelf = Shelf(folder, db)
        yield from dict.fromkeys(filter(None, (_fault(shelf, entry) for entry in shelf.entries())))
        found = {file for series in ("raw", "summaries") for file in folder.glob(f"{series}/**/*.parquet")}
        known = {folder / name for (name,) in db.execute("SELECT path FROM file UNION SELECT path FROM litter")}
        yield from (f"{file}: not in the catalogue" for file in sorted(found - known, key=str) if file.exists())


def _fault(shelf: Shelf, entry: StoredFile) -> str | None:
    try:
        path = shelf.locate(entry.path, entry.cold)
        return None if digest(path) == entry.sha256 else f"{path}: damaged; its checksum has changed"
    except NotMounted as error:
        return str(error)
    except OSError as error:
        return f"{path}: {reason(error)}" if shelf.entries("path = ?", entry.path) else None  # else just replaced


def back_up(folder: Path, target: Path) -> int:
    """Make the target a store of its own with all that this one has now, cold files too. Returns files copied."""
    copied = 0
    with explained(f"cannot back up {folder} to {target}"), closing(catalogue.connect(folder, write=False)) as db:
        identity = get_state(db, "id")
        if target.resolve().is_relative_to(folder.resolve()):
            raise StationError(f"{target} is inside the store")
        earlier = _earlier_backup(target, identity)
        with lock_folder(target, "the backup"):
            path = target / catalogue.NAME
            for _ in range(ATTEMPTS):
                unfinished(path).unlink(missing_ok=True)
                with closing(sqlite3.connect(unfinished(path), isolation_level=None)) as copy:
                    db.backup(copy)
                    copy.execute("PRAGMA journal_mode = DELETE")
                    try:
                        copied += _copy_files(Shelf(folder, copy), target, earlier)
                    except FileNotFoundError:
                        continue  # compaction has replaced one since the snapshot
                    kept = {entry.path for entry in Shelf(target, copy).entries()}
                    copy.execute("DELETE FROM litter")
                    for key, value in (("id", uuid4().hex), ("backup_of", identity), ("cold", None)):
                        set_state(copy, key, value)
                finish(path)
                for stale in earlier - kept:
                    (target / stale).unlink(missing_ok=True)
                return copied
    raise StationError(f"a file of {folder} is missing; run stationioc verify")


def _earlier_backup(target: Path, identity: str) -> set[str]:
    if not (target / catalogue.NAME).exists():
        if any(path.name not in ("lock", "raw", "summaries") and path.name[0] != "." for path in target.glob("*")):
            raise StationError(f"{target} is not empty, and not a backup of this store")
        return set()
    with closing(catalogue.connect(target, write=False)) as db:
        if get_state(db, "backup_of") != identity:
            raise StationError(f"{target} is another archive, not a backup of this one")
        return {entry.path for entry in Shelf(target, db).entries()}


def _copy_files(source: Shelf, target: Path, present: set[str]) -> int:
    copied = 0
    for entry in source.entries():
        path = entry.path
        if entry.cold:
            path = entry.volume.path(entry.id).replace(".parquet", f"+{entry.sha256[:8]}.parquet")
        if not (target / path).exists() or digest(target / path) != entry.sha256:
            copy_verified(source.locate(entry.path, entry.cold), target / path, entry.sha256)
            copied += 1
        present.add(path)
        source.db.execute("UPDATE file SET path = ?, cold = 0 WHERE id = ?", (path, entry.id))
    return copied
