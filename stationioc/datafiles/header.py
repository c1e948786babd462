"""Naming the columns from the lines above the rows, and finding a column by name."""

import re
import unicodedata
from bisect import bisect
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import pairwise, takewhile
from typing import NamedTuple

from stationioc.datafiles.cells import FIGURES, CellKind, is_comment, kind_of, split_line
from stationioc.datafiles.clock import SUFFIX
from stationioc.datafiles.grid import Grid
from stationioc.datafiles.options import DELIMITERS
from stationioc.datafiles.units import is_unit, split_units, without_brackets
from stationioc.errors import StationError, unknown

MAX_HEADER_LINES = 3

TIME_NAME = re.compile(
    r"time|date|datum|zeit|stamp|epoch|unix|labview|yy|hh:?mm|дата|время|(?<![^\W_])(?:t|ts|utc?|secs?|seconds|year)(?![^\W_])",
    re.I,
)
_UNITS = r"\([^()]*\)|\[[^\[\]]*\]"
# Between single blanks, units in brackets stay with the word before them, and a sign with the word after it.
_WORDS = re.compile(rf'"[^"]*"|(?:[%#] )?(?:{_UNITS}|\S)+(?: (?:{_UNITS}))*')
_PHRASES = re.compile(r"\S+(?: \S+)*")


class Heading(NamedTuple):
    title: str = ""
    below: str = ""
    """What the further lines of the header add: units, mostly."""
    label: str = ""
    """The name without the units."""
    units: str = ""

    @property
    def name(self) -> str:
        return f"{self.title} {self.below}".strip()


def campbell_header(lines: list[str]) -> int | None:
    """The line with the names, in a file from a Campbell Scientific logger."""
    marks = (number for number, line in enumerate(lines[:10], 1) if re.match(r'"?TO(A5|ACI1)\b', line))
    return next((number + 1 for number in marks), None)


def read_header(grid: Grid, header_line: int | None) -> list[Heading]:
    """A heading for each column; an empty one where the file has none."""
    blank = [Heading()] * len(grid.columns)
    if header_line == 0:
        return blank
    lines = _header_lines(grid.head, header_line)
    fitting = {number: names for number, line in lines.items() if (names := _names(grid, line))}
    if header_line in fitting:
        chosen = header_line
    elif fitting and not header_line:
        chosen = max(fitting, key=lambda number: _merit(grid, number, fitting[number]))
    else:
        _refuse_misfit(grid, lines, header_line)
        return blank
    further = [
        _further(grid, lines[chosen], number, line)
        for number, line in lines.items()
        if number > chosen and not is_comment(grid.head[number - 1])
    ]
    further = [cells for cells in further if any(cells)]
    campbell = chosen == campbell_header(grid.head)
    if campbell:  # the units, then what the logger did to the readings
        units = split_line("".join(grid.head[chosen : chosen + 1]), grid.shape.delimiter)
        units += [""] * len(blank)
    else:
        comments = [line for number, line in lines.items() if number > chosen and is_comment(grid.head[number - 1])]
        rows = [*further, *(split_line(line, grid.shape.delimiter) for line in comments)]
        units = next(
            (cells for cells in rows if len(cells) >= len(blank) and _holds_units(grid, cells)), [""] * len(blank)
        )
    headings = []
    for index, title in enumerate(fitting[chosen]):
        below = " ".join(cells[index] for cells in further if cells[index])
        # Lines under the units qualify the reading, as Avg does; those above them go on with the name.
        rest = [] if campbell else [cells[index] for cells in takewhile(lambda cells: cells is not units, further)]
        headings.append(Heading(title, below, *split_units(" ".join([title, *rest]), without_brackets(units[index]))))
    labels = Counter(heading.label for heading in headings)
    return [heading if labels[heading.label] == 1 else _told_apart(heading) for heading in headings]


