"""Turning the time columns into Unix nanoseconds."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import TypeVar

from stationioc.datafiles.clock import ORDERS, STAMP, guess_epoch, parse_count, parse_date, parse_time_of_day
from stationioc.datafiles.grid import Grid
from stationioc.datafiles.header import Heading
from stationioc.datafiles.header_zone import stated_zone
from stationioc.datafiles.options import TableOptions
from stationioc.datafiles.time_columns import fraction_unit
from stationioc.datafiles.zones import Stated, to_utc
from stationioc.times import EARLIEST, LATEST, parse_time

T = TypeVar("T")

_DATE_PARTS = re.compile(r"^(\d{1,4}) (\w+) (\d+)")
_CLOCK_PARTS = re.compile(r"(\S+) (\d\d?)(?: (\d\d?)(?: (\d\d?)([.,]\d+)?)?)?")


def read_times(
    grid: Grid, headings: list[Heading], indices: list[int], options: TableOptions, series: Sequence[list[int]] = ()
) -> list[int]:
    """`series` has the rows of each, if there are several: each passes through the end of summer time on its own."""
    if len(indices) > 1 and (unit := fraction_unit(headings[indices[-1]])):
        fractions = _each(grid, list(grid.columns[indices[-1]]), lambda text: _fraction(text, unit))
        seconds = read_times(grid, headings, indices[:-1], options, series)
        return [sum(pair) for pair in zip(seconds, fractions, strict=True)]
    texts = [" ".join(cells).strip() for cells in zip(*(grid.columns[index] for index in indices), strict=True)]
    name = " ".join(headings[index].name for index in indices)
    time_format = options.time_format or _epoch(grid, texts)
    if not time_format and len(indices) == 1 and re.search(r" \d\d:\d\d-\d\d:\d\d$", texts[0]):
        raise grid.fault(0, f"{texts[0]!r} could end in an interval or in a zone; set `time_format`")
    if not time_format and _could_be_decimal_hours(texts):
        raise grid.fault(0, f"{texts[0]!r} could end in minutes or in a fraction of an hour; set `time_format`")
    if time_format:
        stated = _each(grid, texts, lambda text: _formatted(text, time_format))
    else:
        stated = _written(grid, texts, name, options.date_order)
    if not options.timezone and (zoneless := [time for time in stated if not time.zone]):
        options = options.model_copy(update={"timezone": stated_zone(grid, headings, name, zoneless)})
    if not series:
        return to_utc(grid, texts, stated, options)
    times = [0] * len(texts)
    for rows in series:
        instants = to_utc(grid.part(rows, ()), [texts[row] for row in rows], [stated[row] for row in rows], options)
        for row, instant in zip(rows, instants, strict=True):
            times[row] = instant
    return times


def _could_be_decimal_hours(texts: list[str]) -> bool:
    quarters = all(re.search(r" \d\d?\.(00|25|50|75)$", text) for text in texts)
    return quarters and not all(text.endswith("00") for text in texts)


def _each(grid: Grid, texts: list[str], parse: Callable[[str], T]) -> list[T]:
    parsed = []
    for row, text in enumerate(texts):
        try:
            parsed.append(parse(text))
        except ValueError as error:
            raise grid.fault(row, f"{text[:80]!r} {error}") from None
    return parsed


def _fraction(text: str, unit: int) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text) or int(text) * unit >= 10**9:
        raise ValueError("is not a fraction of a second; set `time_columns`")
    return int(text) * unit


def _epoch(grid: Grid, texts: list[str]) -> str | None:
    epoch = guess_epoch(texts[0])
    if not epoch:
        return None
    if all(re.fullmatch(r"(19|20)\d\d(0\d|1[0-2])[0-3]\d[0-2]\d", text) for text in texts):
        raise grid.fault(0, f"{texts[0]!r} could be a date and an hour; set `time_format` to unix or '%Y%m%d%H'")
    for row, text in enumerate(texts):
        if guess_epoch(text) != epoch:
            raise grid.fault(row, f"{text[:80]!r} is not a {epoch} time like the first; mend it, or set `time_format`")
    return epoch


def _formatted(text: str, time_format: str) -> Stated:
    if "%" not in time_format:
        # A spreadsheet counts days on the wall clock.
        stated = Stated(parse_count(text, time_format), None if time_format == "excel" else "Z")
    else:
        try:
            moment = datetime.strptime(text, time_format)
        except (ValueError, re.error):
            raise ValueError(f"does not match the `time_format` {time_format!r}") from None
        if not re.search(r"%[YyGcx]", time_format):
            raise ValueError(f"has no year in the `time_format` {time_format!r}")
        stated = Stated(parse_time(moment.replace(tzinfo=UTC)), moment.strftime("%z") or None)
    if not EARLIEST < stated.wall < LATEST:
        raise ValueError(f"is outside the years 1824 to 2115 in the `time_format` {time_format!r}")
    return stated


def _written(grid: Grid, texts: list[str], name: str, order: str | None) -> list[Stated]:
    stamps = _each(grid, texts, _split)
    days = _days(grid, [date for date, _, _ in stamps], name, order)
    return [Stated(days[date] + time, zone) for date, time, zone in stamps]


def _split(text: str) -> tuple[str, int, str | None]:
    """The date as it is written, the nanoseconds into that day, and the zone."""
    # Year, month, day, hour, minute and second may each have had a column.
    text = _DATE_PARTS.sub(r"\1-\2-\3", " ".join(text.split()))
    if parts := _CLOCK_PARTS.fullmatch(text):
        text = f"{parts[1]} " + ":".join((part or "").zfill(2) for part in parts.group(2, 3, 4)) + (parts[5] or "")
    stamp = STAMP.fullmatch(text)
    if not stamp:
        raise ValueError("is not a date and time; mend it, or set `time_columns`, `time_format` or `last_line`")
    return stamp["date"], parse_time_of_day(stamp), stamp["zone"]


def _days(grid: Grid, dates: list[str], name: str, given: str | None) -> dict[str, int]:
    """The start of each date, in the only order of day, month and year that makes dates of them all."""
    distinct = dict.fromkeys(dates)
    orders = [given] if given else _order_in(name) or [o for o in ORDERS if o != "mdy" or "." not in dates[0]]
    readings = {order: {text: parse_date(text, order) for text in distinct} for order in orders}
    valid = {
        order: {text: day for text, day in days.items() if day is not None}
        for order, days in readings.items()
        if None not in days.values()
    }
    if not valid:
        row = max(next(row for row, text in enumerate(dates) if days[text] is None) for days in readings.values())
        raise grid.fault(row, f"{dates[row]!r} is not a date like the others; mend it, or set `date_order`")
    days, *others = valid.values()
    for text in distinct:
        if any(other[text] != days[text] for other in others):
            raise grid.fault(
                dates.index(text),
                f"{text!r} is a date in more than one order; set `date_order` to {' or '.join(valid)}",
            )
    return days


def _order_in(name: str) -> list[str]:
    """The order that a column's name spells out, as YYMMDD and "year month day" do."""
    spelled = re.search(r"(yy+|year|mm|month|dd|day)\W?(mm|month|dd|day)\W?(yy+|year|dd|day)", name.lower())
    order = "".join(part[0] for part in spelled.groups()) if spelled else ""
    return [order] if order in ORDERS else []
