"""A PV's history as the appliance's clients ask for it: raw, or through an operator."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import pyarrow as pa

from stationioc.appliance.protocol import ARRAY, DOUBLE, FLOAT, INT, STRING, Event, type_of
from stationioc.archive.history import History
from stationioc.archive.reduction import bin_for
from stationioc.archive.samples import column, python_values
from stationioc.cells import as_text
from stationioc.epics import Status
from stationioc.errors import StationError
from stationioc.times import SECOND

DEFAULT_BIN = 900
DEFAULT_POINTS = 1000
LONGEST_BIN = 10**9
UNDEFINED = 4  # the severity that Phoebus draws as a gap
AT_ONCE = 10_000

_STATISTICS = ("mean", "min", "max", "std", "variance", "count")
_PICKS = ("firstSample", "lastSample", "firstFill", "lastFill")


class Request(NamedTuple):
    pv: str
    first: int
    last: int
    operator: str = ""
    argument: int | None = None
    gaps: bool = False


def parse_pv(text: str, operator: str = "") -> tuple[str, str, int | None]:
    """From `NAME` or `op_N(NAME)`: the name, the operator and its argument."""
    if match := re.fullmatch(r"([A-Za-z]+(?:_[^()]*)?)\((.+)\)", text):
        operator, text = match[1], match[2]
    operator, has_argument, argument = operator.partition("_")
    if has_argument and not (re.fullmatch("[0-9]{1,10}", argument) and 0 < int(argument) <= LONGEST_BIN):
        raise StationError(f"the argument of {operator} is a whole number from 1 to {LONGEST_BIN}")
    return plain_name(text), operator, int(argument) if has_argument else None


def plain_name(text: str) -> str:
    return text.strip().removeprefix("ca://").removeprefix("pva://").removesuffix(".VAL")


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


def events(history: History, request: Request) -> tuple[int, Iterator[Event]]:
    """The reply's type, and its events. An unknown operator gives raw data, as the appliance does."""
    _, first, last, operator, argument, _ = request
    native = native_type(history, first, last)
    if operator == "ncount":
        return INT, iter([Event(first, min(history.count(first, last), 2**31 - 1))])
    if operator == "nth":
        return native, islice(
            (e for e in _raw(history, request) if e.time >= first), 0, None, argument or DEFAULT_POINTS
        )
    if operator in _PICKS:
        return native, _picks(_raw(history, request), operator, (argument or DEFAULT_BIN) * SECOND)
    if operator.removesuffix("Sample") in _STATISTICS:
        return DOUBLE, _statistic(history, request, (argument or DEFAULT_BIN) * SECOND)
    is_number = native != STRING and native < ARRAY
    reduces = operator in ("optimized", "optimLastSample") and is_number
    if reduces and (period := bin_for(history, first, last, argument or DEFAULT_POINTS)):
        return ARRAY + DOUBLE, _optimized(history, request, period)
    return native, _raw(history, request)


def _raw(history: History, request: Request) -> Iterator[Event]:
    """The appliance has no row for an outage: the sample after one says when it was."""
    lost: tuple[int, int] | None = None
    for table in _pieces(history.samples(request.first, request.last)):
        columns = (column(table, name).tolist() for name in ("time", "severity", "status"))
        for value, time, severity, status in zip(python_values(table), *columns, strict=True):
            if value is None:
                lost = lost or (time, status)
                if request.gaps:
                    yield Event(time, None, UNDEFINED, status)
            elif lost:
                fields = [("cnxlostepsecs", str(lost[0] // SECOND)), ("cnxregainedepsecs", str(time // SECOND))]
                yield Event(
                    time, value, severity, status, (*fields, *[("startup", "true")] * (lost[1] == Status.DISABLE))
                )
                lost = None
            else:
                yield Event(time, value, severity, status)


def _pieces(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    for table in tables:
        step = max(1, min(AT_ONCE, len(table) * 2**21 // max(table.nbytes, 1)))
        yield from (table[at : at + step] for at in range(0, len(table), step))


def _picks(raw: Iterator[Event], operator: str, period: int) -> Iterator[Event]:
    chosen: Event | None = None
    for event in chain(raw, [None]):
        if chosen and (event is None or event.time // period != chosen.time // period):
            if operator.endswith("Sample"):
                yield chosen
            else:
                bins = range(chosen.time // period, event.time // period if event else chosen.time // period + 1)
                yield from (chosen._replace(time=number * period + period // 2, fields=()) for number in bins)
            chosen = None
        if chosen is None or operator.startswith("last"):
            chosen = event


def _bins(history: History, request: Request, period: int) -> Iterator[dict[str, Any]]:
    """Stamped in the middle, with the standard deviation of a sample. The value from before comes as an empty bin."""
    start = request.first // period * period
    if (held := history.held(period, start)) is not None and not math.isnan(held):
        yield dict.fromkeys(("mean", "min", "max", "last"), held) | {
            "time": start - period // 2,
            "count": 0,
            "std": 0.0,
            "severity": 0,
        }
    for table in _pieces(history.bins(period, request.first, request.last + 1)):
        for row, time in zip(table.drop(["pv", "time"]).to_pylist(), column(table, "time").tolist(), strict=True):
            if row["count"] > 1:
                row["std"] = (
                    math.nan if row["std"] is None else row["std"] * math.sqrt(row["count"] / (row["count"] - 1))
                )
            if row["mean"] is not None or request.gaps:
                yield row | {"time": time + period // 2}


def _statistic(history: History, request: Request, period: int) -> Iterator[Event]:
    name = request.operator.removesuffix("Sample")
    for row in _bins(history, request, period):
        if row["mean"] is None:
            yield Event(row["time"], None, UNDEFINED)
        elif row["count"] or name == request.operator:
            yield Event(row["time"], float(row["std"] ** 2 if name == "variance" else row[name]), row["severity"])


def _optimized(history: History, request: Request, period: int) -> Iterator[Event]:
    names = ("mean", "std", "min", "max", "count", *(["last"] if request.operator == "optimLastSample" else []))
    for row in _bins(history, request, period):
        values = [math.nan if row[name] is None else float(row[name]) for name in names]
        yield Event(row["time"], values, UNDEFINED if row["mean"] is None else row["severity"])


def as_type(value: Any, number: int) -> Any:
    """A value for a reply of this type; None if it cannot be one."""
    element, is_array = number % ARRAY, number >= ARRAY
    if value is None:  # a gap
        blank = "" if element == STRING else math.nan if element in (FLOAT, DOUBLE) else 0
        return [blank] if is_array else blank
    if number == STRING:
        return as_text(value)
    if is_array != isinstance(value, list):
        return None
    first = (value[0] if value else None) if is_array else value
    if first is not None and (
        isinstance(first, str) != (element == STRING) or (isinstance(first, float) and element not in (FLOAT, DOUBLE))
    ):
        return None
    return value
