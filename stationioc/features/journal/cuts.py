"""From the events of a second to a batch: their order, and the judgement of their times."""

from typing import NamedTuple

import numpy as np

from stationioc.cells import Json
from stationioc.epics import EPOCH
from stationioc.features.journal.annex import Gathered
from stationioc.features.journal.codec import Catalogue, JournalBatch, encode_other, is_double
from stationioc.layout.values import Array, PvValue
from stationioc.records.batch import CLOCK_TOLERANCE, Events, Flag, Sample
from stationioc.times import EARLIEST

Single = tuple[int, Sample[PvValue | None], int]  # a row, and flags


class Cut(NamedTuple):
    catalogue: Catalogue
    time: int
    parts: list[Events | list[Single]]
    described: dict[int, Json]
    size: int
    snapshot: bool
    fresh: bool  # it starts a segment
    foreign: Gathered | None


class Sorter:
    """Remembers each row's last time, from one cut to the next."""

    def __init__(self) -> None:
        self._last: Array = np.zeros(0, np.int64)
        self._catalogue: Catalogue | None = None
        self._others: dict[int, str] = {}  # the types of the rows that a double cannot hold
        self._foreign: dict[str, int] = {}

    def encode(self, cut: Cut) -> bytes:
        self._use(cut.catalogue)
        return self._entries(cut).encode() + (cut.foreign.encode(self._foreign) if cut.foreign else b"")

    def _entries(self, cut: Cut) -> JournalBatch:
        columns: list[tuple[Array, ...]] = [tuple(np.zeros(0, kind) for kind in "qqdBBB")]
        others, count = {}, 0
        for part in cut.parts:
            if isinstance(part, Events):
                columns.append((part.rows, part.times, part.values, *part[4:], np.zeros(len(part.rows), np.uint8)))
            else:
                table = []
                for position, (row, (value, time, *alarm), marks) in enumerate(part, count):
                    if row in self._others and value is not None:
                        others[position] = encode_other(value, self._others[row])
                    table.append((row, time, 0 if row in self._others or value is None else value, *alarm, marks))
                columns.append(tuple(map(np.array, zip(*table, strict=True), "qqdBBB")))
            count += len(columns[-1][0])
        joined = [np.concatenate(column) for column in zip(*columns, strict=True)]
        order = np.argsort(joined[0], kind="stable")
        rows, times, values, severity, status, flags = (column[order] for column in joined)
        if others:
            places = np.argsort(order)
            others = {places.item(position): data for position, data in others.items()}
        stamped: dict[int, int] = {}
        if cut.snapshot:
            flags[:] = Flag.RESUMED
        elif count:
            stamped = self._judge(rows, times, flags, cut.time)
        return JournalBatch(rows, times, values, severity, status, flags, others, stamped, cut.described)

    def _use(self, catalogue: Catalogue) -> None:
        if catalogue is not self._catalogue:
            self._catalogue = catalogue
            others = {kind: each["type"] for kind, each in enumerate(catalogue.metadata) if not is_double(each["type"])}
            kinds = zip(catalogue.rows, catalogue.kinds, strict=True)
            self._others = {row: others[kind] for row, kind in kinds if kind in others}
            self._foreign = {name: row for row, name in enumerate(catalogue.foreign)}
            added = max(catalogue.rows[-1:], default=0) + 1 - len(self._last)
            self._last = np.append(self._last, np.full(max(added, 0), EARLIEST))

    def _judge(self, rows: Array, times: Array, flags: Array, now: int) -> dict[int, int]:
        """As the archiver does for a PV that it monitors; but here, so that every archiver stores the same."""
        bad = np.flatnonzero((times == EPOCH) | (times == 0) | (times <= EARLIEST) | (times > now + CLOCK_TOLERANCE))
        stamped = dict(zip(bad.tolist(), times[bad].tolist(), strict=True))
        times[bad], flags[bad] = now - len(bad) + np.arange(len(bad)), Flag.RESTAMPED
        starts = np.flatnonzero(np.diff(rows, prepend=-1))
        before = np.roll(times, 1)
        before[starts] = self._last[rows[starts]]
        doubtful = np.flatnonzero(times <= before)
        doubtful = doubtful[flags[doubtful] == 0]
        flags[doubtful] = np.where(times[doubtful] == before[doubtful], Flag.REPEATED, Flag.LATE)
        self._last[rows[starts]] = times[np.append(starts[1:], len(rows)) - 1]
        return stamped
