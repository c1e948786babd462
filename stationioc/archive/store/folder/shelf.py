"""The files that the catalogue lists, online or in the cold folder: finding, adding and replacing them."""

import hashlib
import sqlite3
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from stationioc.archive.store.flush import explained
from stationioc.archive.store.folder import files
from stationioc.archive.store.folder.catalogue import get_state, transaction
from stationioc.archive.store.folder.files import Volume
from stationioc.archive.store.samples import column
from stationioc.disk import unfinished
from stationioc.errors import StationError

ATTEMPTS = 5


class NotMounted(StationError):
    """The cold folder is not there."""


class StoredFile(NamedTuple):
    """A row of the catalogue's `file` table."""

    id: int
    path: str
    cold: bool
    group: str
    period: int
    part: str
    first: int
    last: int
    rows: int
    size: int
    sha256: str

    @property
    def volume(self) -> Volume:
        return Volume(self.group, self.period, self.part)


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Shelf:
    def __init__(self, folder: Path, db: sqlite3.Connection) -> None:
        self.folder = folder
        self.db = db
        self.recent = files.RowGroups()

    def entries(self, condition: str = "1", *arguments: object) -> list[StoredFile]:
        rows = self.db.execute(f"SELECT * FROM file WHERE {condition} ORDER BY id", arguments)
        return [StoredFile(*row) for row in rows]

    def overlapping(self, part: Volume, first: int, last: int) -> list[StoredFile]:
        return self.entries("grp = ? AND period = ? AND part = ? AND last >= ? AND first <= ?", *part, first, last)

    def marker(self) -> Path:
        """The file that shows the cold folder to be mounted, and to be this store's."""
        return Path(get_state(self.db, "cold")) / f".stationioc-{get_state(self.db, 'id')}"

    def locate(self, path: str, cold: bool) -> Path:
        if cold and not (marker := self.marker()).exists():
            raise NotMounted(f"older samples are in the cold folder {marker.parent}, which is not mounted")
        return (marker.parent if cold else self.folder) / path

    def load(self, part: Volume, pvs: Sequence[str] | None, first: int, last: int) -> list[pa.Table]:
        """These PVs' rows from `first` to `last`, a table for each file from the oldest on. `pvs` must be sorted."""
        for _ in range(ATTEMPTS):
            tables = []
            for entry in self.overlapping(part, first, last):
                with explained(f"cannot read {(path := self.locate(entry.path, entry.cold))}"):
                    try:
                        tables.append(files.read(path, pvs, first, last, self.recent))
                    except FileNotFoundError:
                        break  # it may just have been replaced
            else:
                return tables
        raise StationError(f"{path} is in the catalogue but not on disk")

    def read(self, entry: StoredFile) -> pa.Table:
        return files.read_whole(self.locate(entry.path, entry.cold))

    def reserve(self, name: Callable[[int], str], cold: bool) -> tuple[int, str]:
        """A number, and a path that counts as litter until `commit`."""
        with transaction(self.db):
            number = self.db.execute("INSERT INTO litter (path, cold) VALUES ('', ?)", (cold,)).lastrowid or 0
            self.db.execute("UPDATE litter SET path = ? WHERE id = ?", (name(number), number))
        return number, name(number)

    def write(self, part: Volume, table: pa.Table, instead_of: StoredFile | None = None) -> StoredFile:
        """With `instead_of`, the new file takes that one's place in the order of files, and its tier."""
        if instead_of:
            stem = instead_of.path.removesuffix(".parquet").partition("+")[0]
            number, path = instead_of.id, self.reserve(lambda n: f"{stem}+{n}.parquet", instead_of.cold)[1]
        else:
            number, path = self.reserve(part.path, cold=False)
        cold = bool(instead_of and instead_of.cold)
        files.write(place := self.locate(path, cold), table)
        times = column(table, "time")
        return StoredFile(
            number, path, cold, *part, int(times.min()), int(times.max()), len(table), table.nbytes, digest(place)
        )

    def commit(self, added: Sequence[StoredFile], removed: Sequence[StoredFile]) -> None:
        """Inside a transaction. `sweep` then deletes what was removed."""
        db = self.db
        db.executemany("INSERT INTO litter (path, cold) VALUES (?, ?)", [(entry.path, entry.cold) for entry in removed])
        db.executemany("DELETE FROM file WHERE id = ?", [(entry.id,) for entry in removed])
        db.executemany(f"INSERT INTO file VALUES ({', '.join('?' * len(StoredFile._fields))})", added)
        db.executemany("DELETE FROM litter WHERE path = ? AND cold = ?", [(entry.path, entry.cold) for entry in added])

    def replace(self, added: Sequence[StoredFile], removed: Sequence[StoredFile]) -> None:
        with transaction(self.db):
            self.commit(added, removed)
        self.sweep()

    def sweep(self) -> None:
        swept = []
        for number, path, cold in self.db.execute("SELECT id, path, cold FROM litter").fetchall():
            if not cold or self.marker().exists():
                self.locate(path, cold).unlink(missing_ok=True)
                unfinished(self.locate(path, cold)).unlink(missing_ok=True)
                swept.append((number,))
        if swept:
            with transaction(self.db):
                self.db.executemany("DELETE FROM litter WHERE id = ?", swept)
