"""A PV's history as the appliance's clients ask for it: raw, or through an operator."""

import math
import re
import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from stationioc.archive.appliance.bins import FROM_SAMPLES, filled, flyers, picked, statistics, with_measure
from stationioc.archive.appliance.protocol import ARRAY, DOUBLE, FLOAT, INT, STRING, Event, type_of
from stationioc.archive.query.reduction import bin_for
from stationioc.archive.store.history import History
from stationioc.archive.store.samples import Stored, timed_values
from stationioc.cells import as_text
from stationioc.epics import Status
from stationioc.errors import Refused, StationError
from stationioc.layout.names import plain_name
from stationioc.times import SECOND

DEFAULT_ARGUMENT = 900  # seconds in a bin, and also the step of nth
DEFAULT_POINTS = 1000
DEFAULT_DEVIATIONS = 3.0
LONGEST_BIN = 10**9
MAX_BINS = 10**7
UNDEFINED = 4  # the severity that Phoebus draws as a gap

_FROM_SUMMARIES = ("mean", "min", "max", "std", "variance", "popvariance", "jitter", "count")
_STATISTICS = tuple(name + end for end in ("", "Sample") for name in (*_FROM_SUMMARIES, *FROM_SAMPLES))
_FLYERS = ("flyers", "ignoreflyers")
_PICKS = ("firstSample", "lastSample")
_FILLS = ("firstFill", "lastFill")
_OPTIMIZED = ("optimized", "optimLastSample")
OPERATORS = ("raw", "ncount", "nth", *_OPTIMIZED, *_PICKS, *_FILLS, *_FLYERS, *_STATISTICS)


class DataQuery(NamedTuple):
    pv: str
    first: int
    last: int
    operator: str = ""
    argument: int | None = None
    gaps: bool = False
    deviations: float = DEFAULT_DEVIATIONS

    @property
    def period(self) -> int:
        return (self.argument or DEFAULT_ARGUMENT) * SECOND


def parse_pv(text: str, operator: str = "") -> tuple[str, str, int | None, float]:
    """From `NAME` or `op_N(NAME)`: the name, the operator, its argument, and the deviations of `flyers_N_D`."""
    if match := re.fullmatch(r"([A-Za-z]+(?:_[^()]*)?)\((.+)\)", text):
        operator, text = match[1], match[2]
    operator, has_argument, argument = operator.partition("_")
    if operator and operator not in OPERATORS:
        raise Refused(f"there is no operator {operator!r} here; there are {', '.join(OPERATORS)}")
    deviations = DEFAULT_DEVIATIONS
    if operator in _FLYERS and (match := re.fullmatch(r"([0-9]+)_([0-9]{1,9}(?:\.[0-9]*)?)", argument)):
        argument, deviations = match[1], float(match[2])
    if has_argument and not (re.fullmatch("[0-9]{1,10}", argument) and 0 < int(argument) <= LONGEST_BIN):
        raise StationError(f"the argument of {operator} is a whole number from 1 to {LONGEST_BIN}")
    return plain_name(text), operator, int(argument) if has_argument else None, deviations


