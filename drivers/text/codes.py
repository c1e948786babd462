"""The numbers with which an instrument says that it has no reading."""

import math
from collections.abc import Sequence

from stationioc import Readings, Record, Status

from .converters import Mismatch, is_scpi_code

_OVERLOAD_BELOW = 9.905e37  # between SCPI's infinity and its "not a number"


def readings(records: Sequence[Record], values: Sequence[object], scpi_codes: bool) -> Readings:
    """A value may be a `Mismatch`."""
    judged = [judge(record, value, scpi_codes) for record, value in zip(records, values, strict=True)]
    return Readings([value for value, _ in judged], status=[status for _, status in judged])


def judge(record: Record, value: object, scpi_codes: bool) -> tuple[object, Status]:
    """What the record is given for a value in a reply, and with what status."""
    if isinstance(value, Mismatch):
        return None, Status.READ
    kind = record.fields.value_type
    if kind.capacity and isinstance(value, str):
        return value or [], Status.NO_ALARM
    if not scpi_codes or kind.element == "string" or value in kind.labels:
        return value, Status.NO_ALARM
    if not isinstance(value, list):
        status = _status(value)
        is_nan = isinstance(value, float) and math.isnan(value)  # for which a record has its own alarm
        return (None, status) if status and not is_nan else (value, Status.NO_ALARM)
    statuses = [_status(each) for each in value]
    if not any(statuses):
        return value, Status.NO_ALARM
    marked = [math.nan if status else each for each, status in zip(value, statuses, strict=True)]
    return marked if kind.element.startswith("float") else None, max(statuses)


def _status(value: object) -> Status:
    try:
        number = float(value) if isinstance(value, str | int | float) else math.nan
    except ValueError:
        return Status.NO_ALARM if value else Status.READ  # the record judges text, but would take none for 0
    if math.isfinite(number) and not is_scpi_code(number):
        return Status.NO_ALARM
    return Status.HWLIMIT if math.isinf(number) or abs(number) < _OVERLOAD_BELOW else Status.READ
