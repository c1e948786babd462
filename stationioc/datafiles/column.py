"""One quantity of a table: its cells, their times and its units."""

import math
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stationioc.datafiles.cells import NOT_A_NUMBER
from stationioc.datafiles.grid import Grid
from stationioc.datafiles.header import Heading
from stationioc.datafiles.numbers import OTHER_MARK, Proof, first_proof, plain_number
from stationioc.datafiles.options import DECIMALS, TableOptions
from stationioc.datafiles.units import split_quantity
from stationioc.errors import StationError


class Column:
    def __init__(
        self,
        grid: Grid,
        index: int,
        heading: Heading,
        times: NDArray[np.int64],
        options: TableOptions,
        proofs: Callable[[], list[Proof | None]] = list,
    ) -> None:
        self.heading = heading
        self.name = heading.name or str(index + 1)
        self.times = times
        self.alarm: list[list[int]] = []  # each cell's severity and status, or as many of the two as the table has
        self._proofs = proofs  # of the decimal mark, for every column of the table
        self._grid = grid
        self._cells = grid.columns[index]
        self._options = options
        self._missing = {marker.strip().lower() for marker in options.missing}

    @property
    def units(self) -> str:
        return next((units for _, units in self._quantities.values()), self.heading.units)

    def has_numbers(self) -> bool:
        return bool(self._quantities) or any(
            plain_number(cell, mark) for cell in {*self._cells} for mark in OTHER_MARK if any(map(str.isdigit, cell))
        )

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

    @cached_property
    def _quantities(self) -> dict[int, tuple[str, str]]:
        """The number and the units in each row, if every value is written with units."""
        found, missing = {}, NOT_A_NUMBER | self._missing
        for row, cell in enumerate(self._cells):
            if cell.lower() not in missing:
                if not (quantity := split_quantity(cell)):
                    return {}
                found[row] = quantity
        return found

    @cached_property
    def _figures(self) -> Sequence[str]:
        """The cells without their units."""
        cells, first = list(self._cells), self.units
        for row, (number, units) in self._quantities.items():
            if units != first:
                raise self.fault(row, f"is not in {first} like the first; export the values in one unit")
            cells[row] = number
        return cells

    def _plain(self) -> Iterator[str | None]:
        mark, missing = self._mark, NOT_A_NUMBER | self._missing
        # As a marker, -9999 also stands for -9999.0.
        markers = {Decimal(text) for marker in self._missing if (text := plain_number(marker.replace(",", "."), "."))}
        for row, cell in enumerate(self._figures):
            if cell.lower() in missing:
                yield None
            elif text := plain_number(cell, mark):
                yield None if markers and Decimal(text) in markers else text
            elif plain_number(cell, OTHER_MARK[mark]):
                raise self.fault(row, f"does not have the decimal mark {mark!r}; mend it, or set `decimal`")
            else:
                raise self.fault(
                    row, "is not a number; mend it, list it under `missing`, or list the column under `text_columns`"
                )

    @cached_property
    def _mark(self) -> str:
        """The decimal mark. Only numbers like 1.234 and 1,234 leave it open."""
        if self._options.decimal:
            return DECIMALS[self._options.decimal]
        cells = ["" if cell.lower() in self._missing else cell for cell in self._figures]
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
