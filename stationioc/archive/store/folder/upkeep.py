"""What happens to files as they age: moving to the cold folder, and deletion."""

import os
import shutil
from collections.abc import Callable
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stationioc.archive.model import Group
from stationioc.archive.store.folder.catalogue import get_state, set_state, transaction
from stationioc.archive.store.folder.shelf import Shelf, StoredFile, digest
from stationioc.archive.store.folder.sparse import SparseDays
from stationioc.archive.store.interface import cutoff
from stationioc.archive.store.samples import RAW, column, extents, month_of
from stationioc.disk import finish, sync, unfinished
from stationioc.errors import StationError
from stationioc.times import EARLIEST, format_time


class Upkeep:
    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self._expired: dict[tuple[str, int], tuple[int, list[StoredFile]]] = {}

    def run(self, name: str, group: Group, carry_on: Callable[[], bool]) -> None:
        cutoffs = {age: cutoff(age) for age in (group.retention, group.summary_retention, group.online) if age}
        sparse = SparseDays(self._shelf)
        leaving = sparse.listed("grp = ? AND start < ?", name, max(cutoffs.values(), default=EARLIEST))
        for _, days in groupby(leaving, lambda day: int(month_of(day.start))):
            if not carry_on():
                return
            sparse.fill_in(list(days))
        for (period,) in self._shelf.db.execute("SELECT DISTINCT period FROM file WHERE grp = ?", (name,)).fetchall():
            if (age := group.summary_retention if period else group.retention) is not None:
                self._expire(name, period, cutoffs[age], carry_on)
        if group.online is not None:
            before = cutoffs[group.online]
            for entry in self._shelf.entries("grp = ? AND period = ? AND first < ? AND NOT cold", name, RAW, before):
                if carry_on():
                    self._chill(entry, before)

    def _expire(self, group: str, period: int, before: int, carry_on: Callable[[], bool]) -> None:
        """Each PV keeps its last row before the cut-off, as that is still its value at the cut-off."""
        condition = ("grp = ? AND period = ? AND first < ?", group, period, before)
        old = self._shelf.entries(*condition)
        if self._expired.get((group, period)) == (before, old):
            return
        newest: dict[str, int] = {}
        for entry in old:
            if not carry_on():
                return
            table = self._shelf.read(entry)
            for pv, _, last in extents(table.filter(column(table, "time") < before)):
                newest[pv] = max(last, newest.get(pv, last))
        names, times = pa.array(list(newest), pa.string()), np.array([*newest.values(), before])

        def kept(table: pa.Table) -> pa.Table:
            owner = pc.index_in(table["pv"], names).fill_null(-1).to_numpy()
            return table.filter(column(table, "time") >= times[owner])

        for entry in old:
            if not carry_on():
                return
            self._rewrite(entry, kept)
        self._expired[group, period] = (before, self._shelf.entries(*condition))

    def erase(self, pv: str) -> None:
        """Delete a PV's samples and summaries for good. The log must have been compacted."""
        db = self._shelf.db
        for entry in self._shelf.entries("grp IN (SELECT grp FROM member WHERE pv = ?)", pv):
            self._rewrite(entry, lambda table: table.filter(pc.not_equal(table["pv"], pv)))
        with transaction(db):
            for table, key in (("member", "pv"), ("metadata", "pv"), ("pv", "name")):
                db.execute(f"DELETE FROM {table} WHERE {key} = ?", (pv,))

    def _rewrite(self, entry: StoredFile, kept: Callable[[pa.Table], pa.Table]) -> None:
        if len(table := kept(self._shelf.read(entry))) < entry.rows:
            self._shelf.replace([self._write(entry, table, entry)] if len(table) else [], [entry])

    def _write(self, source: StoredFile, table: pa.Table, instead_of: StoredFile | None) -> StoredFile:
        entry = self._shelf.write(source.volume, table, instead_of)
        if not self._shelf.read(entry)["time"].equals(table["time"]):  # reading checks each page's checksum
            raise StationError(f"{entry.path} does not read back as it was written")
        return entry

    def _chill(self, entry: StoredFile, before: int) -> None:
        shelf = self._shelf
        self._claim_cold_folder()
        if entry.last >= before:
            table = shelf.read(entry)
            is_old = column(table, "time") < before
            halves = self._write(entry, table.filter(is_old), entry), self._write(entry, table.filter(~is_old), None)
            shelf.replace(halves, [entry])
            entry = halves[0]
        dates = f"{format_time(entry.first)[:10]}_{format_time(entry.last)[:10]}"
        _, path = shelf.reserve(lambda number: f"{entry.group}/{entry.group}_{dates}_{number:09}.parquet", cold=True)
        copy_verified(shelf.locate(entry.path, cold=False), shelf.locate(path, cold=True), entry.sha256)
        shelf.replace([entry._replace(path=path, cold=True)], [entry])

    def _claim_cold_folder(self) -> None:
        """Only before the first file goes there: afterwards, a missing marker means a disk that is not mounted."""
        marker = self._shelf.marker()
        if not marker.exists() and not self._shelf.entries("cold"):
            marker.parent.mkdir(parents=True, exist_ok=True)
            marker.write_text(f"The cold folder of the archive {self._shelf.folder.absolute()}\n")
            sync(marker.parent)
        self._shelf.locate("", cold=True)

    def use_cold_folder(self, folder: Path | None) -> None:
        if folder and get_state(self._shelf.db, "cold") != str(folder.absolute()):
            with transaction(self._shelf.db):
                set_state(self._shelf.db, "cold", str(folder.absolute()))


def copy_verified(source: Path, target: Path, sha256: str) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, unfinished(target))
    with unfinished(target).open("rb") as file:  # so that it is read back from the disk, not from memory
        os.fsync(file.fileno())
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    if digest(unfinished(target)) != sha256:
        unfinished(target).unlink()
        raise StationError(f"the copy of {source} in {target.parent} does not have its checksum; the original is kept")
    finish(target)
    sync(target.parent.parent)
