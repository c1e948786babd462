"""Finding the columns that give a row's time."""

import re

from stationioc.datafiles.cells import CellKind
from stationioc.datafiles.clock import LOOSE_CLOCK, STAMP, SUFFIX, TIME_OF_DAY, guess_epoch
from stationioc.datafiles.grid import Grid
from stationioc.datafiles.header import TIME_NAME, Heading, bare_name, columns_named
from stationioc.datafiles.options import TableOptions

# The names of columns that each hold one part of a time, the largest part first.
PARTS = ("year|yr|yyyy|yy", "month|mon?|mm", "day|dd|dy", "hours?|hr|hh", "minutes?|min?|mn|mm", "seconds?|sec|ss")
FRACTIONS = {"milliseconds?|millis|msec": 10**6, "microseconds?|micros|usec": 10**3, "nanoseconds?|nanos?|nsec": 1}

_ROW_TIME = re.compile(r"_?time|time_?stamp|date[-_/]?time")
_CLOCK_NAME = re.compile(r"(?:local)?time|(?:uhr)?zeit|heure|h?ora|tid|aika|время|ut.?|hh\W?mm.*")


def find_time_columns(grid: Grid, headings: list[Heading], options: TableOptions) -> list[int]:
    """Their indices, the date first."""
    if options.time_columns:
        return columns_named(grid, headings, "time_columns", options.time_columns)
    names = [bare_name(heading) for heading in headings]
    named = [index for index, name in enumerate(names) if TIME_NAME.search(name)]
    first = [column[0] for column in grid.columns]
    if options.time_format:
        found = _formatted(grid, named, options.time_format)
    else:
        counts = [index for index in named if guess_epoch(first[index])]
        found = _written(grid, names, named) or _parts(names, 0) or _one(grid, counts)
        if not found and (guess_epoch(first[0]) or (len(first[0]) > 8 and STAMP.fullmatch(first[0]))):
            found = [0]
    if not found:
        raise grid.fault(
            0,
            f"found no date and time in {' | '.join(first)[:80]!r}; set `time_columns` and, if need be, `time_format`",
        )
    following = found[-1] + 1
    return [*found, following] if following < len(names) and fraction_unit(headings[following]) else found


def fraction_unit(heading: Heading) -> int:
    """The nanoseconds in a unit of a column that holds fractions of a second; 0 for any other column."""
    return next((unit for name, unit in FRACTIONS.items() if re.fullmatch(name, bare_name(heading))), 0)


def _formatted(grid: Grid, named: list[int], time_format: str) -> list[int]:
    """As many columns as the format has words, from the first that is named or written like a time."""
    found = [min([*named, *(index for index, kind in enumerate(grid.shape.kinds) if kind is CellKind.TIME)], default=0)]
    while sum(len(grid.columns[index][0].split()) for index in found) < len(time_format.split()):
        if found[-1] + 1 == len(grid.columns):
            break
        found.append(found[-1] + 1)
    return found


def _written(grid: Grid, names: list[str], named: list[int]) -> list[int]:
    """A date and a time of day, in one column or in several."""
    first = [column[0] for column in grid.columns]
    times = [index for index, kind in enumerate(grid.shape.kinds) if kind is CellKind.TIME]
    clocks = [index for index in times if TIME_OF_DAY.fullmatch(first[index])]
    stamps = {index: stamp for index, cell in enumerate(first) if (stamp := STAMP.fullmatch(cell))}
    believed = [index for index in stamps if index in times or index in named]
    if loose := [index for index in range(len(first)) if _is_loose_clock(grid, names, index, believed)]:
        believed, clocks = [index for index in believed if index not in loose], clocks or loose
    whole = [index for index in believed if stamps[index]["date"] != first[index]]
    # Loggers add the times of maxima, and databases those of the query.
    found = _one(grid, [index for index in whole if _ROW_TIME.fullmatch(names[index])] or whole)
    if not found:
        dates = [index for index in believed if index in times or re.search("yy|dat|дата", names[index])]
        found = _one(grid, dates) or [index for index in stamps if clocks and index < clocks[0]][-1:]
        if not found:
            return _parts(names, 0)[:3] + _one(grid, clocks) if clocks and _parts(names, 0) else []
        digits = [index for index in named if index not in found and re.fullmatch(r"time|ut.?|hhmm.*", names[index])]
        found += _one(grid, clocks) or _one(grid, digits) or _parts(names, 3)
    while found[-1] + 1 < len(first) and SUFFIX.fullmatch(first[found[-1] + 1]):
        found.append(found[-1] + 1)
    return found


def _is_loose_clock(grid: Grid, names: list[str], index: int, dates: list[int]) -> bool:
    """Whether a column of cells like 18.00.00 is the time of day that goes with a date in another."""
    cells = grid.columns[index]
    if not {*dates} - {index} or not re.fullmatch(LOOSE_CLOCK, cells[0]):
        return False
    if _CLOCK_NAME.fullmatch(names[index]):
        return True
    never_dates = (re.fullmatch(r"\d\d?[-.]00[-.]\d\d", cell) for cell in cells)
    return index - 1 in dates and any(never_dates)


def _parts(names: list[str], largest: int) -> list[int]:
    """The columns named for the parts of a time, from the largest on and for as long as there is one."""
    found: list[int] = []
    for part in PARTS[largest:]:
        matching = [index for index, name in enumerate(names) if index not in found and re.fullmatch(part, name)]
        # The minutes follow the hour: elsewhere, "min" is a minimum.
        if part in PARTS[4:]:
            matching = [index for index in matching if index == found[-1] + 1]
        if not matching:
            break
        found.append(matching[0])
    return found if largest + len(found) >= 3 else []


def _one(grid: Grid, indices: list[int]) -> list[int]:
    if len(indices) > 1:
        choices = " or ".join(f"{index + 1} ({grid.columns[index][0]!r})" for index in indices[:5])
        raise grid.fault(0, f"the time could be in column {choices}; set `time_columns`")
    return indices
