"""Processing one record of any type, by the rules of EPICS base. `columns` does the same for many numbers."""

import math

import numpy as np

from stationioc.epics import DBE_LOG, DBE_VALUE, Severity, Status
from stationioc.errors import Refused
from stationioc.layout.record_types import Enumerated, Fields, Numeric, Posted
from stationioc.layout.values import Array, PvValue, ValueType, to_number
from stationioc.text import cut

Alarm = tuple[int, int]  # severity, status

NO_ALARM: Alarm = (0, 0)
UNDEFINED: Alarm = (int(Severity.INVALID), int(Status.UDF))
UNREADABLE: Alarm = (int(Severity.INVALID), int(Status.READ))
OUT_OF_RANGE: Alarm = (int(Severity.INVALID), int(Status.HWLIMIT))
CUT_SHORT: Alarm = (int(Severity.MINOR), int(Status.HWLIMIT))
UNKNOWN_STATE: Alarm = (int(Severity.INVALID), int(Status.STATE))


def worst(first: Alarm, second: Alarm) -> Alarm:
    return second if second[0] > first[0] else first


def interpret(fields: Fields, raw: object, alarm: Alarm) -> tuple[PvValue | None, Alarm]:
    """A driver's reading as the record's value, or as None if it gives none, and the alarm that goes with it."""
    kind: ValueType = fields.value_type
    if raw is None and alarm[0]:
        return None, alarm
    if raw is None or (isinstance(raw, float) and raw != raw) or (isinstance(raw, str) and not raw):
        if kind.element == "float64" and kind.capacity is None:
            return math.nan, alarm
        if kind.element != "string" or not isinstance(raw, str):
            return None, worst(alarm, UNREADABLE)
    if kind.capacity is not None and isinstance(raw, np.ndarray | list | tuple | bytes) and len(raw) > kind.capacity:
        raw, alarm = raw[: kind.capacity], worst(alarm, CUT_SHORT)
    elif kind.element == "string" and isinstance(raw, str) and cut(raw, kind.size) != raw:
        raw, alarm = cut(raw, kind.size), worst(alarm, CUT_SHORT)
    try:
        return (_state(fields, raw) if kind.element == "enum" else kind.convert(raw)), alarm
    except Refused:
        fault = (
            UNKNOWN_STATE if kind.element == "enum" else OUT_OF_RANGE if isinstance(raw, int | float) else UNREADABLE
        )
        return None, worst(alarm, fault)


def _state(fields: Fields, raw: object) -> PvValue:
    if not (isinstance(raw, str) and raw in fields.value_type.labels):
        raw = to_number(raw)
        if fields.type in ("bi", "bo"):
            raw = int(raw != 0)
        elif fields.codes:
            raw = fields.codes.index(raw) if raw in fields.codes else -1
    return fields.value_type.convert(raw)


def clamp(fields: Fields, value: PvValue) -> PvValue:
    low, high = fields.drive_limits
    if high > low and isinstance(value, int | float) and fields.is_enforced:
        return high if value > high else low if value < low else value
    return value


def check_limits(fields: Numeric, value: float, alarm: Alarm, last_alarmed: float) -> tuple[Alarm, float]:
    for limit, side, severity, status in fields.alarm_limits:
        margin = fields.hyst if last_alarmed == limit else 0
        if (value >= min(limit, limit - margin)) if side > 0 else (value <= max(limit, limit + margin)):
            return ((severity, status), limit) if severity > alarm[0] else (alarm, last_alarmed)
    return alarm, value


def check_state(fields: Enumerated, value: int, alarm: Alarm, last_alarmed: float) -> tuple[Alarm, float]:
    alarm = worst(alarm, (fields.severities[value], int(Status.STATE)))
    if value == last_alarmed:
        return alarm, value
    changed = worst(alarm, (int(Severity[fields.cosv]), int(Status.COS)))
    # In base, a multi-bit record keeps this alarm until it returns to the state that it left.
    keeps = changed != alarm and fields.type in ("mbbi", "mbbo")
    return changed, last_alarmed if keeps else value


def distance(old: float, new: float) -> float:
    if old == new or (old != old and new != new):
        return 0
    moved = abs(new - old)
    return moved if moved == moved else math.inf


def posting(fields: Posted, old: PvValue | None, new: str | Array) -> int:
    """The events of a string or an array."""
    mask = (fields.mpst == "Always") * DBE_VALUE | (fields.apst == "Always") * DBE_LOG
    if mask != DBE_VALUE | DBE_LOG:
        same = (
            old == new
            if isinstance(new, str)
            else np.array_equal(np.asarray(old), new, equal_nan=new.dtype.kind == "f")
        )
        mask |= 0 if same else DBE_VALUE | DBE_LOG
    return int(mask)


def number_or_nan(value: object) -> float:
    try:
        return math.nan if isinstance(value, str) and not value else float(to_number(value))
    except Refused:
        return math.nan
