"""Summaries of the samples in a period.

A stored summary says nothing of the time before its first row or after its last, only what value it leaves in
force. So it depends on its own period alone: a late sample corrects one summary, and short ones add up to long ones.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from stationioc.archive.store.grids import EvenGrid, Grid
from stationioc.archive.store.samples import TIME, by_pv_and_time, column, is_sample, pv_codes, take, valid_values
from stationioc.layout.values import Array
from stationioc.times import SECOND

_STATISTICS = ("mean", "min", "max", "std", "first", "last")
SCHEMA = pa.schema(
    [
        ("pv", pa.string()),
        ("time", TIME),
        ("count", pa.int64()),
        *((name, pa.float64()) for name in _STATISTICS),
        ("samples", pa.int64()),  # with those that `count` leaves out
        ("severity", pa.uint8()),  # the worst among those counted
        ("begin", TIME),  # of the first row
        ("end", TIME),  # of the last row
        ("covered", pa.int64()),  # nanoseconds from begin to end in which the value was known
        ("area", pa.float64()),  # its integral over those, in value x seconds
        ("held", pa.float64()),  # the value in force after the last row; NaN if unknown
    ]
)
BINS = pa.schema(
    [
        ("pv", pa.string()),
        ("time", TIME),
        ("count", pa.int64()),
        *((name, pa.float64()) for name in ("mean", "time_mean", "min", "max", "std", "first", "last")),
        ("severity", pa.uint8()),
    ]
)
MAX_BINS = 65_536  # in one table


def from_samples(samples: pa.Table, period: int) -> pa.Table:
    """`samples` must be sorted by PV and time."""
    times, severity, sampled = column(samples, "time"), column(samples, "severity"), is_sample(samples)
    held = valid_values(samples)
    counted = sampled & ~np.isnan(held)
    none = np.zeros(len(times), np.int64)
    parts = dict.fromkeys(_STATISTICS, np.where(counted, held, np.nan))
    parts |= {"time": times, "begin": times, "end": times, "std": none, "covered": none, "area": none, "held": held}
    parts |= {"count": counted.astype(np.int64), "samples": sampled.astype(np.int64), "severity": severity * counted}
    return _combine(samples, parts, EvenGrid(period))


def from_summaries(summaries: pa.Table, period: int) -> pa.Table:
    """`summaries` must be sorted by PV and time, and of a period that divides this one."""
    return _combine(summaries, _parts(summaries), EvenGrid(period))


def _parts(summaries: pa.Table) -> dict[str, Array]:
    return {name: column(summaries, name) for name in SCHEMA.names[1:]}


def _combine(table: pa.Table, parts: dict[str, Array], grid: Grid) -> pa.Table:
    if not len(table):
        return SCHEMA.empty_table()
    codes, bins = pv_codes(table), grid.number(parts["time"])
    follows = np.append(False, (codes[1:] == codes[:-1]) & (bins[1:] == bins[:-1]))
    starts = np.flatnonzero(~follows)
    ends = np.append(starts[1:], len(bins)) - 1
    owner = np.cumsum(~follows) - 1

    def total(values: Array) -> Array:
        return np.add.reduceat(values, starts)

    weights, counted, position = parts["count"], parts["count"] > 0, np.arange(len(bins))
    count = total(weights)
    first = np.minimum.reduceat(np.where(counted, position, ends[owner]), starts)
    last = np.maximum.reduceat(np.where(counted, position, starts[owner]), starts)
    until_next = np.append(np.where(follows[1:], parts["begin"][1:] - parts["end"][:-1], 0), 0)
    covered, area = _hold(parts["held"], until_next)
    with np.errstate(all="ignore"):
        low, high = np.fmin.reduceat(parts["min"], starts), np.fmax.reduceat(parts["max"], starts)
        mean = np.clip(total(np.where(counted, weights * parts["mean"], 0)) / count, low, high)
        squares = np.where(counted, weights * (parts["std"] ** 2 + (parts["mean"] - mean[owner]) ** 2), 0)
        combined = {
            "pv": table["pv"].take(starts),
            "time": grid.start(bins[starts]),
            "count": count,
            "mean": mean,
            "min": low,
            "max": high,
            "std": np.sqrt(total(squares) / count),
            "first": parts["first"][first],
            "last": parts["last"][last],
            "samples": total(parts["samples"]),
            "severity": np.maximum.reduceat(parts["severity"], starts),
            "begin": parts["begin"][starts],
            "end": parts["end"][ends],
            "covered": total(parts["covered"] + covered),
            "area": total(parts["area"] + area),
            "held": parts["held"][ends],
        }
    return pa.table(combined, schema=SCHEMA)


def _hold(values: Array, nanoseconds: Array) -> tuple[Array, Array]:
    """The time covered and the area, when each value holds for so long."""
    known = ~np.isnan(values) & (nanoseconds > 0)
    with np.errstate(all="ignore"):
        return np.where(known, nanoseconds, 0), np.where(known, values * (nanoseconds / SECOND), 0)


def tidy(tables: Sequence[pa.Table]) -> pa.Table:
    """One table, sorted by PV and time. Where several have a summary of one period, the last wins."""
    table = pa.concat_tables([SCHEMA.empty_table(), *tables])
    order, repeats = by_pv_and_time(table)
    return take(table, order[~np.roll(repeats, -1)])


def touched(summaries: pa.Table, samples: pa.Table, period: int) -> pa.Table:
    """Those of the periods that have one of these samples. The others' samples may be gone, so they must stand."""
    starts = column(samples, "time") // period * period
    first = np.flatnonzero(np.diff(starts, prepend=-1) | np.diff(pv_codes(samples), prepend=-1))
    bins = pa.table({"pv": samples["pv"].take(first), "time": pa.array(starts[first], TIME)})
    both = pa.concat_tables([bins, summaries.select(["pv", "time"]).cast(bins.schema)])
    order, repeats = by_pv_and_time(both)
    return summaries.take(order[repeats & (order >= len(bins))] - len(bins))


