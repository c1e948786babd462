"""A history in the appliance's bins, which are counted from 1970: a sample picked from each, or its statistics."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stationioc.archive.appliance.protocol import Event
from stationioc.archive.query.medians import counted_values, medians
from stationioc.archive.store import summaries
from stationioc.archive.store.grids import EvenGrid
from stationioc.archive.store.history import History
from stationioc.archive.store.samples import column, is_sample
from stationioc.epics import Severity
from stationioc.layout.values import Array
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
    measure: float = math.nan  # only from `with_measure`

    @property
    def is_outage(self) -> bool:
        return not self.samples and math.isnan(self.mean)

    @property
    def variance(self) -> float:
        return self.std * self.std

    @property
    def popvariance(self) -> float:
        return self.variance * (1 - 1 / max(self.samples, 1))

    @property
    def jitter(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.divide(self.std, self.mean))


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


def flyers(read: Callable[[], Iterable[Event]], period: int, deviations: float, outside: bool) -> Iterator[Event]:
    """The samples that are further than so many standard deviations from the mean of their bin, or the others.

    They are read twice, so that no bin need be held.
    """
    spreads = ((number, *_spread(inside)) for number, inside in groupby(read(), lambda event: event.time // period))
    number, mean, std = -math.inf, math.nan, math.nan
    for event in read():
        while number < event.time // period:
            number, mean, std = next(spreads, (math.inf, math.nan, math.nan))
        if event.value is None:
            yield event
        elif isinstance(event.value, int | float) and number == event.time // period:
            distance, cutoff = abs(event.value - mean), deviations * std
            if distance > cutoff if outside else distance <= cutoff:
                yield event


def _spread(events: Iterable[Event]) -> tuple[float, float]:
    """The mean and the standard deviation, by Welford's method."""
    count, mean, squares = 0, 0.0, 0.0
    for event in events:
        if isinstance(value := event.value, int | float) and not math.isnan(value):
            count, step = count + 1, value - mean
            mean += step / count
            squares += step * (value - mean)
    return mean, math.sqrt(abs(squares) / max(count - 1, 1))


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


# Takes the starts and ends of some bins, and their statistics. Gives a number for each, and which have lost samples.
Measure = Callable[[History, Array, Array, dict[str, Array]], tuple[Array, Array]]


def with_measure(measure: Measure, history: History, period: int, first: int, last: int) -> Iterator[BinStatistics]:
    """`statistics`, and one that needs the samples. A bin that has lost some of them lacks it, and is INVALID."""
    rows = statistics(history, period, first, last)
    while some := list(islice(rows, summaries.MAX_BINS)):
        known = dict(zip(BinStatistics._fields, map(np.array, zip(*some, strict=True)), strict=True))
        starts = known["time"] - period // 2
        found, lost = measure(history, np.maximum(starts, first), np.minimum(starts + period, last + 1), known)
        for row, value, is_lost in zip(some, found.tolist(), lost.tolist(), strict=True):
            yield row._replace(measure=value, severity=int(Severity.INVALID) if is_lost else row.severity)


def _median(history: History, starts: Array, ends: Array, known: dict[str, Array]) -> tuple[Array, Array]:
    found = medians(history, starts, ends, known["samples"], known["min"], known["max"])
    return found, np.isnan(found)


def _shape(order: int, history: History, starts: Array, ends: Array, known: dict[str, Array]) -> tuple[Array, Array]:
    """The unbiased skewness (order 3) or excess kurtosis (4). NaN for fewer samples than that, or if all are equal."""
    wanted = np.flatnonzero((known["samples"] >= order) & (known["min"] < known["max"]))
    found, lost, sums = np.full(len(starts), np.nan), np.zeros(len(starts), bool), np.zeros((5, len(wanted)))
    with np.errstate(all="ignore"):
        for values, bins in counted_values(history, starts[wanted], ends[wanted]) if len(wanted) else ():
            scaled = (values - known["mean"][wanted[bins]]) / known["std"][wanted[bins]]
            sums += [np.bincount(bins, scaled**power, len(wanted)) for power in range(5)]
        # About the mean of what was read, as the newest bin may have grown since its summary was made.
        n, shift = sums[0], -sums[1] / sums[0]
        squares, powers = (sum(math.comb(k, j) * sums[j] * shift ** (k - j) for j in range(k + 1)) for k in (2, order))
        moment = powers / (squares / (n - 1)) ** (order / 2) * n / ((n - 1) * (n - 2))
        found[wanted] = moment if order == 3 else (moment * (n + 1) - 3 * (n - 1) ** 2 / (n - 2)) / (n - 3)
    lost[wanted] = n < known["samples"][wanted]
    return np.where(lost, np.nan, found), lost


FROM_SAMPLES: dict[str, Measure] = {"median": _median, "skewness": partial(_shape, 3), "kurtosis": partial(_shape, 4)}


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
