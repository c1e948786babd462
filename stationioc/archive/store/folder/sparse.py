"""Days on which a group has so few samples that its shortest summaries would outweigh them.

Those summaries are not stored, but made from the samples when they are read. They are filled in, for good, when the
day grows dense or large, and before its samples are deleted or leave for the cold folder.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stationioc.archive.store import samples, summaries
from stationioc.archive.store.folder.catalogue import format_of, transaction
from stationioc.archive.store.folder.files import Volume
from stationioc.archive.store.folder.shelf import Shelf
from stationioc.archive.store.samples import RAW, column
from stationioc.times import DAY, EARLIEST, HOUR, LATEST, SECOND

DENSE = 20  # samples to a summary, which on disk is about as large as ten
LARGEST_DAY = 128 * 2**20  # bytes in memory


class SparseDay(NamedTuple):
    """A row of the catalogue's `sparse` table."""

    group: str
    period: int
    start: int
    rows: int = 0
    summaries: int = 0
    size: int = 0


class SparseDays:
    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf

    def listed(self, condition: str = "1", *arguments: object) -> list[SparseDay]:
        if format_of(self._shelf.db) == 1:
            return []
        query = f"SELECT * FROM sparse WHERE {condition} ORDER BY grp, period, start"
        return [SparseDay(*row) for row in self._shelf.db.execute(query, arguments)]

    def load(self, part: Volume, pvs: Sequence[str], first: int, last: int) -> list[pa.Table]:
        """As the shelf's, with the summaries that are not stored.

        Stored ones are read last, and so win: a day may be filled in and lose its samples meanwhile.
        """
        days = self.listed("grp = ? AND period = ? AND start > ? AND start <= ?", *part[:2], first - DAY, last)
        made = [table for _, table in self.made(days, pvs, first, last)]
        return [*made, *self._shelf.load(part, pvs, first, last)]

    def made(
        self, days: Sequence[SparseDay], pvs: Sequence[str] | None = None, first: int = EARLIEST, last: int = LATEST
    ) -> Iterator[tuple[SparseDay, pa.Table]]:
        """The summaries of these days, a few days at a time, each table with the first of its days."""
        for day, until in _runs(days):
            period = day.period * SECOND
            span = max(day.start, -(-first // period) * period), min(until, (last // period + 1) * period) - 1
            found = samples.tidy(self._shelf.load(Volume.at(day.group, RAW, day.start), pvs, *span))
            if len(found):
                yield day, summaries.from_samples(found, period)

    def admit(self, group: str, period: int, table: pa.Table) -> list[SparseDay]:
        """The days that are sparse with these sorted samples added, for `note`. Others of theirs are filled in."""
        if period * SECOND >= HOUR:
            return []
        bins = column(table, "time") // (period * SECOND)
        opens = np.append(True, (np.diff(bins) != 0) | (np.diff(samples.pv_codes(table)) != 0))
        numbers = bins // (DAY // (period * SECOND))
        earliest, found = int(numbers.min()), []
        counts, opened = np.bincount(numbers - earliest), np.bincount(numbers[opens] - earliest)
        for index in np.flatnonzero(counts).tolist():
            start, rows = (earliest + index) * DAY, int(counts[index])
            known = self.listed("grp = ? AND start = ?", group, start)
            begun = "grp = ? AND (period = ? OR cold) AND last >= ? AND first < ?"
            if not known and self._shelf.entries(begun, group, period, start, start + DAY):
                continue
            day = known[0] if known else SparseDay(group, period, start)
            day = day._replace(
                rows=day.rows + rows,
                summaries=day.summaries + int(opened[index]),
                size=day.size + table.nbytes * rows // len(table),
            )
            if day.rows < DENSE * day.summaries and day.size <= LARGEST_DAY:
                found.append(day)
            else:
                self.fill_in(known)
        return found

    def note(self, days: Sequence[SparseDay]) -> None:
        """Inside the transaction that adds their samples."""
        self._shelf.db.executemany("INSERT OR REPLACE INTO sparse VALUES (?, ?, ?, ?, ?, ?)", days)

    def fill_in(self, days: Sequence[SparseDay]) -> None:
        if not days:
            return
        shelf = self._shelf
        written = [shelf.write(Volume.at(day.group, day.period, day.start), table) for day, table in self.made(days)]
        with transaction(shelf.db):
            shelf.commit(written, [])
            shelf.db.executemany("DELETE FROM sparse WHERE grp = ? AND start = ?", [(d.group, d.start) for d in days])


def _runs(days: Sequence[SparseDay]) -> list[tuple[SparseDay, int]]:
    """Days in a row, in one month, that fit in memory together: the first, and the end of the last."""
    runs: list[tuple[SparseDay, int]] = []
    size = 0
    for day in days:
        follows = runs and (runs[-1][0].group, runs[-1][1]) == (day.group, day.start)
        if follows and day.start != samples.month_of(day.start) and size + day.size <= LARGEST_DAY:
            runs[-1], size = (runs[-1][0], day.start + DAY), size + day.size
        else:
            runs.append((day, day.start + DAY))
            size = day.size
    return runs