def to_bins(
    pv: str, summaries: Iterable[pa.Table], grid: Grid, held: float | None, start: int, end: int, horizon: int
) -> Iterator[pa.Table]:
    """A PV's bins from `start` until before `end`, from its summaries of any period that divides their edges.

    `held` is the value in force at `start`: NaN if unknown, None before the first sample. No value is taken to hold
    beyond `horizon`. A bin with no sample shows the value that held; an outage of any length is one empty bin.
    """
    following, until = grid.number(np.array([start, min(end, horizon) - 1])) + np.array([0, 1])
    for table in _whole_bins(summaries, grid):
        parts = _parts(table)
        numbers = grid.number(parts["time"])
        if held is None:
            held, following = np.nan, numbers[0]
        before = np.append(held, parts["held"][:-1])
        bins = _finish(pv, parts, before, np.minimum(grid.start(numbers + 1), horizon))
        yield from _with_empty_bins(pv, bins, np.append(following, numbers[:-1] + 1), numbers, before, grid)
        held, following = float(parts["held"][-1]), numbers[-1] + 1
    if held is not None and following < until:
        empty = BINS.empty_table()
        yield from _with_empty_bins(pv, empty, np.array([following]), np.array([until]), np.array([held]), grid)


def _whole_bins(summaries: Iterable[pa.Table], grid: Grid) -> Iterator[pa.Table]:
    """Holds the last bin of each table back, as the next table may add to it."""
    last = SCHEMA.empty_table()
    for table in summaries:
        table = pa.concat_tables([last, table])
        table = _combine(table, _parts(table), grid)
        last = table[-1:]
        if len(table) > 1:
            yield table[:-1]
    if len(last):
        yield last


def _finish(pv: str, parts: dict[str, Array], before: Array, ends: Array) -> pa.Table:
    times = parts["time"]
    lead = _hold(before, parts["begin"] - times)
    tail = _hold(parts["held"], ends - parts["end"])
    covered = lead[0] + parts["covered"] + tail[0]
    with np.errstate(all="ignore"):
        time_mean = np.where(covered, (lead[1] + parts["area"] + tail[1]) / (covered / SECOND), parts["mean"])
    steady = np.where(lead[0], before, np.where(tail[0], parts["held"], time_mean))
    counted = parts["count"] > 0
    statistics = {name: np.where(counted, parts[name], _steady(name, steady)) for name in _STATISTICS}
    statistics["time_mean"] = np.where(counted, time_mean, steady)
    return _bins(pv, times, parts["count"], statistics, parts["severity"])


def _steady(name: str, value: Array) -> Array:
    return np.where(np.isnan(value), np.nan, 0.0) if name == "std" else value


def _with_empty_bins(
    pv: str, bins: pa.Table, starts: Array, ends: Array, held: Array, grid: Grid
) -> Iterator[pa.Table]:
    """Before each of `bins`, put the empty ones from its number in `starts` to that in `ends`."""
    empties = ends - starts
    empties = np.where(np.isnan(held), np.minimum(empties, 1), empties)
    places = np.cumsum(empties + 1) - 1  # of each given bin, in the result
    size = int(empties.sum()) + len(bins)
    if 0 < size == len(bins) <= MAX_BINS:
        yield bins
        return
    for first in range(0, size, MAX_BINS):
        place = np.arange(first, min(first + MAX_BINS, size))
        owner = np.searchsorted(places, place)
        is_empty = places[owner] != place
        gaps = owner[is_empty]
        times = grid.start(starts[gaps] + place[is_empty] - places[gaps] + empties[gaps])
        statistics = {name: _steady(name, held[gaps]) for name in BINS.names[3:-1]}
        made = _bins(pv, times, np.zeros(len(gaps), np.int64), statistics, np.zeros(len(gaps), np.uint8))
        yield pa.concat_tables([bins, made]).take(np.where(is_empty, len(bins) + np.cumsum(is_empty) - 1, owner))


def _bins(pv: str, times: Array, count: Array, statistics: dict[str, Array], severity: Array) -> pa.Table:
    columns = {name: pa.array(values, mask=np.isnan(values)) for name, values in statistics.items()}
    columns |= {"pv": pa.repeat(pv, len(times)), "time": times, "count": count, "severity": severity}
    return pa.table(columns, schema=BINS)
