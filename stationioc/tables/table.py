"""A table: the time of each row, and columns of values."""

import math
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stationioc.errors import StationError
from stationioc.tables.cells import NOT_A_NUMBER
from stationioc.tables.grid import Grid, read_grid
from stationioc.tables.header import find_column, read_header
from stationioc.tables.numbers import OTHER_MARK, Proof, first_proof, plain_number
from stationioc.tables.options import DECIMALS, TableOptions
from stationioc.tables.stamps import read_times
from stationioc.tables.time_columns import find_time_columns


def read_table(path: Path, options: TableOptions) -> "Table":
    """Raises `StationError`. A column's values are checked when they are asked for."""
    return Table(read_grid(path, options), options)


class Table:
    times: NDArray[np.int64]
    """Unix nanoseconds, in the order of the file."""
    columns: list["Column"]
    """All but the time columns and those with neither a name nor a value."""

    def __init__(self, grid: Grid, options: TableOptions) -> None:
        self._grid = grid
        self._headings = read_header(grid, options.header_line)
        self._time_columns = find_time_columns(grid, self._headings, options)
        self.times = np.array(read_times(grid, self._headings, self._time_columns, options), np.int64)
        proofs = cache(lambda: [first_proof(column) for column in grid.columns])
        self._values = {
            index: Column(grid, index, heading.name or str(index + 1), options, proofs)
            for index, heading in enumerate(self._headings)
            if index not in self._time_columns
        }
        self.columns = [
            column for index, column in self._values.items() if self._headings[index].name or any(grid.columns[index])
        ]

    @property
    def names(self) -> list[str]:
        """Of `columns`. One that the file does not name goes by its number."""
        return [column.name for column in self.columns]

    def column(self, wanted: str | int) -> "Column":
        """The column with this name, or this number from 1, counting the time columns too."""
        try:
            index = find_column(self._headings, wanted)
        except ValueError as error:
            raise StationError(f"{self._grid.path}: {error}") from None
        if index not in self._values:
            raise StationError(
                f"{self._grid.path}: column {wanted!r} is part of the time; the values are in"
                f" {', '.join(self.names[:40]) or 'no column'}; if that is wrong, set `time_columns`"
            )
        return self._values[index]


class Column:
    def __init__(
        self, grid: Grid, index: int, name: str, options: TableOptions, proofs: Callable[[], list[Proof | None]]
    ) -> None:
        self.name = name
        self._proofs = proofs  # of the decimal mark, for every column of the table
        self._grid = grid
        self._cells = grid.columns[index]
        self._options = options
        self._missing = {marker.strip().lower() for marker in options.missing}

    def numbers(self) -> NDArray[np.float64]:
        """NaN where a value is missing."""
        return np.array([math.nan if text is None else float(text) for text in self._plain()], np.float64)

    def integers(self) -> list[int | None]:
        """Exact at any size; None where a value is missing."""
        integers: list[int | None] = []
        for row, text in enumerate(self._plain()):
            number = None if text is None else Decimal(text)
            if number is not None and not (number.is_finite() and number == number.to_integral_value()):
                raise self.fault(row, "is not a whole number")
            integers.append(None if number is None else int(number))
        return integers

    def texts(self) -> list[str | None]:
        """None where a value is missing."""
        missing = {"", "null", *self._missing}
        return [None if cell.lower() in missing else cell for cell in self._cells]

    def fault(self, row: int, message: str) -> StationError:
        """An error about a cell, with its line and its text."""
        return self._grid.fault(row, f"{self._cells[row][:80]!r} in column {self.name!r} {message}")

    def _plain(self) -> Iterator[str | None]:
        mark, missing = self._mark, NOT_A_NUMBER | self._missing
        # As a marker, -9999 also stands for -9999.0.
        markers = {Decimal(text) for marker in self._missing if (text := plain_number(marker.replace(",", "."), "."))}
        for row, cell in enumerate(self._cells):
            if cell.lower() in missing:
                yield None
            elif text := plain_number(cell, mark):
                yield None if markers and Decimal(text) in markers else text
            elif plain_number(cell, OTHER_MARK[mark]):
                raise self.fault(row, f"does not have the decimal mark {mark!r}; mend it, or set `decimal`")
            else:
                raise self.fault(row, "is not a number; mend it, or list it under `missing`")

    @cached_property
    def _mark(self) -> str:
        """The decimal mark. Only numbers like 1.234 and 1,234 leave it open."""
        if self._options.decimal:
            return DECIMALS[self._options.decimal]
        cells = ["" if cell.lower() in self._missing else cell for cell in self._cells]
        if proof := first_proof(cells):
            return proof.mark
        doubtful = [row for row, cell in enumerate(cells) if ("." in cell or "," in cell) and plain_number(cell, ".")]
        if not doubtful:
            return "."
        seen = {mark for row in doubtful for mark in OTHER_MARK if mark in cells[row]}
        proofs = [proof for proof in self._proofs() if proof]
        marks = {mark for _, mark in proofs}
        # Other columns settle it if they mark thousands too, or if this one does not look like counts: 987, 1,234.
        grouped = any(OTHER_MARK[mark] in cell for cell, mark in proofs)
        counts = any(map(str.isdigit, cells))
        if len(marks) == 1 and (grouped or (marks == seen and not counts)):
            return marks.pop()
        if seen == {"."} and "," not in marks and self._grid.shape.delimiter in ", ":
            return "."  # the spreadsheets that put points between thousands write semicolons or tabs
        raise self.fault(doubtful[0], "could have decimals or thousands; set `decimal` to point or comma")
