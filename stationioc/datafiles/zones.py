"""From the wall clock to UTC."""

from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from itertools import groupby
from typing import NamedTuple

from stationioc.datafiles.clock import find_zone
from stationioc.datafiles.grid import Grid
from stationioc.datafiles.options import PASSES, TableOptions
from stationioc.times import SECOND


class Stated(NamedTuple):
    """A time as the file states it."""

    wall: int
    """Nanoseconds since 1970 on the wall clock."""
    zone: str | None


def to_utc(grid: Grid, texts: list[str], stated: list[Stated], options: TableOptions) -> list[int]:
    local = find_zone(options.timezone or "UTC")
    fixed = {zone: _fixed_offset(zone or options.timezone or "UTC") for zone in {time.zone for time in stated}}
    choices = []  # for each row its instant, or both in the hour that repeats
    for row, (wall, zone) in enumerate(stated):
        offset = fixed[zone]
        instants = _instants(wall, zone, local) if offset is None else [wall - offset]
        if not instants:
            remedy = "a name like Europe/Berlin" if zone else "a fixed offset like +01:00, if the clock kept one"
            raise grid.fault(row, f"{texts[row]!r} does not occur in the zone {local}; set `timezone` to {remedy}")
        choices.append(instants)
    times = [instants[0] for instants in choices]
    for repeated, group in groupby(range(len(times)), key=lambda row: len(choices[row]) > 1):
        if repeated:
            rows = list(group)
            turn = _turn(stated, rows)
            if turn is None and not options.repeated_hour:
                raise grid.fault(
                    rows[0], f"{texts[rows[0]]!r} occurs twice in {local}; set `repeated_hour` to first or second"
                )
            for row in rows:
                second = options.repeated_hour == PASSES[1] if turn is None else row >= turn
                times[row] = choices[row][second]
    return times


def _fixed_offset(zone: str) -> int | None:
    with suppress(ValueError):
        if isinstance(found := find_zone(zone), timezone):
            return _nanoseconds(found.utcoffset(None))
    return None


def _instants(wall: int, abbreviation: str | None, zone: tzinfo) -> list[int]:
    moment = datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=wall // SECOND)
    passes = [moment, moment.replace(fold=1)]
    early, late = (wall - _nanoseconds(each.utcoffset()) for each in passes)
    if early > late:
        return []  # the clocks skipped it
    named = zip((early, late), passes, strict=True)
    return sorted({time for time, each in named if not abbreviation or each.tzname() == abbreviation.upper()})


def _turn(stated: list[Stated], rows: list[int]) -> int | None:
    """The row that begins the second pass, if the clock is seen to go back once among these."""
    if stated[max(rows[0] - 1, 0)].wall > stated[rows[0]].wall or stated[0].wall > stated[-1].wall:
        return None  # the newest row is first
    back = [row for row in rows[1:] if stated[row].wall < stated[row - 1].wall]
    if len(rows) == 2 and stated[rows[0]].wall == stated[rows[1]].wall:
        return rows[1]
    return back[0] if len(back) == 1 else None


def _nanoseconds(offset: timedelta | None) -> int:
    return (offset or timedelta()) // timedelta(seconds=1) * SECOND
