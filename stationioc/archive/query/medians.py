"""Exact medians of bins. No summary can give one, so they are made from the samples, in bounded memory."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from stationioc.archive.store.history import History
from stationioc.archive.store.samples import column, is_sample, valid_values
from stationioc.errors import StationError
from stationioc.layout.values import Array

MOST_VALUES = 2**22  # held at once
PASSES = 12  # over a bin that has more; five are enough, unless samples are added to it meanwhile
_BUCKETS = 2**16
_SIGN = np.uint64(2**63)


def medians(history: History, starts: Array, ends: Array, counts: Array, low: Array, high: Array) -> Array:
    """For bins in order, with their counts, minima and maxima. NaN where some of a bin's samples are gone."""
    found = np.where(low == high, low, np.nan)
    wanted = np.flatnonzero(low < high)
    totals, at = np.cumsum(counts[wanted]), 0
    while at < len(wanted):
        until = int(np.searchsorted(totals, totals[at] - counts[wanted[at]] + MOST_VALUES // 2, "right"))
        lot = wanted[at : max(until, at + 1)]
        middles = _sorted_middles(history, starts[lot], ends[lot]) if until > at else None
        middles = middles or [_narrowed_middle(history, starts[index], ends[index]) for index in lot]
        sizes, lower, upper = np.array(middles).T
        with np.errstate(all="ignore"):
            mean = np.where(np.isinf(lower + upper), lower / 2 + upper / 2, (lower + upper) / 2)
        found[lot] = np.where(sizes < counts[lot], np.nan, mean)
        at += len(lot)
    return found


_Middle = tuple[int, float, float]  # how many values there are, and the two in the middle, which may be the same one


def counted_values(history: History, starts: Array, ends: Array) -> Iterator[tuple[Array, Array]]:
    """Those that `count` counts, a piece at a time, with the index of each one's bin."""
    for table in history.inside(int(starts[0]), int(ends[-1]) - 1):
        times, values = column(table, "time"), valid_values(table)
        bins = np.searchsorted(starts, times, "right") - 1
        counted = is_sample(table) & ~np.isnan(values) & (times < ends[bins])
        yield values[counted], bins[counted]


def _sorted_middles(history: History, starts: Array, ends: Array) -> list[_Middle] | None:
    """None if the bins have grown too large since they were counted."""
    held, size, sizes = np.empty(MOST_VALUES), 0, np.zeros(len(starts), np.int64)
    for values, bins in counted_values(history, starts, ends):
        if size + len(values) > len(held):
            return None
        held[size : size + len(values)] = values
        size += len(values)
        sizes += np.bincount(bins, minlength=len(starts))
    middles = []
    for first, end in pairwise([0, *np.cumsum(sizes).tolist()]):
        held[first:end].sort()
        lower, upper = (held[(first + end - 1) // 2], held[(first + end) // 2]) if end > first else (np.nan, np.nan)
        middles.append((end - first, lower, upper))
    return middles


def _narrowed_middle(history: History, start: int, end: int) -> _Middle:
    """Each pass counts the values of a range in buckets, and the bucket with the lower middle is the next range.

    A pass relies on no count of an earlier one, as the bin may be growing.
    """
    first, width, held = 0, 2**64, np.empty(MOST_VALUES)
    for _ in range(PASSES):
        total = below = size = 0
        step, buckets, above = max(width // _BUCKETS, 1), np.zeros(_BUCKETS, np.int64), np.inf
        for values, _bins in counted_values(history, np.array([start]), np.array([end])):
            keys = _keys(values)
            under, over = keys < np.uint64(first), keys > np.uint64(first + width - 1)
            inside = values[within := ~under & ~over]
            numbers = (keys[within] - np.uint64(first)) // np.uint64(step)
            buckets += np.bincount(numbers.astype(np.int64), minlength=_BUCKETS)
            held[size : size + len(inside)] = inside[: max(len(held) - size, 0)]
            total, below, size = total + len(values), below + int(under.sum()), size + len(inside)
            above = min(above, values[over].min(initial=np.inf))
        lower, upper = (total - 1) // 2 - below, total // 2 - below
        if not total:
            return 0, np.nan, np.nan
        if not 0 <= lower < size:
            first, width = 0, 2**64
        elif size <= len(held) or width == 1:  # in a range of one, all are the same
            held[:size].sort()
            return total, held[lower % len(held)], held[upper % len(held)] if upper < size else above
        else:
            first, width = first + step * int(np.searchsorted(np.cumsum(buckets), lower, "right")), step
    raise StationError(f"the samples of {history.pv} keep changing under its median; ask again when the import is over")


def _keys(values: Array) -> Array:
    """Unsigned integers in the same order."""
    bits = values.view(np.uint64)
    return np.where(bits & _SIGN, ~bits, bits | _SIGN)
