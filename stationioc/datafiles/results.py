"""The files that `stationioc query` writes, read back cell for cell: CSV, JSON and Parquet; long, wide and binned."""

import codecs
import csv
import json
import math
import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import ClassVar, NamedTuple, TypeAlias, cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stationioc.cells import as_text, csv_cell
from stationioc.datafiles.cells import CellKind, kind_of
from stationioc.datafiles.grid import MAX_BYTES
from stationioc.datafiles.options import TableOptions
from stationioc.datafiles.series import names_series
from stationioc.datafiles.units import split_quantity
from stationioc.epics import Severity, Status
from stationioc.errors import StationError, check_format
from stationioc.text import read_text
from stationioc.times import EARLIEST, LATEST, format_time, parse_time

LONG = ["pv", "time", "value", "severity", "status"]
BINNED = ["pv", "time", "count", "mean", "time_mean", "min", "max", "std", "first", "last"]
HEADERS = (LONG, BINNED, [*BINNED, "median"])
PARQUET_KEY = b"stationioc"
PARQUET_FORMAT = 1
MAX_LINE = 2**26  # a row may hold a long array

Cell: TypeAlias = float | int | str | list[float] | list[int] | list[str] | None
Description: TypeAlias = dict[str, object]  # a version of a PV's metadata, with `since`

_CODES = {str(code): code for code in range(256)}


class ResultEntry(NamedTuple):
    pv: str
    time: int
    value: Cell
    """None for a gap."""
    severity: int
    status: int


class ResultFile(ABC):
    """Its methods raise `StationError`."""

    _TIME = re.compile(r"\d{4}-\d\d-\d\d[T ][\d:.]+(Z|[-+]\d\d:?\d\d)")
    _BLANK: ClassVar[Cell] = None  # the value of a sample that has none, and yet is not INVALID
    spelt_out = False
    """Whether numbers and arrays come as text, for `value_in` to read."""

    def __init__(self, path: Path, names: list[str]) -> None:
        self.path = path
        self.descriptions: dict[str, list[Description]] = {}
        """Of the PVs, where the file has them."""
        self._names = names
        self.wide = names not in HEADERS
        if self.wide and (names[:1] != ["time"] or len(names) < 2 or names_series(names[1:])):
            raise StationError(
                f"{path}: the columns are {', '.join(names)[:200] or 'missing'}, which `query` does not write;"
                " it writes pv, time, value, severity and status, or time and a column for each PV"
            )

    @abstractmethod
    def _rows(self) -> Iterator[tuple[str, Sequence[Cell]]]:
        """Each with its place in the file."""

    def entries(self) -> Iterator[ResultEntry]:
        """Bins give a PV for each statistic, such as `NAME:mean`."""
        names = self._names
        for place, cells in self._rows():
            try:
                if len(cells) != len(names):
                    raise ValueError(f"has {len(cells)} cells where the header has {len(names)}")
                if names == LONG:
                    yield self._sample(*cells)
                    continue
                first = 1 if self.wide else 2
                time, prefix = self._time(cells[first - 1]), "" if self.wide else f"{_name(cells[0])}:"
                for name, cell in zip(names[first:], cells[first:], strict=True):
                    alarm = (Severity.INVALID, Status.UDF) if cell in (None, "nan") or cell != cell else (0, 0)
                    yield ResultEntry(prefix + name, time, cell, *alarm)
            except ValueError as error:
                raise StationError(f"{self.path}:{place}: {error}") from None

    def _sample(self, pv: Cell, time: Cell, value: Cell, severity: Cell, status: Cell) -> ResultEntry:
        entry = ResultEntry(
            _name(pv), self._time(time), value, _code(severity, "severity", 3), _code(status, "status", 255)
        )
        return entry._replace(value=self._BLANK) if value is None and entry.severity < Severity.INVALID else entry

    def _time(self, cell: Cell) -> int:
        form = self._TIME if self.wide or self._names == LONG else ResultFile._TIME  # bins may be in local time
        if isinstance(cell, str) and form.fullmatch(cell):
            # Between the years 1824 and 2115, numpy reads a time in UTC exactly, and several times faster.
            quick = cell[-1] == "Z" and "1824" <= cell < "2116"
            time = np.datetime64(cell[:-1], "ns").item() if quick else parse_time(cell)
            if isinstance(time, int) and EARLIEST < time < LATEST:
                return time
        raise ValueError(f"{str(cell)[:80]!r} is not a time with a zone, such as 2024-05-10T17:00:00Z")


class CsvResult(ResultFile):
    _TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{9})?Z")
    _BLANK = ""
    spelt_out = True

    def _rows(self) -> Iterator[tuple[str, Sequence[Cell]]]:
        csv.field_size_limit(MAX_LINE)
        with self.path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(iter(partial(file.readline, MAX_LINE), ""), strict=True)
            try:
                next(reader)
                for cells in reader:
                    if cells:
                        yield str(reader.line_num), [_unmarked(cell) or None for cell in cells]
            except (csv.Error, UnicodeError) as error:
                raise StationError(f"{self.path}:{reader.line_num}: {error}") from None

    def is_untouched(self, texts: Collection[str]) -> bool:
        """Whether all of it is as `query` writes it. Any other file is a table like all tables."""
        spellings: dict[str, set[str]] = defaultdict(set)
        latest: dict[str, int] = {}
        try:
            for entry in self.entries():
                if self.wide and entry.time <= latest.get(entry.pv, EARLIEST):
                    return False
                latest[entry.pv] = entry.time
                if self.wide and isinstance(entry.value, str) and entry.pv not in texts:
                    spellings[entry.pv].add(self._spelling(entry.value))
        except StationError:
            return False
        if not self.wide:
            return True
        # Other programs write such headers too, so a doubt about any column leaves it to the reader of tables.
        plain = ({"exact"}, {"text"}, {"text", "word"})
        return any(self.entries()) and all(found in plain for found in spellings.values())

    @staticmethod
    def _spelling(cell: str) -> str:
        if value_in(cell) is not cell:
            return "exact"
        kind = kind_of(cell.strip())
        return (
            "number"
            if kind is CellKind.NUMBER or split_quantity(cell)
            else "word"
            if kind is CellKind.MISSING
            else "text"
        )


