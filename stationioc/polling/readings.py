"""From what a driver returns to a batch that shares no memory with it."""

import time
from typing import Any

import numpy as np

from stationioc.epics import Severity, Status
from stationioc.layout.driver import Readings
from stationioc.layout.values import Array
from stationioc.records.batch import Batch


def to_batch(rows: Array, result: object) -> Batch:
    readings = result if isinstance(result, Readings) else Readings(result)
    values = _copy(readings.values)
    if len(values) != len(rows):
        raise ValueError(f"the driver gave {len(values)} values for {len(rows)} records")
    times = time.time_ns() if readings.times is None else readings.times
    if np.asarray(times).dtype.kind not in "iu":
        raise ValueError("the driver's times must be integers, in Unix nanoseconds")
    severity, status = np.zeros((2, len(rows)), np.uint8)
    if readings.severity is not None or np.any(readings.status):
        status[:] = readings.status
        severity[:] = (status > 0) * Severity.INVALID if readings.severity is None else readings.severity
        if severity.max(initial=0) > Severity.INVALID or status.max(initial=0) > max(Status):
            raise ValueError("the driver gave a severity or a status that EPICS does not have")
        status[severity == 0] = Status.NO_ALARM
        status[(severity > 0) & (status == 0)] = Status.READ
    return Batch(rows, values, np.full(len(rows), times, np.int64), severity, status)


def failure(rows: Array, status: Status) -> Batch:
    return to_batch(rows, Readings(np.full(len(rows), None), status=status))


def _copy(values: Any) -> Array:
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "biuf":
        return values.copy()
    if all(type(value) is float for value in values):
        return np.array(values, np.float64)
    return np.fromiter(map(own, values), object, len(values))


def own(value: object) -> object:
    """One value in a form that its driver can no longer change."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, bytearray):
        return bytes(value)
    return value.copy() if isinstance(value, np.ndarray | list) else value
