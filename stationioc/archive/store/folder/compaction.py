"""Moving batches from the log into Parquet files, and bringing the summaries up to date with them.

It can be cut short anywhere and run again: samples that files already hold are left out.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import groupby

import numpy as np
import pyarrow as pa

from stationioc.archive.store import samples, summaries
from stationioc.archive.store.flush import pack, unpack
from stationioc.archive.store.folder.catalogue import transaction
from stationioc.archive.store.folder.files import Volume
from stationioc.archive.store.folder.shelf import NotMounted, Shelf, StoredFile
from stationioc.archive.store.folder.sparse import SparseDays
from stationioc.archive.store.samples import RAW, column, month_of
from stationioc.layout.values import Array
from stationioc.times import DAY, EARLIEST, HOUR, LATEST, SECOND

# Sizes are bytes in memory, where a number takes about 100.
AT_ONCE = 64 * 2**20
LARGEST_FILE = 192 * 2**20
SMALL_FILE = 4 * 2**20


class Compactor:
    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self._db = shelf.db
        self._sparse = SparseDays(shelf)

    def run(self, periods: Mapping[str, Sequence[float]], carry_on: Callable[[], bool]) -> None:
        """Compact what the log holds now, or until told to stop."""
        db = self._db
        self._shelf.sweep()
        batches = db.execute("SELECT grp, id, size FROM batch ORDER BY grp, id").fetchall()
        for group, entries in groupby(batches, lambda batch: batch[0]):
            _, ids, sizes = zip(*entries, strict=True)
            # Lots of equal size: a small one at the end would cost nearly as much as the others.
            lots = (np.cumsum(sizes) - sizes) * max(round(sum(sizes) / AT_ONCE), 1) // max(sum(sizes), 1)
            for _, lot in groupby(zip(lots, ids, strict=True), lambda entry: entry[0]):
                keys = [(number,) for _, number in lot]
                tables = [unpack(db.execute("SELECT data FROM batch WHERE id = ?", key).fetchone()[0]) for key in keys]
                left = self.add(group, pa.concat_tables(tables), periods.get(group, periods[""]), carry_on)
                with transaction(db):
                    db.executemany("DELETE FROM batch WHERE id = ?", keys)
                    # Under an old number, to stay ahead of newer batches.
                    if len(left):
                        db.execute("INSERT INTO batch VALUES (?, ?, ?, ?)", (*keys[0], group, left.nbytes, pack(left)))
                if not carry_on():
                    return
        db.executescript("PRAGMA incremental_vacuum")

    def add(self, group: str, table: pa.Table, periods: Sequence[float], carry_on: Callable[[], bool]) -> pa.Table:
        """Put samples into files, a month to a transaction.

        Returns those that it did not: because it was told to stop, or their month is in a cold folder that is away.
        """
        table = samples.tidy([table])
        times, left = column(table, "time"), np.ones(len(table), bool)
        days = np.unique(_changes(times // DAY)) * DAY
        for month in np.unique(month_of(days)).tolist():
            inside = (times >= month) & (times < month_of(month, 1))
            if carry_on():
                with suppress(NotMounted):
                    self._add_month(group, month, _where(table, inside), sorted({round(p) for p in periods}))
                    left &= ~inside
        return _where(table, left)

    def _add_month(self, group: str, month: int, table: pa.Table, periods: list[int]) -> None:
        db = self._db
        # A month keeps the periods it began with, so that its summaries are always complete.
        known = db.execute("SELECT periods FROM month WHERE grp = ? AND start = ?", (group, month)).fetchone()
        periods = json.loads(known[0]) if known else periods
        sparse = self._sparse.admit(group, periods[0], table) if periods else []
        new: dict[Volume, list[pa.Table]] = defaultdict(list)
        for lot in self._lots(Volume.at(group, RAW, month), table):
            for period, rows in self._update(group, month, periods, lot).items():
                if sparse and period == periods[0]:
                    rows = _where(rows, ~np.isin(column(rows, "time") // DAY * DAY, [day.start for day in sparse]))
                if len(rows):
                    new[Volume.at(group, period, month)].append(rows)
        written = [self._write(part, part.tidy(tables) if tables[1:] else tables[0]) for part, tables in new.items()]
        with transaction(db):
            for entry, replaced in written:
                self._shelf.commit([entry], replaced)
            self._sparse.note(sparse)
            db.execute("INSERT OR IGNORE INTO month VALUES (?, ?, ?)", (group, month, json.dumps(periods)))
            db.executemany(
                "INSERT INTO member VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE"
                " SET first = min(first, excluded.first), last = max(last, excluded.last)",
                [(pv, group, first, last) for pv, first, last in samples.extents(table)],
            )
        self._shelf.sweep()

    def _lots(self, part: Volume, table: pa.Table) -> Iterator[pa.Table]:
        """Split a month's samples by PV, so that the stored rows which each lot needs beside it fit in memory."""
        codes, times = samples.pv_codes(table), column(table, "time")
        hours = times[np.flatnonzero(np.diff(codes, prepend=-1))][codes] // HOUR
        for hour in np.unique(_changes(hours)).tolist():
            span = int(times[hours == hour].min()), int(times[hours == hour].max())
            stored = sum(entry.size for entry in self._shelf.overlapping(part, *span))
            lots = codes * int(1 + stored // (2 * LARGEST_FILE)) // (codes[-1] + 1)
            for lot in _changes(lots[hours == hour]).tolist():
                yield _where(table, (hours == hour) & (lots == lot))

    def _update(self, group: str, month: int, periods: list[int], table: pa.Table) -> dict[int, pa.Table]:
        """The samples that are new, and by period the summaries that they change."""
        pvs, times = table["pv"].unique().to_pylist(), column(table, "time")

        def stored(period: int, span: int) -> list[pa.Table]:
            first, last = int(times.min()) // span * span, int(times.max()) // span * span + span - 1
            return self._sparse.load(Volume.at(group, period, month), pvs, first, last)

        new = {RAW: table}
        if len(both := pa.concat_tables([*stored(RAW, 1), table])) > len(table):
            kept = samples.distinct(both)
            new[RAW] = samples.take(both, kept[kept >= len(both) - len(table)])
        if not len(new[RAW]):
            return {}
        for period in periods:
            source = max(other for other in new if other == RAW or period % other == 0)
            rows = Volume.at(group, source, month).tidy([*stored(source, period * SECOND), new[source]])
            made = (summaries.from_summaries if source else summaries.from_samples)(rows, period * SECOND)
            new[period] = summaries.touched(made, new[RAW], period * SECOND)
        return new

    def _write(self, part: Volume, table: pa.Table) -> tuple[StoredFile, list[StoredFile]]:
        """Write rows together with the part's newest files, as long as those are not much larger."""
        size, replaced = table.nbytes, []
        for entry in reversed(self._shelf.overlapping(part, EARLIEST, LATEST)):
            if entry.cold or entry.size > max(2 * size, SMALL_FILE) or size + entry.size > LARGEST_FILE:
                break
            replaced.append(entry)
            size += entry.size
        table = part.tidy([*map(self._shelf.read, reversed(replaced)), table]) if replaced else table
        return self._shelf.write(part, table), replaced


def _where(table: pa.Table, chosen: Array) -> pa.Table:
    return samples.take(table, np.flatnonzero(chosen))


def _changes(values: Array) -> Array:
    """Without those that repeat the one before."""
    return np.concatenate([values[:1], values[1:][values[1:] != values[:-1]]])