class JsonResult(ResultFile):
    _BLANK = math.nan

    def __init__(self, path: Path, encoding: str | None) -> None:
        try:
            objects = json.loads(read_text(path, MAX_BYTES, encoding))
        except (ValueError, RecursionError) as error:
            raise StationError(f"{path}: not JSON: {error}") from None
        if not isinstance(objects, list) or not all(isinstance(each, dict) for each in objects):
            raise StationError(f"{path}: JSON is read only as `query` writes it: a list, with an object for each row")
        self._objects: list[dict[str, object]] = objects
        names = list(objects[0]) if objects else LONG
        usual = next((known for known in HEADERS if {*known} == {*names}), None)
        super().__init__(path, usual or sorted(names, key=lambda name: name != "time"))

    def _rows(self) -> Iterator[tuple[str, Sequence[Cell]]]:
        for number, each in enumerate(self._objects, 1):
            try:
                if each.keys() != {*self._names}:
                    raise ValueError("its keys are not those of the first row")
                cells = [_checked(each[name]) for name in self._names]
            except ValueError as error:
                raise StationError(f"{self.path}: row {number}: {error}") from None
            yield f" row {number}", cells


class ParquetResult(ResultFile):
    spelt_out = True  # where PVs of several types share a column

    def __init__(self, path: Path) -> None:
        try:
            schema = pq.read_schema(path)
            own = json.loads((schema.metadata or {}).get(PARQUET_KEY, b'{"format": 1, "pvs": {}}'))
            check_format(path, own["format"], PARQUET_FORMAT)
        except (pa.ArrowException, ValueError, KeyError, TypeError) as error:
            raise StationError(f"{path}: not a whole Parquet file: {error}") from None
        super().__init__(path, schema.names)
        self.descriptions = own["pvs"]

    def _rows(self) -> Iterator[tuple[str, Sequence[Cell]]]:
        number = 0
        try:
            with pq.ParquetFile(self.path) as file:
                for batch in file.iter_batches(1000):
                    columns = [
                        [time if time is None else format_time(time) for time in _nanoseconds(data)]
                        if pa.types.is_timestamp(data.type)
                        else data.to_pylist()
                        for data in batch.columns
                    ]
                    for cells in zip(*columns, strict=True):
                        number += 1
                        yield f" row {number}", [_checked(cell) for cell in cells]
        except (pa.ArrowException, ValueError) as error:
            raise StationError(f"{self.path}: row {number}: {error}") from None


def open_result(path: Path, options: TableOptions) -> ResultFile | None:
    """None if the file is some other table."""
    with path.open("rb") as file:
        start = file.readline(MAX_LINE).removeprefix(codecs.BOM_UTF8)
    if start.startswith(b"PAR1\x15"):
        return ParquetResult(path)
    if path.suffix.lower() == ".json" or re.match(rb"\[\s*(\{|\]?\s*$)", start):
        return JsonResult(path, options.encoding)
    if options.model_copy(update={"text_columns": (), "timezone": None}).model_dump() != TableOptions().model_dump():
        return None
    with suppress(StationError, UnicodeError, csv.Error):
        names = [_unmarked(name) for name in next(csv.reader([start.decode()]), [])]
        result = CsvResult(path, names)
        if all(re.fullmatch(r"[^\s\[\]()]+", name) for name in names) and len({*names}) == len(names):
            return result if result.is_untouched(options.text_columns) else None
    return None


def value_in(text: str) -> Cell:
    """The number or array that `query` writes in just this way; or else the text itself."""
    with suppress(ValueError, RecursionError):
        found = _checked(
            json.loads(text) if text[:1] == "[" else int(text) if text.lstrip("-").isdigit() else float(text)
        )
        if as_text(found) == text:
            return found
    return text


def _nanoseconds(times: pa.Array) -> list[int | None]:
    return list(times.cast(pa.timestamp("ns", times.type.tz)).cast(pa.int64()).to_pylist())


def _unmarked(cell: str) -> str:
    """Without the mark that keeps a spreadsheet from taking text for a formula."""
    return cell[1:] if cell[:1] == "'" and csv_cell(cell[1:]) == cell else cell


def _checked(value: object) -> Cell:
    if value is None or isinstance(value, float | str):
        return value
    if isinstance(value, int) and -(2**63) <= value < 2**64:
        return int(value)
    if isinstance(value, list):
        types = {type(item) for item in value}
        if types <= {str} or (
            types == {int} and min(value) >= -(2**63) and max(value) < 2 ** (63 if min(value) < 0 else 64)
        ):
            return cast(Cell, value)
        if types <= {int, float, type(None)} and types != {int}:
            with suppress(OverflowError):
                return [math.nan if item is None else float(item) for item in value]
    raise ValueError(f"{str(value)[:80]} is not a value that a PV can have")


def _name(cell: Cell) -> str:
    if not isinstance(cell, str) or not cell:
        raise ValueError(f"{cell!r} is not the name of a PV")
    return cell


def _code(cell: Cell, what: str, highest: int) -> int:
    if (code := _CODES.get(str(cell))) is None or code > highest:
        raise ValueError(f"the {what} {str(cell)[:80]!r} is not a number from 0 to {highest}")
    return code
