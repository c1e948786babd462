"""One PV's history, a few days at a time, from the files and the log together."""

import json
import math
import sqlite3
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stationioc.archive import files, samples, summaries
from stationioc.archive.files import RAW, Part
from stationioc.archive.samples import column
from stationioc.times import DAY, EARLIEST, LATEST, SECOND

ROWS_AT_ONCE = 500_000  # of a whole group, unless one day has more


class _Stretch(NamedTuple):
    """Days of one month, cut to the range that was asked for."""

    first: int
    last: int
    groups: dict[str, list[int]]  # those with files for the PV, and their summary periods
    logged: bool


class History:
    def __init__(self, folder: Path, db: sqlite3.Connection, pv: str, logged: pa.Table) -> None:
        """`logged` must have been read first: what compaction moves meanwhile is then seen twice, not missed."""
        self._folder = folder
        self._db = db
        self._pv = pv
        self._logged = logged
        self._logged_days = set((np.unique(column(logged, "time") // DAY) * DAY).tolist())

    def _stretches(self, first: int, last: int, backwards: bool) -> Iterator[_Stretch]:
        months: dict[int, dict[str, list[int]]] = defaultdict(dict)
        months.update({month: {} for month in files.month_of(list(self._logged_days)).tolist()})
        for month, group, periods, since in self._db.execute(
            "SELECT start, grp, periods, first FROM member JOIN month USING (grp) WHERE pv = ? AND start <= last",
            (self._pv,),
        ).fetchall():
            if month >= files.month_of(since):
                months[month][group] = json.loads(periods)
        for month in sorted(months, reverse=backwards):
            days = range(max(month, first // DAY * DAY), min(int(files.month_of(month, 1)), last + 1), DAY)
            runs = [(logged, list(run)) for logged, run in groupby(days, self._logged_days.__contains__)]
            for logged, run in reversed(runs) if backwards else runs:
                if logged or months[month]:
                    yield _Stretch(max(first, run[0]), min(last, run[-1] + DAY - 1), months[month], logged)

    def _load(self, part: Part, first: int, last: int) -> list[pa.Table]:
        return files.load(self._folder, self._db, part, [self._pv], first, last)

    def _raw(self, stretch: _Stretch, backwards: bool) -> Iterator[pa.Table]:
        parts = [Part.at(group, RAW, stretch.first) for group in stretch.groups]
        query = f"SELECT total(rows) {files.OVERLAPPING}"
        rows = sum(self._db.execute(query, (*part, *stretch[:2])).fetchone()[0] for part in parts)
        days = stretch.last // DAY - stretch.first // DAY + 1
        step = max(1, int(days * ROWS_AT_ONCE / max(rows, ROWS_AT_ONCE))) * DAY
        starts = range(stretch.first // DAY * DAY, stretch.last + 1, step)
        for start in reversed(starts) if backwards else starts:
            first, last = max(start, stretch.first), min(start + step - 1, stretch.last)
            tables = [table for part in parts for table in self._load(part, first, last)]
            if len(table := samples.tidy([*tables, files.select(self._logged, [self._pv], first, last)])):
                yield table

    def _samples(self, first: int, last: int, backwards: bool = False) -> Iterator[pa.Table]:
        for stretch in self._stretches(first, last, backwards):
            yield from self._raw(stretch, backwards)

    def samples(self, start: int | None, end: int | None) -> Iterator[pa.Table]:
        """From `start` to `end`, both included, after the row that was in force at `start`."""
        tables = self._samples(EARLIEST if start is None else start, LATEST if end is None else end)
        first = next(tables, None)
        if start is not None and (first is None or column(first, "time")[0] > start):
            for table in self._samples(EARLIEST, start - 1, backwards=True):
                yield table[-1:]
                break
        if first is not None:
            yield first
            yield from tables

    def _summaries(self, period: int, first: int, last: int, backwards: bool = False) -> Iterator[pa.Table]:
        """Summaries of this period or of one that divides it: stored ones where they are whole, else made now."""

        def stored_in(stretch: _Stretch) -> Part | None:
            if len(stretch.groups) != 1 or stretch.logged:
                return None
            ((group, periods),) = stretch.groups.items()
            fitting = [stored for stored in periods if period % (stored * SECOND) == 0]
            return Part.at(group, max(fitting), stretch.first) if fitting else None

        for part, stretches in groupby(self._stretches(first, last, backwards), stored_in):
            if part is None:
                for stretch in stretches:
                    yield from (summaries.from_samples(table, period) for table in self._raw(stretch, backwards))
            else:
                ends = [end for stretch in stretches for end in stretch[:2]]
                if len(table := part.tidy(self._load(part, min(ends), max(ends)))):
                    yield table

    def bins(self, period: int, start: int | None, end: int | None) -> Iterator[pa.Table]:
        """The whole bins that overlap the range; by default from the first sample's to the last's."""
        if end is None:
            sampled = (
                column(t, "time")[column(t, "samples") > 0] for t in self._summaries(period, EARLIEST, LATEST, True)
            )
            end = next((int(times[-1]) + 1 for times in sampled if len(times)), EARLIEST)
            end = end if start is None or start < end else time.time_ns()
        first = (EARLIEST if start is None else start) // period * period
        until = max(-(-end // period) * period, first + period)
        before = next(self._summaries(period, EARLIEST, first - 1, backwards=True), None)
        held = None if before is None else float(column(before, "held")[-1])
        found = self._summaries(period, first, until - 1)
        return summaries.to_bins(self._pv, found, period, held, first, until, self._horizon())

    def _horizon(self) -> int:
        """A live value is known to have held only until the archiver last wrote."""
        query = "SELECT value FROM state, pv WHERE key = 'alive' AND name = ? AND live"
        return int(min(time.time_ns(), *self._db.execute(query, (self._pv,)).fetchone() or (math.inf,)))
