"""Query results as tables of fixed columns, long or wide, and as text."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from stationioc.archive.query.question import Query, Scan
from stationioc.archive.store import samples, summaries
from stationioc.archive.store.grids import Binning, Calendar
from stationioc.archive.store.samples import column
from stationioc.cells import csv_cell, csv_lines, json_value
from stationioc.datafiles.results import PARQUET_FORMAT, PARQUET_KEY
from stationioc.times import EARLIEST, LATEST, format_time

AT_ONCE = 10_000


class QueryResult:
    """`schema` is known before any row is read, and no more than a piece of the rows is held at once."""

    def __init__(self, scans: Mapping[str, Scan], query: Query) -> None:
        period, wide = query.period, query.wide
        self.without_median = 0  # bins so far that have lost samples
        self._scans = [self._noted(scan.tables) for scan in scans.values()]
        self._wide = wide
        self._calendar = period if isinstance(period, Calendar) else None
        self._bins = bins = _bins_schema(period, query.median)
        versions = {pv: scan.versions for pv, scan in scans.items()}
        kinds = [{version["type"] for version in each if "type" in version} for each in versions.values()]
        if wide:
            types = [samples.common_type(set() if period else each) for each in kinds]
            self.schema = pa.schema([bins.field("time"), *zip(versions, types, strict=True)])
        elif period:
            self.schema = bins.remove(bins.get_field_index("severity"))
        else:
            value = pa.field("value", samples.common_type(set().union(*kinds)))
            self.schema = pa.schema([*list(samples.SCHEMA)[:2], value, *list(samples.SCHEMA)[3 : 5 + query.flags]])
        self._raw = not period
        if self._raw:  # so that `import` gives each PV its type, units and states again
            described = json.dumps({"format": PARQUET_FORMAT, "pvs": versions})
            self.schema = self.schema.with_metadata({PARQUET_KEY: described})

    def _noted(self, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
        for table in tables:
            if "median" in table.column_names:
                self.without_median += table["median"].null_count - table["min"].null_count
            yield table

    def _long(self) -> Iterator[pa.Table]:
        for tables in self._scans:
            for table in tables:
                yield from (table[at : at + AT_ONCE] for at in range(0, len(table), AT_ONCE))

    def tables(self) -> Iterator[pa.Table]:
        if self._wide:
            yield from self._aligned()
            return
        for table in self._long():
            if self._raw:
                table = table.set_column(2, "value", samples.values_as(table, self.schema.field("value").type))
            yield table.select(self.schema.names).cast(self.schema)

    def whole(self) -> pa.Table:
        """For Python: with every column, and a type of value that fits the rows and not all of the PVs' past."""
        if self._wide:
            return _indexed(pa.concat_tables([self.schema.empty_table(), *self._aligned()]))
        tables = [table for tables in self._scans for table in tables]
        if not self._raw:
            return pa.concat_tables([self._bins.empty_table(), *(table.cast(self._bins) for table in tables)])
        table = pa.concat_tables([samples.SCHEMA.empty_table(), *tables])
        kind = samples.common_type(set(table["type"].unique().drop_null().to_pylist()))
        integers = column(table.filter(table["integer"].is_valid()), "value")
        if kind == pa.float64() and (abs(integers) >= 2**53).any():
            kind = pa.string()
        others = [name for name in table.column_names if name not in samples.PAYLOADS]
        return table.select(others).add_column(2, "value", samples.values_as(table, kind))

    def rows(self) -> Iterator[list[Sequence[object]]]:
        """A list of columns for each piece. In a long table each value keeps its own type."""
        for table in self._aligned() if self._wide else self._long():
            yield [self._cells(table, name) for name in self.schema.names]

    def _cells(self, table: pa.Table, name: str) -> Sequence[object]:
        if name == "time" and self._calendar:
            return list(map(self._calendar.format, table[name].cast(pa.int64()).to_pylist()))
        return samples.python_values(table) if name == "value" and self._raw and not self._wide else cells(table, name)

    def _aligned(self) -> Iterator[pa.Table]:
        """A row for each time that any PV has, with the value of each that was in force then."""
        types = self.schema.types[1:]
        held = [(np.array([EARLIEST]), pa.nulls(1, kind)) for kind in types]  # each starts with the row in force
        ended = [False] * len(held)
        while True:
            for index, tables in enumerate(self._scans):
                while len(held[index][0]) == 1 and not ended[index]:
                    if (table := next(tables, None)) is None:
                        ended[index] = True
                        continue
                    values = (
                        samples.values_as(table, types[index]) if self._raw else table[self._wide].cast(types[index])
                    )
                    values = pa.chunked_array([held[index][1], *getattr(values, "chunks", [values])]).combine_chunks()
                    held[index] = np.append(held[index][0], column(table, "time")), values
            until = min((times[: AT_ONCE + 1][-1] for times, _ in held if len(times) > 1), default=LATEST)
            if until == LATEST:
                return
            times = np.unique(np.concatenate([own[1 : np.searchsorted(own, until, "right")] for own, _ in held]))
            places = [np.searchsorted(own, times, "right") - 1 for own, _ in held]
            columns = [values.take(at) for (_, values), at in zip(held, places, strict=True)]
            yield pa.table([pa.array(times, self.schema.types[0]), *columns], schema=self.schema)
            held = [(own[at[-1] :], values[at[-1] :]) for (own, values), at in zip(held, places, strict=True)]


