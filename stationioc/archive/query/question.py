"""What is asked of an archive, and what any source of answers must offer."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import UTC, timedelta
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from stationioc.archive.store import summaries
from stationioc.archive.store.grids import CALENDAR_UNITS, Binning, Calendar
from stationioc.datafiles.clock import find_zone
from stationioc.errors import StationError, unknown
from stationioc.records.batch import PvMetadata
from stationioc.times import SECOND, Instant, format_time, parse_duration, parse_time
from stationioc.yamlfile.macros import parse_macros

Bin = str | float | timedelta | np.timedelta64
"""The length of a bin: seconds, a timedelta, text such as `1h`, or `day`, `month` or `year`."""
Meaning = Mapping[str, str | float]
"""What a detector's channel measures, as in `{"particle": "muon", "above": 350}`."""

LONGEST_BIN = 3660 * 86_400
STATISTICS = (*summaries.BINS.names[2:-1], "median")


@dataclass(frozen=True)
class Query:
    """`wide` and `flags` say how to lay out what a source gives for the rest."""

    pvs: Sequence[str]
    first: int | None = None
    last: int | None = None
    period: Binning = 0  # 0 for samples
    where: Meaning | None = None
    median: bool = False
    wide: str | None = None  # the statistic that a wide table shows, if it is of bins
    flags: bool = False


class Scan(NamedTuple):
    """One PV's part of an answer: samples as the store holds them, or bins, in pieces of bounded size."""

    versions: list[PvMetadata]
    tables: Iterator[pa.Table]


class Span(NamedTuple):
    """What a plot of a PV covers, and the bin that suits it; 0 if its samples are few enough."""

    first: int
    last: int
    period: int


class Source(Protocol):
    """A store, or an archiver that answers for its store."""

    def pvs(self, pattern: str) -> list[str]: ...

    def select(self, meaning: Meaning) -> list[str]: ...

    def metadata(self, pvs: Sequence[str], where: Meaning | None) -> dict[str, list[PvMetadata]]: ...

    def span(self, pv: str, first: int | None, last: int | None, points: int) -> Span: ...

    def scans(self, query: Query) -> AbstractContextManager[dict[str, Scan]]: ...


def parse_query(
    pvs: str | Sequence[str],
    start: Instant | None,
    end: Instant | None,
    bin: Bin | None,
    where: Meaning | str | None,
    *,
    zone: str | None,
    median: bool,
    wide: bool,
    statistic: str,
    flags: bool,
) -> Query:
    """From the arguments of `Archive.read`, which are also the options of `stationioc query`."""
    if statistic not in STATISTICS:
        raise StationError(unknown("statistic", statistic, STATISTICS))
    if wide and median and statistic not in ("mean", "median"):
        raise StationError(f"a wide table shows one statistic, so not both {statistic} and the median")
    if flags and (bin is not None or wide):
        raise StationError("flags belong to single samples, so they go with neither bins nor a wide table")
    median = median or statistic == "median"
    first, last, period = parse_range(start, end, bin, zone, median)
    names = [pvs] if isinstance(pvs, str) else list(pvs)
    shown = ("median" if median else statistic) if wide else None
    meaning = parse_macros(where) if isinstance(where, str) else where
    return Query(names, first, last, period, meaning, median, shown, flags)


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
    if isinstance(bin, np.timedelta64):
        bin = float(bin.astype("timedelta64[us]") / np.timedelta64(1, "s"))
    try:
        seconds = bin.total_seconds() if isinstance(bin, timedelta) else parse_duration(bin)
    except ValueError as error:
        raise ValueError(f"{error}; a calendar's bins are {', '.join(CALENDAR_UNITS)}") from None
    if not 0.001 <= seconds <= LONGEST_BIN:
        raise ValueError(f"a bin is from 1ms to 10y long, not {bin}")
    return round(seconds * SECOND)
