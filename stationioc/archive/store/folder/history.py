"""Reading a folder store, a few days at a time, from the files and the log together."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cache
from itertools import accumulate, groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stationioc.archive.store import samples, summaries
from stationioc.archive.store.flush import explained, unpack
from stationioc.archive.store.folder import catalogue, files
from stationioc.archive.store.folder.files import Volume
from stationioc.archive.store.folder.shelf import ATTEMPTS, Shelf
from stationioc.archive.store.folder.sparse import SparseDays
from stationioc.archive.store.history import History, View
from stationioc.archive.store.samples import RAW, column, month_of
from stationioc.errors import StationError
from stationioc.times import DAY, EARLIEST, LATEST, SECOND

BATCHES_AT_ONCE = 32
KEPT_BYTES = 2**26  # of row groups, by a query for several PVs
ROWS_AT_ONCE = 500_000  # of a whole group, unless one day has more


@cache
def _following(month: int) -> int:
    return int(month_of(month, 1))


class _Stretch(NamedTuple):
    """Days of one month, cut to the range that was asked for."""

    first: int
    last: int
    groups: dict[str, list[int]]  # those with files for the PV, and their summary periods
    logged: bool


@contextmanager
def view(folder: Path) -> Iterator[View]:
    with explained(f"cannot read the archive {folder}"), closing(catalogue.connect(folder, write=False)) as db:
        yield FolderView(Shelf(folder, db))


class FolderView(View):
    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf

    def names(self) -> list[str]:
        return [name for (name,) in self._shelf.db.execute("SELECT name FROM pv ORDER BY name")]

    def knows(self, pv: str) -> bool:
        return bool(self._shelf.db.execute("SELECT 1 FROM pv WHERE name = ?", (pv,)).fetchall())

    def _log(self) -> Iterator[pa.Table]:
        """Many batches at a time, as each call of Arrow has its cost."""
        batches = self._shelf.db.execute("SELECT data FROM batch ORDER BY id")
        while some := batches.fetchmany(BATCHES_AT_ONCE):
            yield pa.concat_tables([unpack(data) for (data,) in some]).combine_chunks()

    def histories(self, pvs: Sequence[str]) -> list[History]:
        self._shelf.recent = files.RowGroups(KEPT_BYTES if len(pvs) > 1 else 0)
        log = [samples.select(table, pvs, EARLIEST, LATEST) for table in self._log()] if pvs else []
        logged = samples.tidy(list(filter(len, log)))
        counts = logged["pv"].value_counts()
        sizes = counts.field("counts").to_pylist()
        spans = zip(accumulate([0, *sizes]), sizes, strict=False)
        rows = dict(zip(counts.field("values").to_pylist(), spans, strict=True))
        return [FolderHistory(self._shelf, pv, logged.slice(*rows.get(pv, (0, 0)))) for pv in pvs]

    def alarmed(self, first: int, last: int) -> dict[str, int]:
        shelf = self._shelf
        logged = [span for table in self._log() for span in samples.alarm_spans(table)]
        for _ in range(ATTEMPTS):
            with suppress(FileNotFoundError):  # it may just have been replaced
                spans = list(logged)
                for entry in shelf.entries("period = ? AND last >= ? AND first <= ?", RAW, first, last):
                    spans += files.alarm_spans(shelf.locate(entry.path, entry.cold), entry.sha256)
                spans.sort(key=lambda span: span[2])
                return {pv: min(end, last) for pv, start, end in spans if start <= last and end >= first}
        raise StationError(f"{shelf.folder} has a file in its catalogue that is not on disk")


class FolderHistory(History):
    def __init__(self, shelf: Shelf, pv: str, logged: pa.Table) -> None:
        """`logged` must have been read first: what compaction moves meanwhile is then seen twice, not missed."""
        self._shelf = shelf
        self._db = shelf.db

        def state(condition: str) -> str | None:
            found = self._db.execute(f"SELECT value FROM pv, state WHERE name = ? AND {condition}", (pv,)).fetchone()
            return found[0] if found else None

        super().__init__(pv, state("key = 'feed ' || feed"), state("key = 'alive' AND live"))
        self._logged = logged = samples.tidy([logged, self._holes]) if len(self._holes) else logged
        self._logged_days = set((np.unique(column(logged, "time") // DAY) * DAY).tolist())

    def _stretches(self, first: int, last: int, backwards: bool) -> Iterator[_Stretch]:
        if first > last:
            return
        months: dict[int, dict[str, list[int]]] = defaultdict(dict)
        months.update({month: {} for month in month_of(list(self._logged_days)).tolist()})
        for month, group, periods, since in self._db.execute(
            "SELECT start, grp, periods, first FROM member JOIN month USING (grp) WHERE pv = ? AND start <= last",
            (self.pv,),
        ).fetchall():
            if _following(month) > since:
                months[month][group] = json.loads(periods)
        for month in sorted(months, reverse=backwards):
            days = range(max(month, first // DAY * DAY), min(_following(month), last + 1), DAY)
            runs = [(logged, list(run)) for logged, run in groupby(days, self._logged_days.__contains__)]
            for logged, run in reversed(runs) if backwards else runs:
                if logged or months[month]:
                    yield _Stretch(max(first, run[0]), min(last, run[-1] + DAY - 1), months[month], logged)

    def _load(self, part: Volume, first: int, last: int) -> list[pa.Table]:
        return SparseDays(self._shelf).load(part, [self.pv], first, last)

    def _raw(self, stretch: _Stretch, backwards: bool) -> Iterator[pa.Table]:
        parts = [Volume.at(group, RAW, stretch.first) for group in stretch.groups]
        rows = sum(entry.rows for part in parts for entry in self._shelf.overlapping(part, *stretch[:2]))
        days = stretch.last // DAY - stretch.first // DAY + 1
        step = max(1, int(days * ROWS_AT_ONCE / max(rows, ROWS_AT_ONCE))) * DAY
        starts = range(stretch.first // DAY * DAY, stretch.last + 1, step)
        for start in reversed(starts) if backwards else starts:
            first, last = max(start, stretch.first), min(start + step - 1, stretch.last)
            tables = [table for part in parts for table in self._load(part, first, last)]
            if len(table := samples.tidy([*tables, samples.select(self._logged, [self.pv], first, last)])):
                yield table

    def _samples(self, first: int, last: int, backwards: bool = False) -> Iterator[pa.Table]:
        for stretch in self._stretches(first, last, backwards):
            yield from self._raw(stretch, backwards)

    def _summaries(self, period: int, first: int, last: int, backwards: bool = False) -> Iterator[pa.Table]:
        def stored_in(stretch: _Stretch) -> tuple[Volume, bool] | None:
            if len(stretch.groups) != 1:
                return None
            ((group, periods),) = stretch.groups.items()
            if not (fitting := [stored for stored in periods if period % (stored * SECOND) == 0]):
                return None
            return Volume.at(group, min(fitting) if stretch.logged else max(fitting), stretch.first), stretch.logged

        for source, run in groupby(self._stretches(first, last, backwards), stored_in):
            if source is None:
                for stretch in run:
                    yield from (summaries.from_samples(table, period) for table in self._raw(stretch, backwards))
                continue
            part, stretches = source[0], list(run)
            ends = [end for stretch in stretches for end in stretch[:2]]
            logged = [stretch for stretch in stretches if stretch.logged]
            newer = [table for stretch in logged for table in self._corrections(stretch, part.period)]
            if len(table := part.tidy([*self._load(part, min(ends), max(ends)), *newer])):
                yield table

    def _corrections(self, stretch: _Stretch, seconds: int) -> Iterator[pa.Table]:
        """The summaries that samples in the log will change."""
        logged, period = samples.select(self._logged, [self.pv], *stretch[:2]), seconds * SECOND
        if len(logged):
            times = column(logged, "time")
            first, last = times.min() // period * period, times.max() // period * period
            for table in self._raw(stretch._replace(first=int(first), last=int(last) + period - 1), backwards=False):
                yield summaries.touched(summaries.from_samples(table, period), logged, period)

    def periods(self) -> list[int]:
        query = "SELECT DISTINCT periods FROM member JOIN month USING (grp) WHERE pv = ?"
        return sorted({period for (text,) in self._db.execute(query, (self.pv,)) for period in json.loads(text)})

    def _versions(self) -> list[tuple[int, str]]:
        return self._db.execute("SELECT since, json FROM metadata WHERE pv = ? ORDER BY since", (self.pv,)).fetchall()
