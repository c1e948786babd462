"""The time zone that a file states above its rows."""

import re
from datetime import UTC, datetime, timedelta

from stationioc.datafiles.clock import find_zone
from stationioc.datafiles.grid import Grid
from stationioc.datafiles.header import Heading
from stationioc.datafiles.zones import Stated
from stationioc.times import HOUR, SECOND

# Abbreviations with one meaning: the hours east of Greenwich, and a place whose clocks go by it.
ABBREVIATIONS = {
    **dict.fromkeys(("CET", "MEZ"), (1, "Europe/Berlin")),
    **dict.fromkeys(("CEST", "MESZ"), (2, "Europe/Berlin")),
    "WET": (0, "Europe/Lisbon"),
    "WEST": (1, "Europe/Lisbon"),
    "EET": (2, "Europe/Athens"),
    "EEST": (3, "Europe/Athens"),
    "MSK": (3, "Europe/Moscow"),
    "JST": (9, "Asia/Tokyo"),
    "EST": (-5, "America/New_York"),
    "EDT": (-4, "America/New_York"),
    "MST": (-7, "America/Denver"),
    "MDT": (-6, "America/Denver"),
    "PST": (-8, "America/Los_Angeles"),
    "PDT": (-7, "America/Los_Angeles"),
}

_PLACE = re.compile(
    r"\b(?:Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Europe|Indian|Pacific|Etc|US|Canada)(?:/[-+\w]+)+"
)
_OFFSET = re.compile(r"(?:(?<![a-z])(?:UTC?|GMT) ?|(?<![^ (\[,])(?=[-+]\d\d:?\d\d))([-+]) ?(\d+(?:[:.]\d+)?)", re.I)
_OTHERS = "LT|LST|LDT|[ECMP]T|[ABCHIKS][SD]T|AMT|AK[SD]T|A[CEW][SD]T|NZ[SD]T|SAST|HKT|SGT|BRT"
_KNOWN = "|".join(ABBREVIATIONS)
_ABBREVIATION = re.compile(rf"(?<![^\W_])(?:{_KNOWN}|(?<=_)(?i:{_KNOWN})|{_OTHERS})(?![^\W_])")
_LOCAL = re.compile(r"local|lokal|ortszeit|(?:standard|daylight|summer|eastern|central|mountain|pacific) time", re.I)
_UNIVERSAL = re.compile(r"(?<![^\W_])(?:UTC?|GMT|Z)(?![^\W_])", re.I)
_TITLE = re.compile(
    r"(?:time[ _]?zone|zeitzone|\btz\b|utc[ _]offset|\btime(?:stamp)?s (?:are )?(?:in|are)\b)(.*)", re.I
)
_ZONE_NAME = r"time[ _]?zone|zeitzone|tz|utc[ _]?offset"
_SETTING = re.compile(rf'\W*(?:{_ZONE_NAME})"?\s*[:=,;\t][\s"]*([^,;\t"]+)[\s",;]*', re.I)


def stated_zone(grid: Grid, headings: list[Heading], name: str, times: list[Stated]) -> str | None:
    """As `timezone` would give it: from the time's own name, a column of zones, or a title like `Time zone: CET`."""
    settings = [
        " ".join(dict.fromkeys(filter(None, cells)))
        for heading, cells in zip(headings, grid.columns, strict=True)
        if re.fullmatch(_ZONE_NAME, heading.title, re.I)
    ]
    settings += [match[1].strip() for line in grid.head if (match := _SETTING.fullmatch(line))]
    titles = [match[1].strip(' \t:=,;"') for line in grid.head if (match := _TITLE.search(line))]
    for text in filter(None, (name, *settings, *titles)):
        try:
            if zone := _zone_in(text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-"), times):
                find_zone(zone)
                return zone
            if text in settings:
                raise ValueError("that is not a zone that is known here")
        except ValueError as error:
            raise grid.fault(0, f"the times are in {text.strip()[:80]!r}: {error}; set `timezone`") from None
    return None


def _zone_in(text: str, times: list[Stated]) -> str | None:
    stated = {*_PLACE.findall(text)} or {sign + hours for sign, hours in _OFFSET.findall(text)}
    if len(stated) > 1:
        raise ValueError("that is more than one zone")
    if stated or re.fullmatch(r"[-+]\d\d?", text):
        return stated.pop() if stated else text
    if re.search(r"(?:UTC|GMT)[ _.]*(?:0?[1-9]|1[0-4])(?![^\W_])", text, re.I):
        raise ValueError("the offset has no sign")
    if words := [word.upper() for word in _ABBREVIATION.findall(text)]:
        if any(word not in ABBREVIATIONS for word in words):
            raise ValueError("that is a local time, and its name is used in more than one zone")
        hours, region = ABBREVIATIONS[words[0]]
        if len({ABBREVIATIONS[word][1] for word in words}) > 1:
            raise ValueError("that is more than one zone")
        if len({ABBREVIATIONS[word][0] for word in words}) > 1:
            return region  # as in CET/CEST
        # People write CET both for a clock that keeps it all year and for one that follows summer time.
        zone = find_zone(region)
        for hour in {time.wall // HOUR for time in times}:
            if datetime.fromtimestamp(hour * HOUR // SECOND, UTC).replace(tzinfo=zone).utcoffset() != timedelta(
                hours=hours
            ):
                raise ValueError(f"that could be {hours:+03}:00 all year, or follow summer time as {region} does")
        return f"{hours:+03}:00"
    if _LOCAL.search(text):
        raise ValueError("that is a local time")
    return "UTC" if _UNIVERSAL.search(text) else None
