"""The table's columns, and the processing of many numeric records at once. It agrees with `rules` to the bit."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from stationioc.epics import DBE_ALARM, DBE_LOG, DBE_VALUE, EPOCH, Severity, Status
from stationioc.layout.record_types import LIMITS, Enumerated, Fields, Numeric
from stationioc.layout.values import INTEGER_RANGES, Array
from stationioc.records import rules
from stationioc.records.batch import Batch, Events

_REAL, _INTEGER, _BINARY, _STATE = 1, 2, 3, 4


class Growing:
    """Arrays of one length, as attributes."""

    def __init__(self, **columns: tuple[DTypeLike, object]) -> None:
        self._columns = columns
        self.size = 0
        for name, (kind, _) in columns.items():
            setattr(self, name, np.empty(0, kind))

    def grow(self, size: int) -> None:
        for name, (kind, initial) in self._columns.items():
            setattr(self, name, np.concatenate([getattr(self, name), np.full(size - self.size, initial, kind)]))
        self.size = size


class Values(Growing):
    """A record's value, and those last posted to monitors, posted to archivers, and alarmed."""

    val: Array
    mlst: Array
    alst: Array
    lalm: Array

    def __init__(self, kind: DTypeLike) -> None:
        super().__init__(**dict.fromkeys(("val", "mlst", "alst", "lalm"), (kind, 0)))


