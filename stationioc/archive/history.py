"""One PV's history, a few days at a time, from the files and the log together."""

import json
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stationioc.archive import files, samples, summaries
from stationioc.archive.files import RAW, Part
from stationioc.archive.samples import column
from stationioc.archive.shelf import Shelf
from stationioc.epics import Status
from stationioc.times import DAY, EARLIEST, LATEST, SECOND

ROWS_AT_ONCE = 500_000  # of a whole group, unless one day has more


class _Stretch(NamedTuple):
    """Days of one month, cut to the range that was asked for."""

    first: int
    last: int
    groups: dict[str, list[int]]  # those with files for the PV, and their summary periods
    logged: bool


class History:
    def __init__(self, shelf: Shelf, pv: str, logged: pa.Table) -> None:
        """`logged` must have been read first: what compaction moves meanwhile is then seen twice, not missed."""
        self.pv = pv
        self.windows: list[tuple[int, int]] | None = None  # if it was chosen by a meaning: when it had that
        self._shelf = shelf
        self._db = shelf.db
        state = self._db.execute(
            "SELECT value FROM pv, state WHERE name = ? AND key = 'feed ' || feed", (pv,)
        ).fetchone()
        self._feed = json.loads(state[0]) if state else {}
        if holes := self._feed.get("holes"):  # gaps that backfill may yet close, and so are not among the samples
            logged = samples.tidy([logged, samples.to_table([samples.gap(pv, at, Status.COMM) for at in holes])])
        self._logged = logged
        self._logged_days = set((np.unique(column(logged, "time") // DAY) * DAY).tolist())

    def _stretches(self, first: int, last: int, backwards: bool) -> Iterator[_Stretch]:
        if first > last:
            return
        months: dict[int, dict[str, list[int]]] = defaultdict(dict)
        months.update({month: {} for month in files.month_of(list(self._logged_days)).tolist()})
        for month, group, periods, since in self._db.execute(
            "SELECT start, grp, periods, first FROM member JOIN month USING (grp) WHERE pv = ? AND start <= last",
            (self.pv,),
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
        return self._shelf.load(part, [self.pv], first, last)

    def _raw(self, stretch: _Stretch, backwards: bool) -> Iterator[pa.Table]:
        parts = [Part.at(group, RAW, stretch.first) for group in stretch.groups]
        rows = sum(entry.rows for part in parts for entry in self._shelf.overlapping(part, *stretch[:2]))
        days = stretch.last // DAY - stretch.first // DAY + 1
        step = max(1, int(days * ROWS_AT_ONCE / max(rows, ROWS_AT_ONCE))) * DAY
        starts = range(stretch.first // DAY * DAY, stretch.last + 1, step)
        for start in reversed(starts) if backwards else starts:
            first, last = max(start, stretch.first), min(start + step - 1, stretch.last)
            tables = [table for part in parts for table in self._load(part, first, last)]
            if len(table := samples.tidy([*tables, files.select(self._logged, [self.pv], first, last)])):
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

        def stored_in(stretch: _Stretch) -> tuple[Part, bool] | None:
            if len(stretch.groups) != 1:
                return None
            ((group, periods),) = stretch.groups.items()
            if not (fitting := [stored for stored in periods if period % (stored * SECOND) == 0]):
                return None
            return Part.at(group, min(fitting) if stretch.logged else max(fitting), stretch.first), stretch.logged

        for source, run in groupby(self._stretches(first, last, backwards), stored_in):
            if source is None:
                for stretch in run:
                    yield from (summaries.from_samples(table, period) for table in self._raw(stretch, backwards))
                continue
            part, stretches = source[0], list(run)
            ends = [end for stretch in stretches for end in stretch[:2]]
            newer = [
                table for stretch in stretches if stretch.logged for table in self._corrections(stretch, part.period)
            ]
            if len(table := part.tidy([*self._load(part, min(ends), max(ends)), *newer])):
                yield table

    def _corrections(self, stretch: _Stretch, seconds: int) -> Iterator[pa.Table]:
        """The summaries that samples in the log will change."""
        logged, period = files.select(self._logged, [self.pv], *stretch[:2]), seconds * SECOND
        if len(logged):
            first, last = (
                column(logged, "time").min() // period * period,
                column(logged, "time").max() // period * period,
            )
            for table in self._raw(stretch._replace(first=int(first), last=int(last) + period - 1), backwards=False):
                yield summaries.touched(summaries.from_samples(table, period), logged, period)

    def periods(self) -> list[int]:
        """Those, in seconds, for which it has summaries in any month."""
        query = "SELECT DISTINCT periods FROM member JOIN month USING (grp) WHERE pv = ?"
        return sorted({period for (text,) in self._db.execute(query, (self.pv,)) for period in json.loads(text)})

    def count(self, first: int, last: int) -> int:
        """Samples from `first` to `last`: from the longest summaries that fit, and shorter ones towards the ends."""

        def between(first: int, until: int, periods: list[int]) -> int:
            if first >= until or not periods:
                return sum(int(samples.is_sample(table).sum()) for table in self._samples(first, until - 1))
            period = periods[-1] * SECOND
            start, end = -(-first // period) * period, until // period * period
            if start >= end:
                return between(first, until, periods[:-1])
            inside = sum(int(column(table, "samples").sum()) for table in self._summaries(period, start, end - 1))
            return between(first, start, periods[:-1]) + inside + between(end, until, periods[:-1])

        return between(first, last + 1, self.periods())

    def held(self, period: int, before: int) -> float | None:
        """The value in force as a bin starts: NaN if it is unknown, None before the first sample."""
        found = next(self._summaries(period, EARLIEST, before - 1, backwards=True), None)
        return None if found is None else float(column(found, "held")[-1])

    def metadata(self) -> list[dict[str, Any]]:
        query = "SELECT since, json FROM metadata WHERE pv = ? ORDER BY since"
        versions = groupby(self._db.execute(query, (self.pv,)).fetchall(), lambda version: version[1])
        return [{"since": next(alike)[0], **json.loads(text)} for text, alike in versions]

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
        held = self.held(period, first)
        found = self._summaries(period, first, until - 1)
        return summaries.to_bins(self.pv, found, period, held, first, until, self._horizon())

    def _horizon(self) -> int:
        """A live value is known to have held only until the archiver last wrote."""
        query = "SELECT value FROM state, pv WHERE key = 'alive' AND name = ? AND live"
        alive = self._db.execute(query, (self.pv,)).fetchone() or [self._feed.get("until") or LATEST]
        return min(time.time_ns(), int(alive[0]))
