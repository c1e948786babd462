"""Collecting a table's archive events, in the thread that owns it. All other work is left to the journal's thread."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from stationioc.cells import Json
from stationioc.clients.stamps import is_believed
from stationioc.epics import DBE_ALARM, DBE_LOG, Severity, Status
from stationioc.features.journal.codec import Catalogue
from stationioc.features.journal.cuts import Cut, Single
from stationioc.features.journal.foreign import ForeignPvs
from stationioc.features.journal.journal import Journal
from stationioc.layout.record_types import Sampling
from stationioc.layout.values import Array, PvValue
from stationioc.records.batch import Events, Flag, Sample
from stationioc.records.channel import archived_metadata
from stationioc.records.table import VAL, Table

IDLE = 10.0  # with no events, an empty batch this often shows that values still held
SNAPSHOTS = 600.0
SOONEST_SNAPSHOT = 10.0
LARGEST_CUT = 16 * 2**20
ENTRY = 32  # bytes

_ARCHIVE = DBE_LOG | DBE_ALARM
_OFF, _EVENTS, _SCANNED = 0, 1, 2


class Recorder:
    def __init__(self, table: Table, journal: Journal, foreign: ForeignPvs) -> None:
        self._table = table
        self._journal = journal
        self._foreign = foreign
        self._foreign_names: list[str] = []
        self._started = time.time_ns()
        self._unread: Array = np.zeros(0, np.intp)  # the rows that have had no value since the start
        self._modes: Array = np.zeros(0, np.uint8)
        self._changed: Array = np.zeros(0, bool)  # of scanned rows, since they were last taken
        self._names: dict[int, str] = {}
        self._metadata: dict[int, Json] = {}
        self._described: dict[int, Json] = {}
        self._catalogue: Catalogue | None = None
        self._parts: list[Events | list[Single]] = []
        self._size = 0
        self._last_cut = self._last_snapshot = -math.inf
        self._samplers: list[asyncio.Task[None]] = []
        table.listeners.append(self)

    def refresh(self, prefix: str, settings: dict[int, bool | Sampling], protocols: Mapping[str, str]) -> None:
        """From now on record these rows, each as its `archive` says, and these foreign PVs."""
        table, now = self._table, time.time_ns()
        self._foreign.keep_only(protocols)
        names = {row: table.records[row].name for row in settings}
        staying = set(names.values())
        for row, name in self._names.items():
            if name not in staying:
                self._add(row, Sample(None, now, int(Severity.INVALID), int(Status.DISABLE)), Flag.GAP)
        before, first = self._names, self._catalogue is None
        if not first:
            self.cut()
        self._names, shared = names, dict[int, Json]()
        old, self._metadata = self._metadata, {}
        self._modes, self._changed = np.zeros(len(table.records), np.uint8), np.ones(len(table.records), bool)
        scanned = defaultdict(list)
        for row, setting in settings.items():
            if (new := shared.get(id(table.fields[row]))) is None:
                new = shared[id(table.fields[row])] = archived_metadata(table.fields[row]) | {"since": now}
            self._metadata[row] = old[row] if row in old and _same(old[row], new) else new
            if isinstance(setting, Sampling) and setting.mode == "scan":
                scanned[setting.period].append(row)
        self._modes[list(names)] = _EVENTS
        self._stop_sampling()
        for period, rows in scanned.items():
            self._modes[rows], self._changed[rows] = _SCANNED, [row in before for row in rows]
            self._samplers.append(asyncio.create_task(self._sample(np.array(rows), period)))
        foreign_before, self._foreign_names = self._foreign_names, sorted(protocols)
        if first or names != before or self._metadata != old or self._foreign_names != foreign_before:
            self._snapshot(prefix)
        self._foreign.add(protocols)
        if first:
            self._unread = np.flatnonzero((self._modes == _EVENTS) & table.columns.udf)
        for row in names.keys() - before.keys():
            if not table.columns.udf[row]:
                self._add(row, sample := table.sample(row))
                # It may be older than a gap that stands for the time between.
                if not first and sample.time < now - 10**9:
                    self._add(row, sample._replace(time=now), Flag.RESUMED)

    def post(self, row: int, field: str, mask: int, sample: Sample | None) -> None:
        if field == VAL and sample and mask & _ARCHIVE and row < len(self._modes):
            if (mode := self._modes.item(row)) == _EVENTS:
                self._add(row, sample)
                self._check_size()
            elif mode == _SCANNED:
                self._changed[row] = True

    def post_many(self, events: Events) -> None:
        if not len(self._modes):
            return
        modes = self._modes.take(events.rows, mode="clip") * (events.masks & _ARCHIVE > 0)
        if len(self._modes) < len(self._table.records):  # in the middle of a reload
            modes[events.rows >= len(self._modes)] = _OFF
        if not (taken := modes == _EVENTS).all():
            self._changed[events.rows[modes == _SCANNED]] = True
            events = Events(*(column[taken] for column in events))
        if len(events.rows):
            self._parts.append(events)
            self._size += ENTRY * len(events.rows)
            self._check_size()

    def post_properties(self, row: int) -> None:
        if row in self._metadata:
            new = archived_metadata(self._table.fields[row]) | {"since": time.time_ns()}
            if not _same(self._metadata[row], new):
                self._metadata[row] = self._described[row] = new

    def withdraw(self, rows: set[int], names: set[str]) -> None:
        """`refresh` follows."""

    def tick(self) -> None:
        now, journal = time.monotonic(), self._journal
        self._foreign.resume(now)
        self._resume_old_readings()
        if self._parts or self._described or self._foreign.has_news or now - self._last_cut >= IDLE:
            self.cut()
        waited = now - self._last_snapshot
        if journal.segment_full or waited > (SOONEST_SNAPSHOT if journal.snapshot_wanted else SNAPSHOTS):
            self._snapshot(self._catalogue.prefix if self._catalogue and journal.segment_full else None)

    def _resume_old_readings(self) -> None:
        """A device's first reading may bear a time from before the last stop, whose gap it would then not close."""
        if not len(self._unread) or (runs := self._journal.runs()) is None:
            return
        columns, now = self._table.columns, time.time_ns()
        read, self._unread = self._unread[~columns.udf[self._unread]], self._unread[columns.udf[self._unread]]
        for row in read[columns.time[read] < self._started].tolist() if len(runs) > 1 else ():
            if row in self._names and is_believed(columns.time.item(row), now):
                self._add(row, self._table.sample(row)._replace(time=now), Flag.RESUMED)

    def stop(self) -> None:
        self._foreign.close()
        self._stop_sampling()
        self._take_scanned(np.flatnonzero(self._modes == _SCANNED))
        if self._catalogue:
            self.cut()
        self._table.listeners.remove(self)

    def cut(self, snapshot: bool = False, fresh: bool = False) -> None:
        assert self._catalogue
        foreign = self._foreign.snapshot(time.time_ns()) if snapshot else self._foreign.take()
        size = self._size + (foreign.size if foreign else 0)
        cut = Cut(self._catalogue, time.time_ns(), self._parts, self._described, size, snapshot, fresh, foreign)
        self._journal.add(cut)
        self._parts, self._described, self._size, self._last_cut = [], {}, 0, time.monotonic()

    def _snapshot(self, prefix: str | None) -> None:
        """The values in force, for an archiver that has lost what came before. With a prefix, start a segment."""
        table, columns, now = self._table, self._table.columns, time.time_ns()
        if prefix is not None:
            places = {id(metadata): metadata for metadata in self._metadata.values()}
            index = {key: place for place, key in enumerate(places)}
            rows = sorted(self._names)
            names, kinds = [self._names[row] for row in rows], [index[id(self._metadata[row])] for row in rows]
            catalogue = Catalogue(prefix, rows, names, kinds, list(places.values()), self._foreign_names)
            self._catalogue = self._catalogue if catalogue == self._catalogue else catalogue
        held = np.flatnonzero((self._modes != _OFF) & ~columns.udf)
        plain = held[columns.way[held] > 0]
        alarms = columns.severity[plain], columns.status[plain]
        self._parts = [Events(plain, plain, columns.numbers.val[plain], np.full(len(plain), now), *alarms)]
        self._size = ENTRY * len(plain)
        for row in held[columns.way[held] == 0].tolist():
            self._add(row, table.sample(row)._replace(time=now))
        self.cut(snapshot=True, fresh=prefix is not None)
        self._last_snapshot = time.monotonic()

    def _add(self, row: int, sample: Sample[PvValue | None], flags: int = 0) -> None:
        if not self._parts or isinstance(singles := self._parts[-1], Events):
            self._parts.append(singles := [])
        singles.append((row, sample, int(flags)))
        value = sample.value
        self._size += 4 * ENTRY + (len(value) if isinstance(value, str) else getattr(value, "nbytes", 0))

    def _check_size(self) -> None:
        if self._size > LARGEST_CUT:
            self.cut()

    async def _sample(self, rows: Array, period: float) -> None:
        while True:
            await asyncio.sleep(period - time.time() % period)
            self._take_scanned(rows)

    def _take_scanned(self, rows: Array) -> None:
        for row in rows[self._changed[rows] & ~self._table.columns.udf[rows]].tolist():
            self._add(row, self._table.sample(row))
        self._changed[rows] = False

    def _stop_sampling(self) -> None:
        while self._samplers:
            self._samplers.pop().cancel()


def _same(old: Json, new: Json) -> bool:
    return old | {"since": 0} == new | {"since": 0}