class Columns(Growing):
    time: Array
    severity: Array
    status: Array
    udf: Array
    given_severity: Array  # the alarm that came with the reading, which stands if the record is processed again
    given_status: Array
    way: Array  # how `process` reads the row; 0 if it cannot
    linked: Array
    is_number: Array  # its value is in `numbers`
    top: Array  # the highest state
    hyst: Array
    mdel: Array
    adel: Array

    def __init__(self) -> None:
        super().__init__(
            time=(np.int64, EPOCH),
            severity=(np.uint8, Severity.INVALID),
            status=(np.uint8, Status.UDF),
            udf=(bool, True),
            **dict.fromkeys(("linked", "is_number"), (bool, False)),
            **dict.fromkeys(("given_severity", "given_status", "way", "top"), (np.uint8, 0)),
            **dict.fromkeys(("hyst", "mdel", "adel"), (np.float64, 0)),
            **{limit: (np.float64, np.nan) for limit, *_ in LIMITS},
            **{severity: (np.uint8, 0) for _, severity, *_ in LIMITS},
        )
        self.numbers = Values(np.float64)
        self.objects = Values(object)  # for what a double cannot hold: strings, arrays and 64-bit integers

    def grow(self, size: int) -> None:
        super().grow(size)
        self.numbers.grow(size)
        self.objects.grow(size)
        # For one row at a time, which these do several times faster than numpy.
        stored = self.is_number, self.numbers.val, self.time, self.severity, self.status, self.udf
        self.views: tuple[Any, ...] = tuple(column.data for column in stored)

    def values(self, fields: Fields) -> Values:
        kind = fields.value_type
        return self.objects if kind.capacity or kind.element in ("string", "int64") else self.numbers

    def configure(self, rows: int | list[int], fields: Fields) -> None:
        self.way[rows], self.linked[rows] = 0, fields.linked
        self.is_number[rows] = self.values(fields) is self.numbers
        if fields.linked or self.values(fields) is self.objects:
            return
        if isinstance(fields, Enumerated):
            if not (any(fields.severities) or fields.codes or fields.cosv != "NO_ALARM"):
                self.way[rows] = _BINARY if fields.type in ("bi", "bo") else _STATE
                self.top[rows] = fields.value_type.size - 1
            return
        assert isinstance(fields, Numeric)
        self.way[rows] = _REAL if fields.value_type.element == "float64" else _INTEGER
        self.hyst[rows], self.mdel[rows], self.adel[rows] = fields.hyst, fields.mdel, fields.adel
        for limit, severity, *_ in LIMITS:
            level = Severity[getattr(fields, severity)]
            getattr(self, severity)[rows] = level
            getattr(self, limit)[rows] = getattr(fields, limit) if level else np.nan

    def interpret(self, batch: Batch) -> tuple[Array, Array]:
        """The readings as values, and which of them `process` can take. The others need a closer look."""
        way = self.way[batch.rows]
        if batch.values.dtype == object:
            plain = np.array([type(value) in (float, int, bool) and abs(value) < 1e300 for value in batch.values])
            values = np.where(plain, batch.values, 0).astype(np.float64)
            way = np.where(plain, way, 0)
        else:
            values = batch.values.astype(np.float64)
        fit = way == _REAL
        if not fit.all():
            lowest, highest = INTEGER_RANGES["int32"]
            whole = np.where(way == _BINARY, values != 0, np.trunc(values) + 0.0)
            low = np.where(way == _INTEGER, lowest, 0)
            high = np.where(way == _INTEGER, highest, self.top[batch.rows].astype(np.int64))
            taken = (way > _REAL) & (whole >= low) & (whole <= high) & ~np.isnan(values)
            values = np.where(fit, values, whole)
            fit |= taken
        return values, fit

    def process(self, batch: Batch) -> Events:
        """Process rows that are all different, with values from `interpret`."""
        rows, values, numbers = _as_slice(batch.rows), batch.values, self.numbers
        udf = np.isnan(values)
        with np.errstate(invalid="ignore", over="ignore"):
            severity, status = self._alarms(rows, batch, udf)
            masks = np.where((severity != self.severity[rows]) | (status != self.status[rows]), DBE_ALARM, 0)
            for posted, deadband, mask in ((numbers.mlst, self.mdel, DBE_VALUE), (numbers.alst, self.adel, DBE_LOG)):
                last = posted[rows]
                moved = _distance(last, values) > deadband[rows]
                posted[rows] = np.where(moved, values, last)
                masks += moved * mask
        numbers.val[rows], self.time[rows], self.udf[rows] = values, batch.times, udf
        self.severity[rows], self.status[rows] = severity, status
        self.given_severity[rows], self.given_status[rows] = batch.severity, batch.status
        return Events(batch.rows, masks.astype(np.uint8), values, batch.times, severity, status)

    def _alarms(self, rows: Array | slice, batch: Batch, udf: Array) -> tuple[Array, Array]:
        values, last_alarmed = batch.values, self.numbers.lalm[rows]
        severity, status = batch.severity.astype(np.uint8), batch.status.astype(np.uint8)
        raised = udf & (severity < Severity.INVALID)
        severity[raised], status[raised] = rules.UNDEFINED
        now_alarmed = np.where(udf, last_alarmed, values)
        undecided = ~udf
        for name, severity_name, _, side in LIMITS:
            level = getattr(self, severity_name)[rows]
            if not level.any():
                continue
            limit, beyond = getattr(self, name)[rows], np.greater_equal if side > 0 else np.less_equal
            held = (last_alarmed == limit) & beyond(values, limit - side * self.hyst[rows])
            met = undecided & (beyond(values, limit) | held)
            if met.any():
                raised = met & (level > severity)
                severity[raised], status[raised] = level[raised], Status[name.upper()]
                now_alarmed = np.where(raised, limit, np.where(met, last_alarmed, now_alarmed))
                undecided &= ~met
        self.numbers.lalm[rows] = now_alarmed
        return severity, status


def _as_slice(rows: Array) -> Array | slice:
    """Consecutive rows as a slice, which numpy reads without copying."""
    if rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all():
        return slice(rows[0], rows[-1] + 1)
    return rows


def _distance(old: Array, new: Array) -> Array:
    moved: Array = np.abs(new - old)
    if (odd := np.isnan(moved)).any():
        same = (old == new) | (np.isnan(old) & np.isnan(new))
        moved = np.where(odd, np.where(same, 0, np.inf), moved)
    return moved
