"""Reading an archive, whether or not its archiver is running."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, timedelta
from fnmatch import fnmatchcase
from os import PathLike

import numpy as np
import pyarrow as pa

from stationioc.archive.query import meanings
from stationioc.archive.query.medians import medians
from stationioc.archive.query.spellings import Respelt
from stationioc.archive.store import samples, summaries
from stationioc.archive.store.backends import open_view
from stationioc.archive.store.grids import CALENDAR_UNITS, Binning, Calendar, ends_of
from stationioc.archive.store.history import History, View
from stationioc.archive.urls import StoreUrl, store_at
from stationioc.datafiles.clock import find_zone
from stationioc.errors import StationError, unknown
from stationioc.layout.names import plain_name, spellings
from stationioc.records.batch import PvMetadata
from stationioc.times import SECOND, Instant, format_time, parse_duration, parse_time

Bin = str | float | timedelta

LONGEST_BIN = 3660 * 86_400


class Archive:
    """What archivers write: a folder, or a URL of ClickHouse. Its methods raise `StationError`."""

    def __init__(self, path: str | PathLike[str] | StoreUrl) -> None:
        self.path = store_at(path)
        with open_view(self.path):
            pass

    def pvs(self, pattern: str = "*") -> list[str]:
        """The names that match a glob."""
        with open_view(self.path) as view:
            return sorted(name for name in set(map(plain_name, view.names())) if fnmatchcase(name, plain_name(pattern)))

    def metadata(self, pv: str) -> list[PvMetadata]:
        """Each version of the PV's type, units, limits and labels, oldest first, with `since` in Unix nanoseconds."""
        with histories(self, [pv]) as found:
            return found[0].metadata()

    def select(self, **meaning: str | float) -> list[str]:
        """The detectors' channels that have had a meaning, such as `particle="muon", above=350`."""
        return list(self._windows(meaning))

    def _windows(self, where: Mapping[str, str | float]) -> dict[str, list[meanings.Window]]:
        with histories(self, self.pvs(f"*{meanings.LAYOUT}"), globs=False) as layouts:
            return meanings.matching(layouts, where)

    def read(
        self,
        pvs: str | Sequence[str] = "*",
        start: Instant | None = None,
        end: Instant | None = None,
        bin: Bin | None = None,
        where: Mapping[str, str | float] | None = None,
        *,
        zone: str | None = None,
        median: bool = False,
    ) -> pa.Table:
        """Samples or, with `bin`, summaries, for each PV or glob in turn. By default, all of time.

        `where` keeps only the channels of a meaning, as for `select`, and only for as long as they had it.
        A `bin` of `day`, `month` or `year` follows the calendar of `zone`. `median` adds that column to bins; it is
        exact, or null where some of the bin's samples have been deleted.
        """
        first, last, period = parse_range(start, end, bin, zone, median)
        with histories(self, [pvs] if isinstance(pvs, str) else pvs, where=where) as found:
            tables = [table for history in found for table in scan(history, first, last, period, median)]
        if period:
            schema = bins_schema(period, median)
            return pa.concat_tables([schema.empty_table(), *(table.cast(schema) for table in tables)])
        table = pa.concat_tables([samples.SCHEMA.empty_table(), *tables])
        kind = samples.common_type(set(table["type"].unique().drop_null().to_pylist()))
        integers = samples.column(table.filter(table["integer"].is_valid()), "value")
        if kind == pa.float64() and (abs(integers) >= 2**53).any():
            kind = pa.string()
        others = [name for name in table.column_names if name not in samples.PAYLOADS]
        return table.select(others).add_column(2, "value", samples.values_as(table, kind))

    def _names(self, view: View, patterns: Sequence[str]) -> list[str]:
        names = []
        for pattern in map(plain_name, patterns):
            if not (found := [pattern] if _stored(view, pattern) else self.pvs(pattern)):
                raise StationError(f"{self.path}: {unknown('PV', pattern, self.pvs())}")
            names += found
        return list(dict.fromkeys(names))


@contextmanager
def histories(
    archive: Archive, pvs: Sequence[str], *, globs: bool = True, where: Mapping[str, str | float] | None = None
) -> Iterator[list[History]]:
    """Those of the PVs, as they are now. Without `globs`, unknown names are left out."""
    windows = archive._windows(where) if where else {}
    with open_view(archive.path) as view:
        names = archive._names(view, pvs) if globs else list(dict.fromkeys(map(plain_name, pvs)))
        if where and not (names := list(filter(set(names).__contains__, windows))):
            raise StationError(f"{archive.path}: no channel has {', '.join(f'{k}={v}' for k, v in where.items())}")
        stored = {name: spelt for name in names if (spelt := _stored(view, name))}
        parts = {part.pv: part for part in view.histories([each for spelt in stored.values() for each in spelt])}
        found = [
            parts[name] if spelt == [name] else Respelt(name, [parts[each] for each in spelt])
            for name, spelt in stored.items()
        ]
        for history in found:
            history.windows = windows.get(history.pv)
        yield found


def bins_schema(period: Binning, median: bool) -> pa.Schema:
    schema = summaries.BINS
    if isinstance(period, Calendar):
        schema = schema.set(1, pa.field("time", pa.timestamp("ns", pa.scalar(period.local(0)).type.tz)))
    return schema.append(pa.field("median", pa.float64())) if median else schema


def scan(
    history: History, first: int | None, last: int | None, period: Binning, median: bool = False
) -> Iterator[pa.Table]:
    """In pieces of bounded size, with samples as the store holds them."""
    for table in history.bins(period, first, last) if period else history.samples(first, last):
        if history.windows is not None:  # a bin that straddles a change of meaning has neither
            times = samples.column(table, "time")
            lasts = ends_of(times, period or 1) - 1
            table = table.filter(np.any([(times >= start) & (lasts <= end) for start, end in history.windows], axis=0))
        if median:
            times, *known = (samples.column(table, name) for name in ("time", "count", "min", "max"))
            found = medians(history, times, ends_of(times, period), *known)
            table = table.append_column("median", pa.array(found, mask=np.isnan(found)))
        if len(table):
            yield table


def _stored(view: View, name: str) -> list[str]:
    return list(filter(view.knows, spellings(name.encode(errors="replace").decode())))


def parse_range(
    start: Instant | None, end: Instant | None, bin: Bin | None, zone: str | None = None, median: bool = False
) -> tuple[int | None, int | None, Binning]:
    """The period is 0 for samples."""
    if median and bin is None:
        raise StationError("a median is of a bin: give one, such as 1h or day")
    if zone is not None and bin not in CALENDAR_UNITS:
        raise StationError(f"a zone is for the bins of a calendar, which are {', '.join(CALENDAR_UNITS)}")
    try:
        local = UTC if zone is None else find_zone(str(zone))
        first, last = (None if instant is None else parse_time(instant, local) for instant in (start, end))
        period = 0 if bin is None else Calendar(str(bin), local) if bin in CALENDAR_UNITS else _period(bin)
    except ValueError as error:
        raise StationError(str(error)) from None
    if first is not None and last is not None and last < first:
        raise StationError(f"the range ends ({format_time(last)}) before it starts ({format_time(first)})")
    return first, last, period


def _period(bin: Bin) -> int:
    try:
        seconds = bin.total_seconds() if isinstance(bin, timedelta) else parse_duration(bin)
    except ValueError as error:
        raise ValueError(f"{error}; a calendar's bins are {', '.join(CALENDAR_UNITS)}") from None
    if not 0.001 <= seconds <= LONGEST_BIN:
        raise ValueError(f"a bin is from 1ms to 10y long, not {bin}")
    return round(seconds * SECOND)
