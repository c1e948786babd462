"""The history of a PV that a store holds as NAME.VAL, as well as or in place of NAME."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from stationioc.archive.store import samples, summaries
from stationioc.archive.store.history import History
from stationioc.archive.store.samples import column
from stationioc.times import EARLIEST, LATEST


class Respelt(History):
    def __init__(self, pv: str, parts: Sequence[History]) -> None:
        """`parts` are those of one spelling or both, the plain one first."""
        super().__init__(pv, None, None)
        self._parts = parts
        self._known_until = parts[0]._known_until

    def periods(self) -> list[int]:
        return sorted({period for part in self._parts for period in part.periods()})

    def _versions(self) -> list[tuple[int, str]]:
        return sorted(version for part in self._parts for version in part._versions())

    def _samples(self, first: int, last: int, backwards: bool = False) -> Iterator[pa.Table]:
        sources = [part._samples(first, last, backwards) for part in self._parts]
        heads = {source: table for source in sources if (table := next(source, None)) is not None}
        while heads:
            ends = [int(column(table, "time")[0 if backwards else -1]) for table in heads.values()]
            edge = max(ends) if backwards else min(ends)
            earlier, later = (EARLIEST, edge - backwards), (edge + 1 - backwards, LATEST)
            known, rest = (later, earlier) if backwards else (earlier, later)
            yield samples.tidy([self._renamed(samples.select(table, None, *known)) for table in heads.values()])
            tables = {
                source: samples.select(table, None, *rest) or next(source, None) for source, table in heads.items()
            }
            heads = {source: table for source, table in tables.items() if table is not None}

    def _renamed(self, table: pa.Table) -> pa.Table:
        return table.set_column(0, samples.SCHEMA.field("pv"), pa.repeat(self.pv, len(table)))

    def _summaries(self, period: int, first: int, last: int, backwards: bool = False) -> Iterator[pa.Table]:
        """Stored ones, but for the bins in which both spellings may have samples."""
        extents = [extent for part in self._parts if (extent := _extent(part, period))]
        start, until = LATEST, LATEST
        if len(extents) > 1:
            start = max(extent[0] for extent in extents)
            until = max(min(extent[1] for extent in extents), start)
        ranges = [(first, min(last, start - 1)), (max(first, start), min(last, until - 1)), (max(first, until), last)]
        for index, (a, b) in reversed(list(enumerate(ranges))) if backwards else enumerate(ranges):
            if a <= b and index == 1:
                yield from (summaries.from_samples(table, period) for table in self._samples(a, b, backwards))
            elif a <= b:
                yield from (table for part in self._parts for table in part._summaries(period, a, b, backwards))


def _extent(history: History, period: int) -> tuple[int, int] | None:
    """From the start of its first bin to the end of its last."""
    first, last = (next(history._summaries(period, EARLIEST, LATEST, backwards), None) for backwards in (False, True))
    if first is None or last is None:
        return None
    return int(column(first, "time")[0]) // period * period, (int(column(last, "time")[-1]) // period + 1) * period
