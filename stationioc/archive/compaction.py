"""Moving batches from the log into Parquet files, and bringing the summaries up to date with them.

It can be cut short anywhere and run again: samples that files already hold are left out.
"""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa

from stationioc.archive import files, samples, summaries
from stationioc.archive.catalogue import transaction, unpack
from stationioc.archive.files import RAW, Part
from stationioc.archive.samples import column
from stationioc.disk import unfinished
from stationioc.times import SECOND

# Sizes are bytes in memory, where a number takes about 100.
AT_ONCE = 64 * 2**20
LARGEST_FILE = 192 * 2**20
SMALL_FILE = 4 * 2**20
HOUR = 3600 * SECOND


class Compactor:
    def __init__(self, folder: Path, db: sqlite3.Connection, periods: Sequence[int]) -> None:
        self._folder = folder
        self._db = db
        self._periods = sorted(set(periods))

    def run(self, carry_on: Callable[[], bool]) -> None:
        """Compact what the log holds now, or until told to stop."""
        db = self._db
        self.sweep()
        batches = db.execute("SELECT grp, id, size FROM batch ORDER BY grp, id").fetchall()
        for group, entries in groupby(batches, lambda batch: batch[0]):
            _, ids, sizes = zip(*entries, strict=True)
            for _, lot in groupby(zip(np.cumsum(sizes) // AT_ONCE, ids, strict=True), lambda entry: entry[0]):
                keys = [(number,) for _, number in lot]
                tables = [unpack(db.execute("SELECT data FROM batch WHERE id = ?", key).fetchone()[0]) for key in keys]
                if not self.add(group, pa.concat_tables(tables), carry_on):
                    return
                with transaction(db):
                    db.executemany("DELETE FROM batch WHERE id = ?", keys)
        db.executescript("PRAGMA incremental_vacuum")

    def add(self, group: str, table: pa.Table, carry_on: Callable[[], bool] = lambda: True) -> bool:
        """Put samples into files, a month to a transaction. Returns whether it got to the end."""
        table = samples.tidy([table])
        months = files.month_of(column(table, "time"))
        for month in np.unique(months).tolist():
            if not carry_on():
                return False
            self._add_month(group, month, table.filter(months == month))
        return True

    def _add_month(self, group: str, month: int, table: pa.Table) -> None:
        db = self._db
        # A month keeps the periods it began with, so that its summaries are always complete.
        known = db.execute("SELECT periods FROM month WHERE grp = ? AND start = ?", (group, month)).fetchone()
        periods = json.loads(known[0]) if known else self._periods
        new: dict[Part, list[pa.Table]] = defaultdict(list)
        for lot in self._lots(Part.at(group, RAW, month), table):
            for period, rows in self._update(group, month, periods, lot).items():
                new[Part.at(group, period, month)].append(rows)
        written = [self._write(part, part.tidy(tables)) for part, tables in new.items()]
        with transaction(db):
            for entry, replaced in written:
                db.execute("INSERT INTO file VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", entry)
                db.execute("DELETE FROM litter WHERE id = ?", entry[:1])
                db.executemany("INSERT INTO litter SELECT id, path FROM file WHERE id = ?", replaced)
                db.executemany("DELETE FROM file WHERE id = ?", replaced)
            db.execute("INSERT OR IGNORE INTO month VALUES (?, ?, ?)", (group, month, json.dumps(periods)))
            db.executemany(
                "INSERT INTO member VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE"
                " SET first = min(first, excluded.first), last = max(last, excluded.last)",
                [(pv, group, first, last) for pv, first, last in _extents(table)],
            )
        self.sweep()

    def _lots(self, part: Part, table: pa.Table) -> Iterator[pa.Table]:
        """Split a month's samples by PV, so that the stored rows which each lot needs beside it fit in memory."""
        codes, times = samples.pv_codes(table), column(table, "time")
        hours = times[np.flatnonzero(np.diff(codes, prepend=-1))][codes] // HOUR
        for hour in np.unique(hours).tolist():
            span = int(times[hours == hour].min()), int(times[hours == hour].max())
            (stored,) = self._db.execute(f"SELECT total(size) {files.OVERLAPPING}", (*part, *span)).fetchone()
            lots = codes * int(1 + stored // (2 * LARGEST_FILE)) // (codes[-1] + 1)
            for lot in np.unique(lots[hours == hour]).tolist():
                yield table.filter((hours == hour) & (lots == lot))

    def _update(self, group: str, month: int, periods: list[int], table: pa.Table) -> dict[int, pa.Table]:
        """The samples that are new, and by period the summaries that they change."""
        pvs, times = table["pv"].unique().to_pylist(), column(table, "time")

        def stored(period: int, span: int) -> list[pa.Table]:
            first, last = int(times.min()) // span * span, int(times.max()) // span * span + span - 1
            return files.load(self._folder, self._db, Part.at(group, period, month), pvs, first, last)

        both = pa.concat_tables([*stored(RAW, 1), table])
        kept = samples.distinct(both)
        new = {RAW: both.take(kept[kept >= len(both) - len(table)])}
        if not len(new[RAW]):
            return {}
        for period in periods:
            source = max(other for other in new if other == RAW or period % other == 0)
            rows = Part.at(group, source, month).tidy([*stored(source, period * SECOND), new[source]])
            new[period] = (summaries.from_summaries if source else summaries.from_samples)(rows, period * SECOND)
        return new

    def _write(self, part: Part, table: pa.Table) -> tuple[tuple[object, ...], list[tuple[int]]]:
        """Write rows together with the part's newest files, as long as those are not much larger."""
        db, size = self._db, table.nbytes
        tables, replaced = [table], []
        query = "SELECT id, path, size FROM file WHERE grp = ? AND period = ? AND part = ? ORDER BY id DESC"
        for number, path, other in db.execute(query, part).fetchall():
            if other > max(2 * size, SMALL_FILE) or size + other > LARGEST_FILE:
                break
            tables.insert(0, files.read_whole(self._folder / path))
            replaced.append((number,))
            size += other
        table = part.tidy(tables) if replaced else table
        with transaction(db):
            number = db.execute("INSERT INTO litter (path) VALUES ('')").lastrowid or 0
            db.execute("UPDATE litter SET path = ? WHERE id = ?", (part.path(number), number))
        files.write(self._folder / part.path(number), table)
        times = column(table, "time")
        return (
            number,
            part.path(number),
            *part,
            int(times.min()),
            int(times.max()),
            len(table),
            table.nbytes,
        ), replaced

    def sweep(self) -> None:
        litter = self._db.execute("SELECT id, path FROM litter").fetchall()
        for _, path in litter:
            (self._folder / path).unlink(missing_ok=True)
            unfinished(self._folder / path).unlink(missing_ok=True)
        if litter:
            with transaction(self._db):
                self._db.executemany("DELETE FROM litter WHERE id = ? AND path = ?", litter)


def _extents(table: pa.Table) -> Iterator[tuple[str, int, int]]:
    """Each PV with its first and last time, from a sorted table."""
    times = column(table, "time")
    starts = np.flatnonzero(np.diff(samples.pv_codes(table), prepend=-1))
    ends = np.append(starts[1:], len(times)) - 1
    return zip(table["pv"].take(starts).to_pylist(), times[starts].tolist(), times[ends].tolist(), strict=True)
