"""Tables whose rows belong to several series, with a column that says which."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

from stationioc.datafiles.cells import CellKind
from stationioc.datafiles.grid import Grid
from stationioc.datafiles.header import Heading, bare_name, columns_named
from stationioc.datafiles.options import TableOptions
from stationioc.epics import Severity, Status

MAX_SERIES = 10_000
NO_SERIES = "none"
SEVERITIES, STATUSES = (
    {text: int(code) for code in codes for text in (code.name, f"{code:d}", f"{code:d}.0", f"{code:d},0")}
    for codes in (Severity, Status)
)

_KEY = re.compile(
    r"(?:series|metric|pv|channel|tags?|sensor|variable|param(?:eter)?|field|measurement|signal|quantity|item|key"
    r"|point|probe|device|station|site|location|host|instance|entity|topic|kanal)[-_]?(?:name|id)?|name|id"
)
_VALUE = re.compile(r"_?value|val|reading|wert|messwert")
_REMARK = re.compile(r"stat(e|us)|mode|quality|flag|note|comment|remark|message|event|units?|severity|alarm|level")
_INFLUX_OWN = ("", "result", "table", "_start", "_stop")


class SeriesColumns(NamedTuple):
    """What the columns of such a table are for, as indices."""

    keys: list[int]
    value: int | None
    """The one that is called the value. Each of `others` is a further quantity of the series."""
    others: list[int]
    units: int | None
    alarm: list[int]
    """The severity and the status, or as many of them as there are."""


def find_series(grid: Grid, headings: list[Heading], times: list[int], options: TableOptions) -> SeriesColumns | None:
    """None for an ordinary table, with a column for each quantity."""
    if options.series_columns == (NO_SERIES,):
        return None
    names = {
        index: bare_name(heading)
        for index, heading in enumerate(headings)
        if index not in times and (heading.name or any(grid.columns[index]))
    }
    influx = any(bare_name(heading) == "_time" for heading in headings) and "table" in names.values()
    if influx:
        names = {index: name for index, name in names.items() if name not in _INFLUX_OWN}
    value = next((index for index, name in names.items() if _VALUE.fullmatch(name)), None)
    if options.series_columns:
        keys = columns_named(grid, headings, "series_columns", options.series_columns)
    elif influx and value is not None:
        keys = sorted(
            names.keys() - {value}, key=lambda index: (names[index] == "_field", names[index] != "_measurement", index)
        )
    else:
        keys = _keys(grid, headings, names, value, times)
    rest = {index: name for index, name in names.items() if index not in keys}
    if not keys or not rest:
        return None
    value = value if value in rest else None
    units, alarm = None, list[int]()
    if value is not None:
        units = next((index for index, name in rest.items() if name in ("unit", "units", "egu", "einheit")), None)
        for wanted, codes in (("severity", SEVERITIES), ("status", STATUSES)):
            found = [index for index, name in rest.items() if name == wanted and {*grid.columns[index]} <= {*codes}]
            if not found:
                break
            alarm += found[:1]
    return SeriesColumns(keys, value, [index for index in rest if index not in (value, units, *alarm)], units, alarm)


def names_series(names: list[str]) -> bool:
    """Whether a header with these names could be that of several series."""
    return len(names) > 1 and any(_KEY.fullmatch(name.lower()) or _VALUE.fullmatch(name.lower()) for name in names)


def rows_by_series(grid: Grid, keys: list[int]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = defaultdict(list)
    for row, cells in enumerate(zip(*(grid.columns[index] for index in keys), strict=True)):
        if not any(cells):
            raise grid.fault(row, f"the row names no series; mend it, or set `series_columns` to {NO_SERIES}")
        found[":".join(filter(None, cells))].append(row)
        if len(found) > MAX_SERIES:
            raise grid.fault(row, f"there are more series than the limit of {MAX_SERIES}; set `series_columns`")
    return found


def _keys(grid: Grid, headings: list[Heading], names: dict[int, str], value: int | None, times: list[int]) -> list[int]:
    moments = list(zip(*(grid.columns[index] for index in times), strict=True))

    def is_text(index: int) -> bool:
        return grid.shape.kinds[index] is CellKind.TEXT

    def alternates(index: int) -> bool:
        return 1 < len({*grid.columns[index]}) < len(moments)

    def distinct(keys: list[int]) -> int:
        return len({*zip(moments, *(grid.columns[index] for index in keys), strict=True)})

    def could_be_key(index: int) -> bool:
        """Under a name like `sensor`, numbers are readings unless they are whole, and they or the times come again."""
        whole = all(map(str.isdigit, grid.columns[index]))
        return not headings[index].units and (is_text(index) or (whole and (alternates(index) or shared)))

    def is_evidence(index: int) -> bool:
        if value is not None and (is_text(index) or index < value):
            return True
        # The events of a log may each have a name or an id of their own.
        varies = alternates(index) if names[index] in ("name", "id") else len({*grid.columns[index]}) > 1
        return is_text(index) and varies

    shared = 2 * sum(count for count in Counter(moments).values() if count > 1) >= len(moments)
    named = [index for index, name in names.items() if _KEY.fullmatch(name) and could_be_key(index)]
    keys = named if any(map(is_evidence, named)) or (shared and distinct(named) > distinct([])) else []
    unnamed = [
        index
        for index, name in names.items()
        if is_text(index) and index not in (value, *keys) and not _REMARK.fullmatch(name)
    ]
    for index in unnamed:
        if shared and distinct(keys) < distinct([*keys, index]) == len(moments) and alternates(index):
            return sorted([*keys, index])
    for index in () if keys else unnamed:
        if value is not None and index < value and len({*grid.columns[index]}) > 1:
            raise grid.fault(
                0,
                f"column {headings[index].name!r} could say which series each value belongs to;"
                f" set `series_columns` to {index + 1} if it does, or else to {NO_SERIES}",
            )
    return keys