def _holds_units(grid: Grid, cells: list[str]) -> bool:
    times = _time_columns(grid)
    said = [cell for index, cell in enumerate(cells) if index not in times and cell.strip("-")]
    marked = re.search(r"^(units?|TS|UTC.*|GMT.*)$|yy|hh", cells[times[0]], re.I)
    return bool(said) and (bool(marked) or 2 * sum(map(is_unit, said)) >= len(said))


def _told_apart(heading: Heading) -> Heading:
    """For one of several with the same label: what looked like units may be what tells them apart, as in T (in)."""
    return heading if is_unit(heading.units) else heading._replace(label=heading.name, units="")


def find_column(headings: list[Heading], wanted: str | int, numbered: bool = True) -> int:
    """The index of the column with this name or number. Raises `ValueError`."""
    spellings: tuple[Callable[[Heading], bool], ...] = (
        lambda heading: heading.name == wanted,
        lambda heading: _fold(heading.name) == _fold(str(wanted)),
        lambda heading: _fold(heading.title) == _fold(str(wanted)),
        lambda heading: bare_name(heading) == _fold(str(wanted)),
        lambda heading: _fold(heading.label) == _fold(str(wanted)),
        lambda heading: _fold(heading.title.partition(",")[0]) == _fold(str(wanted)),
    )
    for matches in spellings if isinstance(wanted, str) and wanted.strip() else ():
        found = [index for index, heading in enumerate(headings) if matches(heading)]
        if len(found) == 1:
            return found[0]
        if found:
            choices = ", ".join(f"{index + 1} ({headings[index].name})" for index in found)
            raise ValueError(f"{wanted!r} could be any of the columns {choices}; give the whole name or the number")
    if numbered and re.fullmatch(r"[0-9]{1,9}", str(wanted)) and 1 <= int(wanted) <= len(headings):
        return int(wanted) - 1
    valid = [heading.name for heading in headings if heading.name]
    if not numbered:
        raise ValueError(unknown("series", wanted, valid))
    if not valid:
        raise ValueError(
            f"unknown column {wanted!r}; no line names the columns, so give a number from 1 to {len(headings)}"
            " or set `header_line`"
        )
    raise ValueError(f"{unknown('column', wanted, valid)}, or a number from 1 to {len(headings)}")


def columns_named(grid: Grid, headings: list[Heading], option: str, names: tuple[str, ...]) -> list[int]:
    """The indices of the columns that an option lists."""
    try:
        return [find_column(headings, wanted) for wanted in names]
    except ValueError as error:
        raise StationError(f"{grid.path}: {option}: {error}") from None


def bare_name(heading: Heading) -> str:
    """The title in lower case, without blanks or units."""
    return _fold(re.sub(_UNITS, "", heading.title))


