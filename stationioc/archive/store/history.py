"""One PV's history, in pieces of bounded size, whatever the store."""

import json
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import pyarrow as pa

from stationioc.archive.store import samples, summaries
from stationioc.archive.store.grids import Binning, Calendar, EvenGrid, ListedGrid
from stationioc.archive.store.samples import column
from stationioc.epics import Status
from stationioc.records.batch import PvMetadata
from stationioc.times import DAY, EARLIEST, LATEST, SECOND


class History(ABC):
    def __init__(self, pv: str, cursor: str | None, alive: str | None) -> None:
        """Both as JSON: the cursor of the journal that it comes from, and if it is live, when its archiver wrote."""
        self.pv = pv
        self.windows: list[tuple[int, int]] | None = None  # if it was chosen by a meaning: when it had that
        feed = json.loads(cursor or "null") or {}
        # Gaps that backfill may yet close, and so are not among the samples.
        self._holes = samples.to_table([samples.gap(pv, at, Status.COMM) for at in feed.get("holes", ())])
        self._known_until: int = json.loads(alive or "null") or feed.get("until") or LATEST

    @abstractmethod
    def _samples(self, first: int, last: int, backwards: bool = False) -> Iterator[pa.Table]:
        """Each table is in order of time, even where they come backwards."""

    @abstractmethod
    def _summaries(self, period: int, first: int, last: int, backwards: bool = False) -> Iterator[pa.Table]:
        """Summaries of this period or of one that divides it: stored ones where they are whole, else made now."""

    @abstractmethod
    def periods(self) -> list[int]:
        """Those, in seconds, for which it has summaries in any month."""

    @abstractmethod
    def _versions(self) -> list[tuple[int, str]]:
        """Of its metadata, as JSON, oldest first."""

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

    def inside(self, first: int, last: int) -> Iterator[pa.Table]:
        """As `samples`, without the row from before."""
        return self._samples(first, last)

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
        for first in (
            max(before - DAY, EARLIEST),
            EARLIEST,
        ):  # the day before mostly has it, and spares reading a month
            for found in self._summaries(period, first, before - 1, backwards=True):
                return float(column(found, "held")[-1])
        return None

    def metadata(self) -> list[PvMetadata]:
        versions = groupby(self._versions(), lambda version: version[1])
        return [PvMetadata(since=next(alike)[0]) | json.loads(text) for text, alike in versions]

    def latest_metadata(self) -> PvMetadata:
        return (self.metadata() or [{}])[-1]

    def summaries(self, period: int, first: int, last: int) -> pa.Table:
        """Of this period, or of one that divides it."""
        return pa.concat_tables([summaries.SCHEMA.empty_table(), *self._summaries(period, first, last)])

    def all_bins(self, period: Binning, start: int | None, end: int | None) -> pa.Table:
        return pa.concat_tables([summaries.BINS.empty_table(), *self.bins(period, start, end)])

    def bins(self, period: Binning, start: int | None, end: int | None) -> Iterator[pa.Table]:
        """The whole bins that overlap the range; by default from the first sample's to the last's."""
        if isinstance(period, Calendar):
            return self._calendar_bins(period, start, end)
        end = self._default_end(period, start) if end is None else end
        first = (EARLIEST if start is None else start) // period * period
        until = max(-(-end // period) * period, first + period)
        held = self.held(period, first)
        found = self._summaries(period, first, until - 1)
        return summaries.to_bins(self.pv, found, EvenGrid(period), held, first, until, self._horizon())

    def _horizon(self) -> int:
        return min(time.time_ns(), self._known_until)

    def _default_end(self, period: int, start: int | None) -> int:
        sampled = (column(t, "time")[column(t, "samples") > 0] for t in self._summaries(period, EARLIEST, LATEST, True))
        end = next((int(times[-1]) + 1 for times in sampled if len(times)), EARLIEST)
        return end if start is None or start < end else time.time_ns()

    def _calendar_bins(self, calendar: Calendar, start: int | None, end: int | None) -> Iterator[pa.Table]:
        """From the longest summaries that never straddle an edge, which in most zones are those of an hour."""
        oldest, newest = (next(self._summaries(DAY, EARLIEST, LATEST, backwards), None) for backwards in (False, True))
        if oldest is None or newest is None:
            return
        # Cut to the history, as zones had offsets of odd seconds in times long before it.
        begin, latest = int(column(oldest, "begin")[0]), int(column(newest, "end")[-1])
        first = begin if start is None else max(start, begin)
        if end is None:
            near = calendar.edges(max(latest - 400 * DAY, begin), latest)
            end = self._default_end(int(np.gcd.reduce(near, initial=DAY)), start)
        last = min(max(end - 1, EARLIEST if start is None else start), max(latest, self._horizon()))
        edges = calendar.edges(first, max(first, last))
        if last >= edges[0]:
            period, first, until = int(np.gcd.reduce(edges, initial=DAY)), int(edges[0]), int(edges[-1])
            held, found = self.held(period, first), self._summaries(period, first, until - 1)
            yield from summaries.to_bins(self.pv, found, ListedGrid(edges), held, first, until, self._horizon())


class View(ABC):
    """A store, opened for one query."""

    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def knows(self, pv: str) -> bool: ...

    @abstractmethod
    def histories(self, pvs: Sequence[str]) -> list[History]: ...

    @abstractmethod
    def alarmed(self, first: int, last: int) -> dict[str, int]:
        """The PVs that may have a sample in alarm within the range, with about the time of the last."""
