"""One PV's history, in pieces of bounded size, whatever the store."""

import json
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import groupby

import pyarrow as pa

from stationioc.archive.store import samples, summaries
from stationioc.archive.store.samples import column
from stationioc.epics import Status
from stationioc.records.batch import PvMetadata
from stationioc.times import EARLIEST, LATEST, SECOND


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

    def metadata(self) -> list[PvMetadata]:
        versions = groupby(self._versions(), lambda version: version[1])
        return [PvMetadata(since=next(alike)[0]) | json.loads(text) for text, alike in versions]

    def latest_metadata(self) -> PvMetadata:
        return (self.metadata() or [{}])[-1]

    def all_bins(self, period: int, start: int | None, end: int | None) -> pa.Table:
        return pa.concat_tables([summaries.BINS.empty_table(), *self.bins(period, start, end)])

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
        return summaries.to_bins(self.pv, found, period, held, first, until, min(time.time_ns(), self._known_until))


class View(ABC):
    """A store, opened for one query."""

    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def knows(self, pv: str) -> bool: ...

    @abstractmethod
    def histories(self, pvs: Sequence[str]) -> list[History]: ...