def native_type(history: History, first: int, last: int) -> int:
    """One type for the whole reply: the PV's newest in the range, or double if it has had other numeric ones."""
    versions = history.metadata()
    in_range = [
        type_of(version["type"])
        for index, version in enumerate(versions)
        if (index == 0 or version["since"] <= last)
        and (index + 1 == len(versions) or versions[index + 1]["since"] > first)
    ] or [DOUBLE]
    newest = in_range[-1]
    alike = {number for number in in_range if number // ARRAY == newest // ARRAY and number % ARRAY != STRING}
    return newest // ARRAY * ARRAY + DOUBLE if newest % ARRAY != STRING and len(alike) > 1 else newest


def check(history: History, request: DataQuery) -> None:
    """Refuse what has no answer, or too long a one. A reply that has begun cannot say why it stops."""
    pv, first, last, operator, *_ = request
    if operator in (*_STATISTICS, *_FLYERS) and not _is_number(native_type(history, first, last)):
        raise Refused(f"{operator} is for numbers, and {pv} holds text or arrays: ask for it raw, or with lastSample")
    end = min(last, time.time_ns())
    if operator in (*_STATISTICS, *_FILLS) and end - first > MAX_BINS * request.period:
        # A window that opens long before the PV's first sample has no bins there.
        alike = request._replace(operator=operator if operator in _FILLS else "mean")
        oldest = next(events(history, alike)[1], None)
        if oldest and (bins := (end - max(first, oldest.time)) // request.period) > MAX_BINS:
            raise Refused(
                f"{operator} of {pv} would have {bins:,} bins, and the most is {MAX_BINS:,}: "
                "ask for longer bins or a shorter time"
            )


def events(history: History, request: DataQuery) -> tuple[int, Iterator[Event]]:
    """The reply's type, and its events."""
    _, first, last, operator, argument, *_ = request
    native = native_type(history, first, last)
    if operator == "ncount":
        return INT, iter([Event(first, min(history.count(first, last), 2**31 - 1))])
    if operator == "nth":
        return native, _nth(history, request)
    if operator in (*_PICKS, *_FILLS):
        picks = picked(_raw(history, request), request.period, newest=operator.startswith("last"))
        return native, filled(picks, request.period, first, last) if operator in _FILLS else picks
    if operator in _FLYERS:
        read = partial(_raw, history, request)
        return native, flyers(read, request.period, request.deviations, outside=operator == "flyers")
    if operator in _STATISTICS:
        return DOUBLE, _statistic(history, request)
    points = min(argument or DEFAULT_POINTS, MAX_BINS)
    if operator in _OPTIMIZED and _is_number(native) and (period := bin_for(history, first, last, points)):
        return ARRAY + DOUBLE, _optimized(history, request, period)
    return native, _raw(history, request)


def _is_number(number: int) -> bool:
    return number != STRING and number < ARRAY


def _raw(history: History, request: DataQuery) -> Iterator[Event]:
    """The appliance has no row for an outage: the sample after one says when it was."""
    lost: tuple[int, int] | None = None
    for at, value, severity, status in timed_values(history.samples(request.first, request.last)):
        if value is None:
            lost = lost or (at, status)
            if request.gaps:
                yield Event(at, None, UNDEFINED, status)
        elif lost:
            fields = [("cnxlostepsecs", str(lost[0] // SECOND)), ("cnxregainedepsecs", str(at // SECOND))]
            yield Event(at, value, severity, status, (*fields, *[("startup", "true")] * (lost[1] == Status.DISABLE)))
            lost = None
        else:
            yield Event(at, value, severity, status)


def _nth(history: History, request: DataQuery) -> Iterator[Event]:
    seen = 0
    for event in _raw(history, request):
        if event.time >= request.first:
            if event.value is None or seen % (request.argument or DEFAULT_ARGUMENT) == 0:
                yield event
            seen += event.value is not None


def _statistic(history: History, request: DataQuery) -> Iterator[Event]:
    name = request.operator.removesuffix("Sample")
    rows = partial(with_measure, FROM_SAMPLES[name]) if name in FROM_SAMPLES else statistics
    for row in rows(history, request.period, request.first, request.last):
        if row.is_outage:
            if request.gaps:
                yield Event(row.time, None, UNDEFINED)
        elif row.samples or name == request.operator:
            if name == "count":
                yield Event(row.time, float(row.samples), row.severity if row.samples else 0)
            else:
                yield Event(row.time, row.measure if name in FROM_SAMPLES else getattr(row, name), row.severity)


def _optimized(history: History, request: DataQuery, period: int) -> Iterator[Event]:
    """Of whole bins, so that a plot needs no samples at all."""
    first, last = request.first // period * period, (request.last // period + 1) * period - 1
    size = 6 if request.operator == "optimLastSample" else 5
    for row in statistics(history, period, first, last):
        if not (is_outage := row.is_outage) or request.gaps:
            values = [row.mean, row.std, row.min, row.max, float(row.samples), row.last]
            yield Event(row.time, values[:size], UNDEFINED if is_outage else row.severity)


def as_type(value: Stored, number: int) -> Any:
    """A value for a reply of this type; None if it cannot be one."""
    element, is_array = number % ARRAY, number >= ARRAY
    if value is None:  # a gap
        blank = "" if element == STRING else math.nan if element in (FLOAT, DOUBLE) else 0
        return [blank] if is_array else blank
    if number == STRING:
        return as_text(value)
    if is_array != isinstance(value, list):
        return None
    first = (value[0] if value else None) if isinstance(value, list) else value
    if first is not None and (
        isinstance(first, str) != (element == STRING) or (isinstance(first, float) and element not in (FLOAT, DOUBLE))
    ):
        return None
    return value
