"""Alarm limits and deadbands, and the states of the enumerated types, for linked records."""

import math
from typing import Annotated, cast

from stationioc.epics import DBE_LOG, DBE_VALUE, Status
from stationioc.features.database.dbf import FIXED, PP, USHORT, AsValue, Dbf, Double, Ulong
from stationioc.features.database.record import CHANGE, LEVELS, F
from stationioc.features.database.support import Support
from stationioc.layout.record_types import LIMITS, Enumerated, Numeric, Posted
from stationioc.layout.values import Array, PvValue
from stationioc.records import rules
from stationioc.times import SECOND

_RANGES = (Status.SOFT, Status.LOLO, Status.LOW, Status.NO_ALARM, Status.HIGH, Status.HIHI)
_THRESHOLD = 0.6321  # of the way to another range, at which a filtered alarm follows


def filtered(before: float, level: int, passed: int, constant: float) -> float:
    """AFVL: an alarm's level through a low-pass filter. Its sign gives the filter hysteresis."""
    if not before:
        return float(level)
    kept = constant / (max(passed, 0) / SECOND + constant)
    after = kept * before + math.copysign(1 - kept, before) * level
    return -after if after - math.floor(after) > _THRESHOLD else after


class NumericSupport(Support[F]):
    val: float
    lalm: Annotated[float, AsValue, FIXED] = 0
    mlst: Annotated[float, AsValue, FIXED] = 0
    alst: Annotated[float, AsValue, FIXED] = 0
    afvl: Annotated[Double, FIXED] = 0
    _checked = 0

    def settle(self) -> None:
        """The first value counts as posted."""
        self.mlst = self.alst = self.lalm = self.val

    def check_alarms(self) -> None:
        if self.udf:
            self.alarm_if_undefined()
            self.afvl = 0
        elif not self.fields.alarm_limits:
            self.lalm = self.val
        elif (constant := (fields := cast(Numeric, self.fields)).__dict__.get("aftc", 0)) > 0:
            self._filter(fields, constant)
        else:
            (severity, status), self.lalm = rules.check_limits(fields, self.val, (self.nsev, self.nsta), self.lalm)
            self.alarm(status, severity)
        self._checked = self.time

    def _filter(self, fields: Numeric, constant: float) -> None:
        status = Status(rules.check_limits(fields, self.val, rules.NO_ALARM, self.lalm)[0][1])
        self.afvl = filtered(self.afvl, _RANGES.index(status), self.time - self._checked, constant)
        status = _RANGES[abs(math.floor(self.afvl))]
        severity = next((LEVELS[getattr(fields, key)] for limit, key, *_ in LIMITS if limit == status.name.lower()), 0)
        if not severity:
            self.lalm = self.val
        elif self.alarm(int(status), severity):
            self.lalm = getattr(fields, status.name.lower())

    def monitor(self) -> None:
        value, mask, (mdel, adel) = self.val, self.reset_alarms(), self.fields.deadbands
        if (moved := abs(value - self.mlst)) > mdel or (moved != moved and rules.distance(self.mlst, value) > mdel):
            self.mlst, mask = value, mask | DBE_VALUE
        if (moved := abs(value - self.alst)) > adel or (moved != moved and rules.distance(self.alst, value) > adel):
            self.alst, mask = value, mask | DBE_LOG
        self.post_value(mask)
        self.post_others(mask)

    def post_others(self, mask: int) -> None:
        """`mask` is that of the value's event."""


class StateSupport(Support[F]):
    val: int
    lalm: Annotated[int, Dbf(USHORT), FIXED] = 0
    mlst: Annotated[int, Dbf(USHORT), FIXED] = 0
    rval: Annotated[Ulong, PP] = 0
    """The raw value at start."""
    oraw: Annotated[Ulong, FIXED] = 0
    mask: Annotated[Ulong, FIXED] = 0
    """The bits of the raw value that belong to this record. With 0, all of them do."""

    def settle(self) -> None:
        self.mlst = self.lalm = self.val
        self.oraw = self.rval

    @property
    def state_severity(self) -> int:
        severities = self.fields.severities
        if len(severities) == 2:
            return severities[bool(self.val)]
        return severities[self.val] if self.val < len(severities) else LEVELS[self.fields.__dict__["unsv"]]

    def check_state(self, severity: int) -> None:
        self.alarm(Status.STATE.value, severity)
        # In base, a multi-bit record keeps this alarm until it returns to the state that it left.
        if self.val != self.lalm:
            raised = self.alarm(Status.COS.value, LEVELS[cast(Enumerated, self.fields).cosv])
            self.lalm = self.lalm if raised and len(self.fields.state_fields) > 2 else self.val

    def monitor(self) -> None:
        mask = self.reset_alarms() | CHANGE * (self.mlst != self.val)
        self.mlst = self.val
        self.post_value(mask)
        self.post_if_changed("rval", "oraw", mask)


class PostedSupport(Support[F]):
    """For text and arrays."""

    val: str | Array
    _posted: PvValue | None = None
    _length = 0

    def settle(self) -> None:
        self._posted, self._length = (
            None if self.udf and self.fields.type in ("lsi", "lso") else self.val,
            len(self.val),
        )

    def changed(self, key: str) -> None:
        if len(self.val) != self._length:
            self._length = len(self.val)
            self.post("LEN" if isinstance(self.val, str) else "NORD")

    def monitor(self) -> None:
        self.changed("val")
        same = self._posted is None and bool(self.udf)  # a long string that has never been set differs from ""
        mask = self.reset_alarms() | rules.posting(
            cast(Posted, self.fields), self.val if same else self._posted, self.val
        )
        self._posted = self._posted if same else self.val
        self.post_value(mask)
