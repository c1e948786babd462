"""Durations in seconds and instants in Unix nanoseconds, to and from text."""

import math
import re
import time
from datetime import UTC, date, datetime, timedelta, tzinfo

import numpy as np

SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 86_400 * SECOND
EARLIEST = -(2**62)  # 1823
LATEST = 2**62  # 2116

Instant = str | int | date | datetime | np.datetime64
"""A time: Unix nanoseconds, a datetime, a date, or text such as `2027-03-01T12:00`, `now` or `-2h`."""

_UNITS = {"us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 604_800, "y": 31_557_600}
_DURATION = re.compile(r"([0-9.]+(?:e[-+]?[0-9]+)?) ?([a-z]*)")
_FRACTION = re.compile(r"(?<=\d\d:\d\d:\d\d)[.,](\d+)")
_UNIX = datetime(1970, 1, 1, tzinfo=UTC)


def parse_duration(value: object) -> float:
    """Seconds, from `100ms`, `5s`, `1min`, `1h`, `30d` or a bare number."""
    try:
        match = _DURATION.fullmatch(str(value).strip().lower())
        seconds = float(match[1]) * _UNITS[match[2] or "s"] if match else math.nan
    except (KeyError, ValueError):
        seconds = math.nan
    if seconds * SECOND >= LATEST:
        raise ValueError(f"{value!r} is too long for a duration")
    if math.isnan(seconds):
        raise ValueError(f"{value!r} is not a duration; write seconds, or a number and one of {', '.join(_UNITS)}")
    return seconds


def format_duration(seconds: float) -> str:
    for unit in ("d", "h", "min", "s"):
        if seconds >= _UNITS[unit] and seconds % _UNITS[unit] == 0:
            return f"{int(seconds // _UNITS[unit])}{unit}"
    return f"{seconds:g}s" if seconds >= 1 else f"{seconds * 1000:g}ms"


def parse_time(value: Instant, zone: tzinfo = UTC) -> int:
    """Unix nanoseconds, from those, a datetime, a date's midnight, ISO 8601, `now`, or `-2h`.

    `zone` is for a time with none.
    """
    if isinstance(value, datetime | np.datetime64) and value != value:
        raise ValueError("NaT is not a time")
    if isinstance(value, str):
        instant = _parse_text(value.strip(), zone)
    elif isinstance(value, datetime):
        aware = value if value.tzinfo else value.replace(tzinfo=zone)
        instant = (aware - _UNIX) // timedelta(microseconds=1) * 1000 + getattr(value, "nanosecond", 0)
    elif isinstance(value, date):
        instant = parse_time(datetime(value.year, value.month, value.day), zone)
    elif isinstance(value, np.datetime64):
        whole = value.astype("datetime64[s]")  # in nanoseconds, a distant time would wrap around
        seconds = min(max(int(whole.astype(np.int64)), EARLIEST // SECOND - 10**5), LATEST // SECOND + 10**5)
        instant = parse_time((_UNIX + timedelta(seconds=seconds)).replace(tzinfo=zone))
        instant += int((value - whole).astype("timedelta64[ns]").astype(np.int64))
    elif isinstance(value, int | np.integer):
        instant = int(value)
        if 0 < instant < 10**15:
            raise ValueError(f"{value} would be in January 1970: a time as an integer is in nanoseconds")
    else:
        raise ValueError(
            f"{value!r} is not a time; give ISO 8601 text, a date, a datetime, or integer Unix nanoseconds"
        )
    return min(max(instant, EARLIEST), LATEST)


def _parse_text(text: str, zone: tzinfo) -> int:
    if text == "now":
        return time.time_ns()
    if text.startswith("-"):
        return time.time_ns() - round(parse_duration(text[1:]) * SECOND)
    # datetime would cut the fraction to microseconds.
    fraction = _FRACTION.search(text)
    try:
        whole = datetime.fromisoformat(_FRACTION.sub("", text))
    except ValueError:
        raise ValueError(f"{text!r} is not a time; write 2024-05-10, 2024-05-10T17:00:00Z, -2h or now") from None
    return parse_time(whole, zone) + (int(fraction[1][:9].ljust(9, "0")) if fraction else 0)


def format_time(instant: int) -> str:
    """ISO 8601 in UTC, with nine decimals unless it is a whole second."""
    seconds, nanoseconds = divmod(instant, SECOND)
    whole = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(seconds))
    return f"{whole}.{nanoseconds:09}Z" if nanoseconds else f"{whole}Z"
