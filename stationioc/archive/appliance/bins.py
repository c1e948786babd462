"""A history in the appliance's bins, which are counted from 1970: a sample picked from each, or its statistics."""

import math
import time
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stationioc.archive.appliance.protocol import Event
from stationioc.archive.query.medians import medians
from stationioc.archive.store import summaries
from stationioc.archive.store.grids import EvenGrid
from stationioc.archive.store.history import History
from stationioc.archive.store.samples import column, is_sample
from stationioc.epics import Severity
from stationioc.times import SECOND


class BinStatistics(NamedTuple):
    time: int  # of its middle
    mean: float
    std: float  # of a sample, with n - 1
    min: float
    max: float
    samples: int
    last: float
    severity: int
    median: float = math.nan  # only from `with_medians`

    @property
    def is_outage(self) -> bool:
        return not self.samples and math.isnan(self.mean)

    @property
    def variance(self) -> float:
        return self.std * self.std


def picked(raw: Iterable[Event], period: int, newest: bool) -> Iterator[Event]:
    """The first or newest sample of each bin, and after it the gap that the bin ends in, if it does."""
    for _, inside in groupby(raw, lambda event: event.time // period):
        chosen = gap = None
        for event in inside:
            gap = event if event.value is None else None
            if not gap and (newest or not chosen):
                chosen = event
        yield from filter(None, (chosen, gap))


def filled(picks: Iterable[Event], period: int, first: int, last: int) -> Iterator[Event]:
    """An event for each bin of the window, up to the present. One from before goes in the bin before the window's."""
    middle = period // SECOND // 2 * SECOND  # the appliance rounds it down here, though not for statistics
    held: Event | None = None
    following = first // period - 1

    def copies(until: int) -> Iterator[Event]:
        if held:
            yield from (held._replace(time=number * period + middle) for number in range(following, until))

    for event in picks:
        number = max(event.time // period, first // period - 1)
        yield from copies(number)
        held = event._replace(fields=())
        if number >= following:
            yield held._replace(time=number * period + middle)
        following = number + 1
    yield from copies(min(last, time.time_ns()) // period + 1)


def statistics(history: History, period: int, first: int, last: int) -> Iterator[BinStatistics]:
    """Of the samples from `first` to `last`, after the value from before as the one sample of the bin before."""
    start = first // period * period
    cut = first > start and _has_samples(history, period, first, min(last, start + period - 1))
    held = _held(history, period, first) if cut else history.held(period, start)
    if held is not None and not math.isnan(held):
        yield BinStatistics(start - period // 2, held, 0.0, held, held, 1, held, 0)
    severity = 0
    for whole in _rows(history.bins(period, first, last + 1), period):
        begin, rows = whole.time - period // 2, [whole]
        if begin < first or begin + period - 1 > last:
            inside = max(first, begin), min(last, begin + period - 1)
            rows = list(_from_samples(history, period, *inside)) if _has_samples(history, period, *inside) else rows
        for row in rows:
            severity = row.severity if row.samples or row.is_outage else severity
            yield row if row.severity == severity else row._replace(severity=severity)


def with_medians(history: History, period: int, first: int, last: int) -> Iterator[BinStatistics]:
    """`statistics`, where a bin that has lost some of its samples has no median, and is INVALID."""
    rows = statistics(history, period, first, last)
    while some := list(islice(rows, summaries.MAX_BINS)):
        middles, *known = (np.array([getattr(row, key) for row in some]) for key in ("time", "samples", "min", "max"))
        starts = middles - period // 2
        found = medians(history, np.maximum(starts, first), np.minimum(starts + period, last + 1), *known)
        for row, median in zip(some, found.tolist(), strict=True):
            yield row._replace(median=median, severity=int(Severity.INVALID) if math.isnan(median) else row.severity)


def _has_samples(history: History, period: int, first: int, last: int) -> bool:
    """Whether a part of one bin can be had from its samples. Past their retention, only the whole bin is known."""
    if next(history.samples(first, (first // period + 1) * period - 1), None) is None:
        return False
    return sum(int(is_sample(table).sum()) for table in history.inside(first, last)) >= history.count(first, last)


def _held(history: History, period: int, before: int) -> float | None:
    tables = list(history.samples(before - 1, before - 1))
    return float(column(summaries.from_samples(tables[-1], period), "held")[-1]) if tables else None


def _from_samples(history: History, period: int, first: int, last: int) -> Iterator[BinStatistics]:
    start = first // period * period
    parts = (summaries.from_samples(table, period) for table in history.inside(first, last))
    held = _held(history, period, first)
    return _rows(summaries.to_bins(history.pv, parts, EvenGrid(period), held, start, start + period, last + 1), period)


def _rows(tables: Iterable[pa.Table], period: int) -> Iterator[BinStatistics]:
    names = ("time", "mean", "std", "min", "max", "count", "last", "severity")
    for table in tables:
        start, mean, std, low, high, count, *others = (column(table, name) for name in names)
        with np.errstate(all="ignore"):
            unbiased = np.where(count > 1, std * np.sqrt(count / (count - 1)), std)
        columns = (start + period // 2, mean, unbiased, low, high, count, *others)
        yield from map(BinStatistics, *(each.tolist() for each in columns))
