"""LabVIEW measurement files (.lvm): segments of channels, each with its own start time and units."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from decimal import Decimal
from pathlib import Path

import numpy as np

from stationioc.datafiles.cells import split_line
from stationioc.datafiles.clock import guess_epoch, parse_count
from stationioc.datafiles.column import Column
from stationioc.datafiles.grid import Grid
from stationioc.datafiles.header import Heading
from stationioc.datafiles.options import TableOptions
from stationioc.datafiles.shape import Shape
from stationioc.datafiles.stamps import read_times
from stationioc.datafiles.units import split_units
from stationioc.errors import StationError
from stationioc.times import EARLIEST, LATEST, SECOND, parse_time

_END_OF_HEADER = "***End_of_Header***"
_UNSET = parse_time("1904-01-03")  # LabVIEW's time zero, in any zone, is before this


@dataclass
class LvmSegment:
    line: int
    tags: dict[str, list[str]]
    """The cells of each line of its header. A channel's entry is in the channel's own column."""
    titles: list[str]
    rows: dict[int, list[str]] = field(default_factory=dict)

    def tag(self, name: str, index: int) -> str:
        return "".join(self.tags.get(name, [])[index : index + 1])


@dataclass
class LvmChannel:
    units: str
    origin: int | None = None
    """The time at which X was 0, in the last segment."""
    lines: list[int] = field(default_factory=list)
    times: list[int] = field(default_factory=list)
    cells: list[str] = field(default_factory=list)


def is_labview(lines: list[str]) -> bool:
    return any(line.lstrip('" ').startswith("LabVIEW Measurement") for line in lines[:10])


def read_labview(path: Path, lines: list[str], options: TableOptions) -> list[Column]:
    head = "\n".join(lines[:100])
    separator = re.search(r'^"?(?:Writer_Version|Separator)"? *([\t,;])', head, re.M)
    shape = Shape(separator[1] if separator else "\t", [], [])
    if not options.decimal:  # LabVIEW writes no marks between thousands
        commas = shape.delimiter != "," and any(
            re.search(r"\d,\d+(E[-+]\d+)?\"?([\t;]|$)", line) for line in lines[:200]
        )
        options = options.model_copy(update={"decimal": "comma" if commas else "point"})
    channels: dict[str, LvmChannel] = {}
    for segment in _segments(path, lines, shape.delimiter):
        _add(Grid(path, shape, [], [segment.line]), segment, channels, options)
    if not channels:
        raise StationError(f"{path}: found no rows below a line that begins with X_Value")
    return [
        Column(
            Grid(path, shape, [], channel.lines, [tuple(channel.cells)]),
            0,
            Heading(name, "", *split_units(name, channel.units)),
            np.array(channel.times, np.int64),
            options,
        )
        for name, channel in channels.items()
    ]


def _segments(path: Path, lines: list[str], delimiter: str) -> Iterator[LvmSegment]:
    segment: LvmSegment | None = None
    tags: dict[str, list[str]] = {}
    opened = 0  # the line that began the header being read
    special = False
    for number, line in enumerate(lines, 1):
        cells = [_unescaped(cell) for cell in split_line(line, delimiter)] if line.strip() else []
        if not any(cells):
            continue
        if special or cells[0] == "***Start_Special***":
            special = cells[0] != "***End_Special***"
        elif cells[0] == "X_Value" or (cells[0] == _END_OF_HEADER and segment):
            if segment and segment.rows:
                yield segment
            titles = segment.titles if segment and cells[0] == _END_OF_HEADER else cells
            segment, opened = LvmSegment(number, dict(tags), titles), 0
        elif cells[0] and not re.match(r"[-+.,\d]", cells[0]):
            if cells[0] == "Channels":
                tags = {name: tags[name] for name in ("Date", "Time") if name in tags}
            tags[cells[0]] = cells
            opened = opened or number
        elif segment and opened:
            break
        elif segment:
            if any(cells[len(segment.titles) :]):
                raise StationError(f"{path}:{number}: has more cells than line {segment.line} has names; mend the line")
            segment.rows[number] = cells + [""] * (len(segment.titles) - len(cells))
    if segment and opened:
        raise StationError(
            f"{path}:{opened}: {lines[opened - 1].strip()[:80]!r} is neither a row nor the start of a whole header;"
            " mend the line, or set `last_line`"
        )
    if segment and segment.rows:
        yield segment


def _unescaped(cell: str) -> str:
    return re.sub(r"\\(09|0A|0D|2C|5C)", lambda code: chr(int(code[1], 16)), cell) if "\\" in cell else cell


def _add(grid: Grid, segment: LvmSegment, channels: dict[str, LvmChannel], options: TableOptions) -> None:
    x, titles = 0, segment.titles
    for index, title in enumerate(titles):
        if title == "X_Value":
            x = index
        elif any(cells[index] for cells in segment.rows.values()):
            name = title if title and titles.count(title) == 1 else f"{title} {index + 1}".strip()
            comment = title == "Comment" and not any(titles[index + 1 :])
            units = "" if comment else segment.tag("Y_Unit_Label", index)
            channel = channels.setdefault(name, LvmChannel(units))
            if units != channel.units:
                raise grid.fault(0, f"the units of {name!r} change from {channel.units!r} to {units!r}; split the file")
            first = comment or not segment.tag("Date", index)
            _extend(grid, segment, channel, index, 1 if first else index, 0 if comment else x, options)


def _extend(
    grid: Grid, segment: LvmSegment, channel: LvmChannel, index: int, tagged: int, x: int, options: TableOptions
) -> None:
    """`index`, `tagged` and `x` are the columns of the channel's values, of its header and of its X."""

    def count(text: str, line: int, epoch: str = "unix") -> int:
        try:
            return parse_count(text, epoch)
        except ValueError:
            raise StationError(f"{grid.path}:{line}: {text[:80]!r} is not a number of seconds; mend the line") from None

    if (dimension := segment.tag("X_Dimension", tagged)) not in ("", "Time"):
        raise grid.fault(0, f"X is {dimension!r} here, and only channels against time can be read")
    rows = [(place, line, cells) for place, (line, cells) in enumerate(segment.rows.items()) if cells[index]]
    has_x = any(cells[x] for _, _, cells in rows)
    x0 = segment.tag("X0", tagged) or "0"
    first = count(x0, segment.line)
    if guess_epoch(rows[0][2][x] if has_x else x0) == "labview":
        origin = count("0", segment.line, "labview")
    else:
        origin = _start(grid, segment, tagged, options)
        # A later segment may give its own start, while X goes on counting from that of the first.
        if channel.origin is not None and 2 * abs(origin - first - channel.origin) < abs(first):
            origin -= first
    channel.origin = origin
    if has_x:
        times = [origin + count(cells[x], line) for _, line, cells in rows]
    elif len(segment.rows) > 1 and segment.tag("Samples", tagged) == "1":
        raise grid.fault(0, "the rows were written one at a time with no X column, so their times are not in the file")
    else:
        step = segment.tag("Delta_X", tagged)
        count(step, segment.line)
        seconds = Decimal(step.replace(",", "."))
        times = [origin + first + round(place * seconds * SECOND) for place, _, _ in rows]
    if not EARLIEST < min(times) <= max(times) < LATEST:
        raise grid.fault(0, "the times of this segment are outside the years 1824 to 2115")
    channel.times += times
    channel.lines += [line for _, line, _ in rows]
    channel.cells += [cells[index] for _, _, cells in rows]


def _start(grid: Grid, segment: LvmSegment, tagged: int, options: TableOptions) -> int:
    date, time = segment.tag("Date", tagged), segment.tag("Time", tagged)
    if not date or not time:
        raise grid.fault(0, "the header above gives no Date and Time for X to count from; add them")
    (start,) = read_times(replace(grid, columns=[(f"{date} {time}",)]), [Heading()], [0], options)
    if start < _UNSET:
        raise grid.fault(0, f"the Date above is {date}, which is LabVIEW's for none; put in the true Date and Time")
    return start
