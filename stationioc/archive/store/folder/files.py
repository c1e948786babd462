"""The store's Parquet files. A series is a group's raw samples, or its summaries of one period."""

from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from stationioc.archive.store import samples, summaries
from stationioc.archive.store.flush import explained
from stationioc.disk import finish, sync, unfinished
from stationioc.times import format_duration, format_time

FORMAT = 1  # of a file; the catalogue has its own
ROW_GROUP = 131_072
ROW_GROUP_BYTES = 32 * 2**20


class Volume(NamedTuple):
    """The files of a series for one month or, for long periods, one year."""

    group: str
    period: int
    name: str

    @classmethod
    def at(cls, group: str, period: int, time: int) -> "Volume":
        return cls(group, period, format_time(time)[: len("2024-01" if period < 900 else "2024")])

    def path(self, number: int) -> str:
        series = f"summaries/{format_duration(self.period)}" if self.period else "raw"
        return f"{series}/{self.group}/{self.name}_{number:09}.parquet"

    def tidy(self, tables: Sequence[pa.Table]) -> pa.Table:
        return summaries.tidy(tables) if self.period else samples.tidy(tables)


class RowGroups:
    """The row groups that were read last, for a query that takes the PVs in them one after another."""

    def __init__(self, size: int = 0) -> None:
        self._size = size
        self._kept: OrderedDict[tuple[Path, int], pa.Table] = OrderedDict()

    def read(self, path: Path, file: pq.ParquetFile, index: int) -> pa.Table:
        if (table := self._kept.pop((path, index), None)) is None:
            table = file.read_row_group(index, use_threads=False)
        self._kept[path, index] = table
        while self._kept and sum(each.get_total_buffer_size() for each in self._kept.values()) >= self._size:
            self._kept.popitem(last=False)
        return table


def read(path: Path, pvs: Sequence[str] | None, first: int, last: int, recent: RowGroups) -> pa.Table:
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        tables = [file.schema_arrow.empty_table()]
        for index in range(file.num_row_groups):
            names = file.metadata.row_group(index).column(0).statistics
            if pvs is None or ((at := bisect_left(pvs, names.min)) < len(pvs) and pvs[at] <= names.max):
                tables.append(samples.select(recent.read(path, file, index), pvs, first, last))
        return pa.concat_tables(tables)


@lru_cache(maxsize=256)
def alarm_spans(path: Path, sha256: str) -> list[tuple[str, int, int]]:
    """Of a file of samples, which never changes. Most row groups have no alarm, and only two small columns are read."""
    spans = []
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        for index in range(file.num_row_groups):
            if samples.in_alarm(file.read_row_group(index, ["severity", "flags"], use_threads=False)).any():
                columns = ["pv", "time", "severity", "flags"]
                spans += samples.alarm_spans(file.read_row_group(index, columns, use_threads=False))
    return spans


def read_whole(path: Path) -> pa.Table:
    with explained(f"cannot read {path}"), pq.ParquetFile(path, page_checksum_verification=True) as file:
        return file.read(use_threads=False)


def write(path: Path, table: pa.Table) -> None:
    """When this returns, the file is on disk whole."""
    times = [field.name for field in table.schema if field.type == samples.TIME]
    leaves = [f"{field.name}.list.element" if pa.types.is_list(field.type) else field.name for field in table.schema]
    new_folders = [folder for folder in path.parents if not folder.exists()]
    path.parent.mkdir(parents=True, exist_ok=True)
    with pq.ParquetWriter(
        unfinished(path),
        table.schema,
        compression="zstd",
        use_dictionary=[name for name in leaves if name not in times],
        column_encoding=dict.fromkeys(times, "DELTA_BINARY_PACKED"),
        write_statistics=["pv", "time", "value", "min", "max"],
        write_page_checksum=True,
        store_schema=False,
    ) as writer:
        writer.write_table(table, max(1, min(ROW_GROUP, len(table) * ROW_GROUP_BYTES // table.nbytes)))
        writer.add_key_value_metadata({"stationioc.format": str(FORMAT)})
    finish(path)
    for folder in new_folders:
        sync(folder.parent)
