"""Finding the rows of a file among its titles, comments and footer."""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from stationioc.datafiles.cells import is_comment, split_line, split_rows
from stationioc.datafiles.options import DELIMITERS, TableOptions
from stationioc.datafiles.shape import Shape, find_shape
from stationioc.errors import StationError
from stationioc.text import read_text

MAX_BYTES = 64 * 2**20
MAX_LINE = 100_000


@dataclass
class Grid:
    path: Path
    shape: Shape
    head: list[str]
    """The lines above the rows."""
    lines: list[int] = field(default_factory=list)
    """The line of each row."""
    columns: list[tuple[str, ...]] = field(default_factory=list)

    def fault(self, row: int, message: str) -> StationError:
        return StationError(f"{self.path}:{self.lines[row]}: {message}")

    def part(self, rows: list[int], indices: Iterable[int]) -> "Grid":
        """These rows of these columns."""
        columns = [tuple(self.columns[index][row] for row in rows) for index in indices]
        return replace(self, lines=[self.lines[row] for row in rows], columns=columns)


def read_lines(path: Path, options: TableOptions) -> list[str]:
    lines = read_text(path, MAX_BYTES, options.encoding).split("\n")[: options.last_line]
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE:
            raise StationError(f"{path}:{number}: the line is longer than the limit of {MAX_LINE} characters")
    return lines


def find_grid(path: Path, lines: list[str], options: TableOptions) -> Grid:
    top = options.first_line - 1 if options.first_line else options.header_line or 0
    shape = find_shape(lines[top:], [DELIMITERS[options.delimiter]] if options.delimiter else [*DELIMITERS.values()])
    start = _first_row(lines, top, shape) if shape else None
    if shape is None or start is None:
        raise StationError(
            f"{path}: found no rows with a time and a value; if there are some, set `delimiter` or `encoding`"
        )
    if options.first_line:
        start = top
        top = _first_row(lines[:start], options.header_line or 0, shape) or start
    grid = Grid(path, shape, lines[: min(top, start) if options.first_line else start])
    grid.columns = list(zip(*_rows(grid, lines, start), strict=False))[: len(shape.kinds)]
    return grid


def _first_row(lines: list[str], top: int, shape: Shape) -> int | None:
    start = None
    for index in range(top, len(lines)):
        cells = split_line(lines[index], shape.delimiter)
        if not any(cells) or is_comment(lines[index]):
            continue
        # Damaged rows that lead up to the first sound one belong to the table, and are refused with it.
        if not shape.resembles_row(cells):
            start = None
        elif start is None:
            start = index
        if shape.is_row(cells):
            return start
    return start


def _rows(grid: Grid, lines: list[str], start: int) -> list[list[str]]:
    shape = grid.shape
    header = {line for line in grid.head if line.strip()}  # a logger writes it again when it restarts
    taken: list[int] = []  # the lines of the row being read

    def feed() -> Iterator[str]:
        for index in range(start, len(lines)):
            if taken or not (is_comment(lines[index]) or (lines[index] in header and not is_row(lines[index]))):
                taken.append(index)
                yield lines[index] + "\n"

    def is_row(line: str) -> bool:
        return not is_comment(line) and shape.resembles_row(split_line(line, shape.delimiter))

    rows = []
    try:
        for cells in split_rows(feed(), shape.delimiter):
            if any(cells):
                if not shape.fits(cells):
                    problem = f"has {len(cells)} cells where the other rows have {len(shape.kinds)}"
                    break
                if not shape.resembles_row(cells):
                    problem = "has no time"
                    break
                rows.append(cells)
                grid.lines.append(taken[0] + 1)
            taken.clear()
        else:
            return rows
    except csv.Error:
        problem = "has a quote that is not closed at the end of its cell"
    if rows and not any(map(is_row, lines[taken[0] :])):
        return rows  # the rest is a footer
    raise StationError(
        f"{grid.path}:{taken[0] + 1}: {lines[taken[0]].strip()[:80]!r} {problem};"
        " mend the line, put # before it, or set `first_line`, `last_line` or `delimiter`"
    )