def _fold(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


def _header_lines(head: list[str], header_line: int | None) -> dict[int, str]:
    """The lines that may be the header, by number: the last few with something to say, without comment marks."""
    lines = {number: line for number, line in enumerate(head, 1) if re.search(r"\w", line)}
    if header_line:
        numbers = [number for number in lines if number >= header_line][:MAX_HEADER_LINES]
    else:
        numbers = list(lines)[-MAX_HEADER_LINES:]
        numbers = sorted({*numbers, *[number for number in lines if not is_comment(lines[number])][-1:]})
    marks = re.compile(r"^\s*(?:#+|%+|//)(?![,;\t])")
    return {number: marks.sub(lambda mark: " " * len(mark[0]), lines[number]) for number in numbers}


def _time_columns(grid: Grid) -> list[int]:
    kinds = grid.shape.kinds
    found: list[int] = []
    for index, column in enumerate(grid.columns):
        if kinds[index] is CellKind.TIME or (index - 1 in found and SUFFIX.fullmatch(column[0])):
            found.append(index)
    return found or [0]


def _names_time(grid: Grid, names: list[str]) -> bool:
    given = [names[index] for index in _time_columns(grid) if names[index]]
    return bool(given) and all(map(TIME_NAME.search, given))


def _merit(grid: Grid, number: int, names: list[str]) -> tuple[bool, bool, bool, int, int]:
    """How well a line serves as the titles. Of two that name the time, the lower one holds units."""
    timed = _names_time(grid, names) or _is_time_name([names[_time_columns(grid)[0]]])
    worded = any(
        kind_of(name) is CellKind.TEXT
        for name, kind in zip(names, grid.shape.kinds, strict=True)
        if kind is CellKind.NUMBER
    )
    return timed, worded, not is_comment(grid.head[number - 1]), len({*names} - {""}), -number if timed else number


def _splits(grid: Grid, line: str) -> Iterator[list[str]]:
    delimiter = grid.shape.delimiter
    if delimiter != " " and delimiter in line:
        cells = split_line(line, delimiter)
        while len(cells) > len(grid.columns) and not cells[-1]:
            cells.pop()
        yield cells
        return
    for pattern in (_PHRASES, _WORDS):
        yield [word.strip('"') for word in pattern.findall(line)]
    for other in DELIMITERS.values():
        if other != " " and other in line:
            yield split_line(line, other)


def _names(grid: Grid, line: str) -> list[str] | None:
    """A name for each column, if the line has the right number of them."""
    width, times = len(grid.columns), _time_columns(grid)
    while not any(grid.columns[width - 1]):
        width -= 1  # a delimiter at the end of each row
    first, together = times[0], times[-1] - times[0] + 1 == len(times)
    fits = []
    for names in _splits(grid, line):
        if any(kind_of(name) is CellKind.TIME for name in names):
            continue
        if width <= len(names) <= len(grid.columns):
            fits.append(names)
        elif together and len(names) == width - len(times) + 1 > first and TIME_NAME.search(names[first]):
            fits.append(names[: first + 1] + [""] * (len(times) - 1) + names[first + 1 :])
        elif together and len(names) == width - len(times) and not (first == 0 and _is_time_name(names[:1])):
            fits.append(names[:first] + [""] * len(times) + names[first:])
    fits = [names + [""] * (len(grid.columns) - len(names)) for names in fits]
    return max(fits, key=lambda names: _names_time(grid, names), default=None)


def _is_time_name(names: list[str]) -> bool:
    return any(TIME_NAME.search(name) and not re.search(r"dead|live", name, re.I) for name in names)


def _further(grid: Grid, titles: str, number: int, line: str) -> list[str]:
    """What a line below the titles adds to each."""
    cells = split_line(line, grid.shape.delimiter)
    pairs = zip(cells, grid.shape.kinds, strict=False)
    if any(usual in FIGURES and kind_of(cell) in FIGURES and cell != "1" for cell, usual in pairs):  # 1 is a unit
        raise StationError(
            f"{grid.path}:{number}: {line.strip()[:80]!r} is neither a row with a time nor part of the header;"
            " mend the line, or put # before it"
        )
    width = len(grid.columns)
    if grid.shape.delimiter != " ":
        return cells if grid.shape.fits(cells) else [""] * width
    added = [""] * width
    words = list(_WORDS.finditer(titles.expandtabs()))
    if len(cells) == width:
        return cells
    if len(words) == width:
        borders = [left.end() + right.start() for left, right in pairwise(words)]
        for word in _WORDS.finditer(line.expandtabs()):
            index = bisect(borders, word.start() + word.end())
            added[index] = f"{added[index]} {word[0]}".strip()
    return added


def _refuse_misfit(grid: Grid, lines: dict[int, str], header_line: int | None) -> None:
    """A header with another number of cells than the rows may mean that they were split wrongly."""
    number = header_line or max(lines, default=0)
    line, delimiter = lines.get(number, ""), grid.shape.delimiter
    names = split_line(line, delimiter)
    if header_line or (delimiter != " " and len(names) > 1 and _is_time_name(names)):
        raise StationError(
            f"{grid.path}:{number}: {line.strip()[:80]!r} has {len(names)} names for {len(grid.columns)} columns;"
            " set `delimiter`, or `header_line` (0 to choose columns by number)"
        )