def _bins_schema(period: Binning, median: bool) -> pa.Schema:
    schema = summaries.BINS
    if isinstance(period, Calendar):
        schema = schema.set(1, pa.field("time", pa.timestamp("ns", pa.scalar(period.local(0)).type.tz)))
    return schema.append(pa.field("median", pa.float64())) if median else schema


def _indexed(table: pa.Table) -> pa.Table:
    """With the metadata that tells pandas to index it by time, and to keep 64-bit integers exact beside a null."""

    def entry(name: str, kind: str, dtype: str, more: object = None) -> dict[str, object]:
        return {"name": name, "field_name": name, "pandas_type": kind, "numpy_type": dtype, "metadata": more}

    nullable = {pa.int64(): "Int64", pa.uint64(): "UInt64"}
    columns = [entry("time", "datetimetz", "datetime64[ns]", {"timezone": table.schema.types[0].tz})]
    columns += [entry(each.name, str(each.type), nullable[each.type]) for each in table.schema if each.type in nullable]
    described = json.dumps({"index_columns": ["time"], "column_indexes": [], "columns": columns})
    return table.replace_schema_metadata({**(table.schema.metadata or {}), b"pandas": described})


def cells(table: pa.Table, name: str | int) -> Sequence[object]:
    data = table.column(name)
    if pa.types.is_timestamp(data.type):
        times = data.cast(pa.timestamp("ns", data.type.tz)).cast(pa.int64()).to_pylist()
        return [None if time is None else format_time(time) for time in times]
    return list(data.to_pylist())


def as_csv(names: Sequence[str], pieces: Iterable[list[Sequence[object]]]) -> Iterator[str]:
    heading = csv_lines([map(csv_cell, names)])
    for columns in pieces:  # the heading waits for the first rows, so that an error comes before it
        yield heading + csv_lines(zip(*(map(csv_cell, each) for each in columns), strict=True))
        heading = ""
    yield heading


def as_json(names: Sequence[str], pieces: Iterable[list[Sequence[object]]]) -> Iterator[str]:
    separator = "[\n"
    for columns in pieces:
        for row in zip(*columns, strict=True):
            yield separator + json.dumps(dict(zip(names, map(json_value, row), strict=True)), ensure_ascii=False)
            separator = ",\n"
    yield "[]\n" if separator == "[\n" else "\n]\n"
