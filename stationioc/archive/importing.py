"""Adding history from files to a store."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stationioc.archive import samples
from stationioc.archive.compaction import AT_ONCE
from stationioc.archive.flush import Described, Flush
from stationioc.archive.store import Store
from stationioc.epics import Severity, Status
from stationioc.errors import StationError
from stationioc.layout.archiver import DEFAULT_SUMMARIES
from stationioc.records.batch import Array
from stationioc.tables import Column, TableOptions, read_table


class Importer:
    def __init__(self, folder: Path, group: str) -> None:
        self.counts: Counter[str] = Counter()
        self._store = Store(folder)
        self._group = group
        self._groups = {name: known for name, (known, _) in self._store.known().items()}
        self._periods = self._store.state("summaries") or {"": DEFAULT_SUMMARIES}

    def add(self, table: pa.Table, metadata: Sequence[Described]) -> None:
        names = table["pv"].unique().to_pylist()
        flush = Flush(groups={pv: self._group for pv in names if pv not in self._groups}, metadata=list(metadata))
        self._groups |= flush.groups
        for group in {self._groups[pv] for pv in names}:
            flush.add_table(
                group, table.filter(pc.is_in(table["pv"], pa.array([n for n in names if self._groups[n] == group])))
            )
        self._store.append(flush)
        for entry in table["pv"].filter(samples.is_sample(table)).value_counts().to_pylist():
            self.counts[entry["values"]] += entry["counts"]
        if self._store.backlog() > AT_ONCE:
            self.finish()

    def add_table(self, path: Path, options: TableOptions, prefix: str, chosen: Sequence[str] | None) -> None:
        """Nothing is added unless every column can be read."""
        table = read_table(path, options)
        wanted = [
            (name, "") if name in table.names or "=" not in name else name.rsplit("=", 1)
            for name in chosen or table.names
        ]
        columns = {}
        for name, pv in wanted:
            column = table.column(name)
            pv = pv or prefix + re.sub(r"\s+", "_", re.sub(r"\s*[\[(].*[\])]$", "", column.name) or column.name)
            if pv in columns:
                raise StationError(f"{path}: two columns would both be {pv}; name them with --column COLUMN=PV")
            units = re.search(r"[\[(]([^\[(]*)[\])]$", column.name)
            columns[pv] = (_values(column), {"egu": units[1]} if units else {})
        for pv, (values, metadata) in columns.items():
            rows = rows_of(pv, table.times, values)
            self.add(rows, [(pv, int(table.times.min()), {"type": rows["type"][0].as_py(), **metadata})])

    def finish(self) -> None:
        self._store.compact(self._periods)

    def close(self) -> None:
        self._store.close()


def _values(column: Column) -> Array | list[str | None]:
    """Text, if no cell is a number: a number column with a stray word in it is a fault."""
    try:
        return column.numbers()
    except StationError:
        texts = column.texts()
        if any(text and re.fullmatch(r"[-+]?[0-9.,]+([eE][-+]?[0-9]+)?", text) for text in texts):
            raise
        return list(texts)


def rows_of(pv: str, times: Array, values: Array | list[str | None]) -> pa.Table:
    is_text = isinstance(values, list)
    missing = np.array([value is None for value in values]) if isinstance(values, list) else np.isnan(values)
    given = {
        "pv": pa.repeat(pv, len(times)),
        "time": pa.array(times, samples.TIME),
        "text" if is_text else "value": pa.array([value or "" for value in values] if is_text else values),
        "type": pa.repeat("string" if is_text else "float64", len(times)),
        "severity": (missing * Severity.INVALID).astype(np.uint8),
        "status": (missing * Status.UDF).astype(np.uint8),
        "flags": np.zeros(len(times), np.uint8),
    }
    return samples.from_columns(given, len(times))
