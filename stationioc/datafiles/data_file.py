"""A table: the time of each row, and columns of values."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stationioc.datafiles.column import Column
from stationioc.datafiles.grid import Grid, find_grid, read_lines
from stationioc.datafiles.header import Heading, campbell_header, find_column, read_header
from stationioc.datafiles.labview import is_labview, read_labview
from stationioc.datafiles.numbers import Proof, first_proof
from stationioc.datafiles.options import TableOptions
from stationioc.datafiles.series import NO_SERIES, SEVERITIES, STATUSES, SeriesColumns, find_series, rows_by_series
from stationioc.datafiles.stamps import read_times
from stationioc.datafiles.time_columns import find_time_columns
from stationioc.datafiles.units import is_unit, split_units
from stationioc.errors import StationError


def read_table(path: Path, options: TableOptions) -> "DataFile":
    """Raises `StationError`. A column's values are checked when they are asked for."""
    lines = read_lines(path, options)
    if is_labview(lines) and not options.time_format:
        return DataFile(path, read_labview(path, lines, options))
    if options.header_line is None:
        options = options.model_copy(update={"header_line": campbell_header(lines)})
    grid = find_grid(path, lines, options)
    headings = read_header(grid, options.header_line)
    time_columns = find_time_columns(grid, headings, options)
    series = find_series(grid, headings, time_columns, options)
    rows = rows_by_series(grid, series.keys) if series else {}
    times = np.array(read_times(grid, headings, time_columns, options, [*rows.values()]), np.int64)
    proofs = cache(lambda: [first_proof(column) for column in grid.columns])
    plain = {
        index: Column(grid, index, heading, times, options, proofs)
        for index, heading in enumerate(headings)
        if index not in time_columns
    }
    if not series:
        columns = [column for index, column in plain.items() if headings[index].name or any(grid.columns[index])]
        return DataFile(path, columns, headings, plain, times)
    columns = [
        column
        for name, own in rows.items()
        for column in _series(name, grid.part(own, range(len(headings))), headings, series, times[own], options, proofs)
    ]
    if len(rows) == 1:
        return DataFile(path, columns, headings, plain, times)
    return DataFile(path, columns, advice=f"; to read the rows as one series, set `series_columns` to {NO_SERIES}")


def _series(
    name: str,
    grid: Grid,
    headings: list[Heading],
    series: SeriesColumns,
    times: NDArray[np.int64],
    options: TableOptions,
    proofs: Callable[[], list[Proof | None]],
) -> Iterator[Column]:
    """The columns of one series, from its own rows."""
    label, units = split_units(name)
    if not is_unit(units):
        label, units = name, ""
    if series.value is not None:
        if series.units is not None:
            cells = grid.columns[series.units]
            units = next(filter(None, cells), units)
            for row, cell in enumerate(cells):
                if cell and cell != units:
                    raise grid.fault(
                        row,
                        f"the units of {name!r} change from {units!r} to {cell!r};"
                        f" add column {series.units + 1} to `series_columns`",
                    )
        heading = Heading(name, "", label, units or headings[series.value].units)
        column = Column(grid, series.value, heading, times, options, proofs)
        codes = zip(series.alarm, (SEVERITIES, STATUSES), strict=False)
        column.alarm = [[by_name[cell] for cell in grid.columns[index]] for index, by_name in codes]
        yield column
    for index in series.others:
        title, below, own, units = headings[index]
        heading = Heading(f"{name}:{title or index + 1}", below, f"{name}:{own or index + 1}", units)
        if any(grid.columns[index]):
            yield Column(grid, index, heading, times, options, proofs)


class DataFile:
    def __init__(
        self,
        path: Path,
        columns: list[Column],
        headings: Sequence[Heading] = (),
        by_index: Mapping[int, Column] | None = None,
        times: NDArray[np.int64] | None = None,
        advice: str = "",
    ) -> None:
        """`headings`, `by_index` and `times` are the file's own columns and times, if all `columns` share the rows."""
        self.columns = columns
        """All but the time columns and those with neither a name nor a value; or else one for each series."""
        self._path = path
        self._headings = list(headings)
        self._by_index = by_index or {}
        self._times = times
        self._advice = advice

    @cached_property
    def times(self) -> NDArray[np.int64]:
        """Unix nanoseconds, in the order of the file. The times of several series are merged, oldest first."""
        if self._times is not None:
            return self._times
        turns = [np.column_stack([column.times, _turns(column.times)]) for column in self.columns]
        return np.unique(np.concatenate(turns), axis=0)[:, 0]

    def rows(self, column: Column) -> NDArray[np.intp]:
        """Where in `times` each of the column's cells belongs."""
        if self._times is not None:
            return np.arange(len(self._times))
        return np.searchsorted(self.times, column.times) + _turns(column.times)

    @property
    def names(self) -> list[str]:
        """Of `columns`. One that the file does not name goes by its number."""
        return [column.name for column in self.columns]

    def column(self, wanted: str | int) -> Column:
        """The column or series with this name, or the column with this number from 1, counting the time columns."""
        try:
            index = find_column(self._headings, wanted)
        except ValueError as error:
            if self._headings and {*self.columns} <= {*self._by_index.values()}:
                raise StationError(f"{self._path}: {error}") from None
            return self._series(wanted)
        if index not in self._by_index:
            raise StationError(
                f"{self._path}: column {wanted!r} is part of the time; the values are in"
                f" {', '.join(self.names[:40]) or 'no column'}; if that is wrong, set `time_columns`"
            )
        return self._by_index[index]

    def _series(self, wanted: str | int) -> Column:
        try:
            return self.columns[find_column([column.heading for column in self.columns], str(wanted), numbered=False)]
        except ValueError as error:
            raise StationError(f"{self._path}: {error}{self._advice}") from None


def _turns(times: NDArray[np.int64]) -> NDArray[np.intp]:
    """For each time, how often it has come before."""
    order = np.argsort(times, kind="stable")
    turns = np.empty_like(order)
    turns[order] = np.arange(len(times)) - np.searchsorted(times[order], times[order])
    return turns
