"""Judging the times of another server's samples, alike for an archiver, a journal and a driver."""

from typing import Protocol

import numpy as np

from stationioc.epics import EPOCH, Severity, Status
from stationioc.layout.values import Array
from stationioc.records.batch import CLOCK_TOLERANCE, Flag
from stationioc.times import EARLIEST, LATEST, SECOND


class Timed(Protocol):
    @property
    def value(self) -> object: ...

    @property
    def time(self) -> int: ...

    @property
    def severity(self) -> int: ...

    @property
    def status(self) -> int: ...


def is_undefined(stamp: int, severity: int, status: int) -> bool:
    """A record that has never had a value has no sample to give."""
    return stamp in (0, EPOCH) and status == Status.UDF and severity == Severity.INVALID


def is_believed(stamp: int, now: int, nanoseconds: int = 0) -> bool:
    return stamp not in (0, EPOCH) and EARLIEST < stamp < now + CLOCK_TOLERANCE and 0 <= nanoseconds < SECOND


def are_believed(stamps: Array, now: Array, nanoseconds: Array) -> Array:
    """Of times from 1990 on, and unsigned nanoseconds: those that `is_believed`."""
    return np.asarray((stamps > EPOCH) & (stamps < now + CLOCK_TOLERANCE) & (nanoseconds < SECOND))


def storable(stamp: int) -> int:
    """A time that is not believed, within 64 bits."""
    return min(max(stamp, -2 * LATEST + 1), 2 * LATEST - 1)


def disorder(last: Timed, last_flags: int, new: Timed) -> int:
    """The flag of a sample that is not later than the one before, or 0."""
    if new.time < last.time and not last_flags & Flag.RESTAMPED:
        return int(Flag.LATE)
    if new.time != last.time:
        return 0
    same = same_alarm(last, new) and np.array_equal(np.asarray(last.value), np.asarray(new.value))
    return 0 if same else int(Flag.REPEATED)


def same_alarm(a: Timed, b: Timed) -> bool:
    return (a.severity, a.status) == (b.severity, b.status)
