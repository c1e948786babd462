"""Answers from a store that this process can open, whether or not its archiver is running."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pyarrow as pa

from stationioc.archive.query import meanings
from stationioc.archive.query.medians import medians
from stationioc.archive.query.question import Meaning, Query, Scan, Span
from stationioc.archive.query.reduction import bin_for
from stationioc.archive.query.spellings import Respelt
from stationioc.archive.store import samples
from stationioc.archive.store.backends import open_view
from stationioc.archive.store.grids import Binning, ends_of
from stationioc.archive.store.history import History, View
from stationioc.archive.urls import StoreUrl
from stationioc.errors import StationError, unknown
from stationioc.layout.names import plain_name, spellings
from stationioc.records.batch import PvMetadata
from stationioc.times import DAY


class LocalSource:
    def __init__(self, place: Path | StoreUrl) -> None:
        self.place = place

    def pvs(self, pattern: str) -> list[str]:
        with open_view(self.place) as view:
            return _matching(view, pattern)

    def select(self, meaning: Meaning) -> list[str]:
        return list(self._windows(meaning))

    def metadata(self, pvs: Sequence[str], where: Meaning | None) -> dict[str, list[PvMetadata]]:
        with self.histories(pvs, where=where) as found:
            return {history.pv: history.metadata() for history in found}

    def span(self, pv: str, first: int | None, last: int | None, points: int) -> Span:
        with self.histories([pv]) as (history, *_):
            if first is None or last is None:
                first, last = _ends(history, first, last)
            return Span(first, last, bin_for(history, first, last, points))

    @contextmanager
    def scans(self, query: Query) -> Iterator[dict[str, Scan]]:
        asked = query.first, query.last, query.period, query.median
        with self.histories(query.pvs, where=query.where) as found:
            yield {history.pv: Scan(history.metadata(), _scan(history, *asked)) for history in found}

    @contextmanager
    def histories(
        self, pvs: Sequence[str], *, globs: bool = True, where: Meaning | None = None
    ) -> Iterator[list[History]]:
        windows = self._windows(where) if where else {}
        with open_view(self.place) as view:
            names = self._names(view, pvs) if globs else list(dict.fromkeys(map(plain_name, pvs)))
            if where and not (names := list(filter(set(names).__contains__, windows))):
                raise StationError(f"{self.place}: no channel has {', '.join(f'{k}={v}' for k, v in where.items())}")
            stored = {name: spelt for name in names if (spelt := _stored(view, name))}
            parts = {part.pv: part for part in view.histories([each for spelt in stored.values() for each in spelt])}
            found = [
                parts[name] if spelt == [name] else Respelt(name, [parts[each] for each in spelt])
                for name, spelt in stored.items()
            ]
            for history in found:
                history.windows = windows.get(history.pv)
            yield found

    def _windows(self, where: Meaning) -> dict[str, list[meanings.Window]]:
        with self.histories(self.pvs(f"*{meanings.LAYOUT}"), globs=False) as layouts:
            return meanings.matching(layouts, where)

    def _names(self, view: View, patterns: Sequence[str]) -> list[str]:
        names = []
        for pattern in map(plain_name, patterns):
            if not (found := [pattern] if _stored(view, pattern) else _matching(view, pattern)):
                raise StationError(f"{self.place}: {unknown('PV', pattern, _matching(view, '*'))}")
            names += found
        return list(dict.fromkeys(names))


def _matching(view: View, pattern: str) -> list[str]:
    return sorted(name for name in set(map(plain_name, view.names())) if fnmatchcase(name, plain_name(pattern)))


def _stored(view: View, name: str) -> list[str]:
    return list(filter(view.knows, spellings(name.encode(errors="replace").decode())))


def _scan(history: History, first: int | None, last: int | None, period: Binning, median: bool) -> Iterator[pa.Table]:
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


def _ends(history: History, first: int | None, last: int | None) -> tuple[int, int]:
    """Those that are not given are the history's own: to the day, or to the minute where the days are few."""
    if not len(days := samples.column(history.all_bins(DAY, first, last), "time")):
        raise StationError(f"{history.pv} has no samples in that range")
    step = DAY if len(days) > 30 else DAY // 1440
    times = samples.column(history.all_bins(step, None if first is None else max(first, int(days[0])), last), "time")
    return int(times[0]) if first is None else first, int(times[-1]) + step - 1 if last is None else last
