"""Dates, times of day, zones and counts from an epoch, as single cells spell them."""

import re
from datetime import date, timedelta, timezone, tzinfo
from decimal import Decimal
from zoneinfo import ZoneInfo

from stationioc.times import DAY, SECOND

ORDERS = ("dmy", "mdy", "ymd")
UNIX_DAY = date(1970, 1, 1).toordinal()

# The day of the epoch, and the nanoseconds in a unit.
EPOCHS = {
    "unix": (date(1970, 1, 1), SECOND),
    "unix_ms": (date(1970, 1, 1), 10**6),
    "unix_us": (date(1970, 1, 1), 10**3),
    "unix_ns": (date(1970, 1, 1), 1),
    "labview": (date(1904, 1, 1), SECOND),
    "excel": (date(1899, 12, 30), DAY),
    "mjd": (date(1858, 11, 17), DAY),
}

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*"
_FLAGS = re.ASCII | re.IGNORECASE

DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d{4}[:_]\d\d[:_]\d\d|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d{{1,4}}\.?[-/ ]?{_MONTH}[-/ ]?\d{{1,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+|:\d{3})?)?"
# On its own, 10.05.12 could as well be a date, so these are times only after one.
LOOSE_CLOCK = r"\d\d?[-._]\d\d[-._]\d\d(?:[.,]\d+)?|\d\d?[.h]\d\d"
INTERVAL = r"\d{6}-\d{6}|\d\d?:\d\d:\d\d ?- ?\d\d?:\d\d:\d\d|\d\d?:\d\d ?- ?\d\d?:\d\d"
_DIGITS = r"\d{6}(?:[.,]\d+)?|\d{4}"
_OFFSET = r"(?:UTC|GMT)?([-+])(\d\d?)(?::?([0-5]\d))?"
_ZONE = r"(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|[A-Z]{1,5}"

STAMP = re.compile(
    rf"(?P<date>{DATE}|\d{{8}}|\d{{6}})"
    r"(?:(?:[T_]|,? +|(?<!^\d{6})(?:[-:/]| - )|(?<=^\d{8}))"
    rf"(?:(?<= )(?P<interval>{INTERVAL})|(?P<clock>{CLOCK}|{LOOSE_CLOCK}|{_DIGITS}))"
    rf"\s*(?P<half>[AP]M)? *(?P<zone>{_ZONE})?)?",
    _FLAGS,
)
TIME_OF_DAY = re.compile(rf"(?:{INTERVAL}|{CLOCK}) *(?:[AP]M)? *(?:{_ZONE})?", _FLAGS)
# What may follow a time of day in a column of its own.
SUFFIX = re.compile(r"[AaPp][Mm]|UTC?|GMT|[CEW]ES?T|[CEMP][DS]T|[BIJ]ST|MSK|AMT|[-+]\d\d:\d\d|[-+]0\d[03]0")


def find_zone(text: str) -> tzinfo:
    if text.upper() in ("Z", "UT", "UTC", "GMT"):
        return timezone(timedelta())
    try:
        if match := re.fullmatch(_OFFSET, text, _FLAGS):
            return timezone(int(f"{match[1]}1") * timedelta(hours=int(match[2]), minutes=int(match[3] or 0)))
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"unknown time zone {text!r}; write UTC, +04:00, or a name like Asia/Yerevan") from None


def parse_date(text: str, order: str) -> int | None:
    """Nanoseconds from 1970 to the day, or None if it is not a date in that order.

    A year of four digits and a month's name stand for themselves, wherever the order would put them.
    """
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    if len(parts) == 1:
        first, second = (4, 6) if len(text) == 8 and order == "ymd" else (2, 4)
        parts = [text[:first], text[first:second], text[second:]]
    elif parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha() and (len(parts[2]) == 4 or order == "mdy"):
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    century = 0 if len(year) == 4 else 1900 if int(year) >= 50 else 2000
    try:
        number = MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        found = date(century + int(year), number, int(day))
    except ValueError:
        return None
    return (found.toordinal() - UNIX_DAY) * DAY if len(year) in (2, 4) and 1824 <= found.year <= 2115 else None


def parse_time_of_day(stamp: re.Match[str]) -> int:
    """Nanoseconds from the start of the stamp's date to its time, or to the end of its interval."""
    if not stamp["interval"]:
        return _parse_clock(stamp["clock"] or "0000", stamp["half"])
    start, end = (_parse_clock(part.strip(), stamp["half"]) for part in stamp["interval"].split("-"))
    return end if end >= start else end + DAY


def _parse_clock(text: str, half: str | None) -> int:
    parts = re.findall(r"\d+", text)
    if len(parts[0]) > 2:
        parts = [parts[0][:2], parts[0][2:4], parts[0][4:] or "0", *parts[1:]]
    hour, minute, second = map(int, [*parts, "0"][:3])
    fraction = "".join(parts[3:])
    if minute > 59 or second > 60 or (half and not 1 <= hour <= 12):
        raise ValueError("has no such time of day")
    if half:
        hour = hour % 12 + (12 if half.upper() == "PM" else 0)
    nanoseconds = (hour * 3600 + minute * 60 + second) * SECOND + int(fraction[:9].ljust(9, "0"))
    if hour > 23 and nanoseconds != DAY:
        raise ValueError("has no such time of day")
    return nanoseconds


def parse_count(text: str, epoch: str) -> int:
    """Nanoseconds from 1970, from a count of the epoch's units."""
    if not re.fullmatch(r"[-+]?\d{1,20}(?:[.,]\d{0,30})?(?:e[-+]?\d\d?)?", text, _FLAGS):
        raise ValueError(f"is not a time in the format {epoch}")
    start, unit = EPOCHS[epoch]
    return round(Decimal(text.replace(",", ".")) * unit) + (start.toordinal() - UNIX_DAY) * DAY


def guess_epoch(text: str) -> str | None:
    """The one epoch that puts this count between 1985 and 2050."""
    for epoch in ("unix", "unix_ms", "unix_us", "unix_ns", "labview"):
        try:
            seconds = parse_count(text, epoch) // SECOND
        except ValueError:
            return None
        if 473_385_600 <= seconds < 2_524_608_000:
            return epoch
    return None
