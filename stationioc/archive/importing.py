"""Adding history from files to a store."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stationioc.archive import samples
from stationioc.archive.compaction import AT_ONCE
from stationioc.archive.flush import Described, Flush
from stationioc.archive.ledger import Ledger
from stationioc.archive.store import open_store
from stationioc.batchlog import BatchLog, Segment
from stationioc.epics import Severity, Status
from stationioc.errors import StationError
from stationioc.journal.coding import Catalogue
from stationioc.journal.journal import SUFFIX
from stationioc.journal.reading import END, Ask, Reader
from stationioc.layout.archiver import DEFAULT_SUMMARIES
from stationioc.layout.stores import StoreUrl
from stationioc.records.batch import Array
from stationioc.tables import Column, TableOptions, read_table


class Importer:
    def __init__(self, place: Path | StoreUrl, group: str, archiver: str = "") -> None:
        self.counts: Counter[str] = Counter()
        if isinstance(place, StoreUrl) and not archiver:
            raise StationError(f"several archivers can share {place}: say whose PVs these are, with --archiver NAME")
        self._store = open_store(place, archiver)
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
        self._count(table)

    def _count(self, table: pa.Table) -> None:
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

    def add_store(self, folder: Path, progress: Callable[[int], None]) -> None:
        from stationioc.archive.clickhouse.moving import copy

        for table in copy(folder, self._store, self._periods, progress):
            self._count(table)

    def add_journal(self, folder: Path, progress: Callable[[int], None]) -> list[str]:
        """Returns its faults. What the copy lacks stays open, as a gap, for the feed or another copy to fill."""
        log, faults = BatchLog(folder, SUFFIX), list[str]()
        log.scan()
        reader, ledgers, ends = Reader(log), dict[str, Ledger](), dict[str, int]()
        for segment in log.segments:
            try:
                prefix = Catalogue.decode(log.preamble(segment) or b"").prefix
            except ValueError:
                faults.append(f"{segment.path}: its list of records is damaged, so it is left out")
                continue
            if not (ledger := ledgers.get(prefix)):
                group = self._store.feed_group(prefix) or self._group
                ledger = ledgers[prefix] = Ledger(self._store, prefix, group, faults.append)
            first = segment.first
            while first < END:
                edges = [edge for hole in ledger.cursor.holes(segment.run) for edge in (hole[0] - 1, hole[1])]
                ask = Ask(segment.run, first, min([END, *(edge for edge in edges if edge >= first)]), 2**18)
                lot = reader.read(ask, [segment])
                self._count(ledger.take(ask, lot, None, settle=False))
                for frame in lot.frames:
                    if frame.number != ends.get(segment.run, 0):
                        faults += [f"{segment.path}: batches before {frame.number} are damaged or missing"] * (
                            segment.run in ends
                        )
                        self._resume(ledger, reader, Ask(segment.run, frame.number, snapshot=True), log.segments)
                    ends[segment.run] = frame.number + 1
                first = lot.covered + 1
            progress(segment.size)
        return faults

    def _resume(self, ledger: Ledger, reader: Reader, ask: Ask, segments: Sequence[Segment]) -> None:
        """After a hole, the first snapshot says which older values still hold."""
        if ledger.cursor.lacks(ask.run, ask.first - 1):
            while not (lot := reader.read(ask, segments)).frames and lot.covered < END:
                ask = ask._replace(first=lot.covered + 1)
            if lot.frames:
                ledger.take(ask, lot, None)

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


def rows_of(pv: str, times: Array, values: Array | list[str | None], doubtful: Array | bool = False) -> pa.Table:
    is_text = isinstance(values, list)
    missing = np.array([value is None for value in values]) if isinstance(values, list) else np.isnan(values)
    given = {
        "pv": pa.repeat(pv, len(times)),
        "time": pa.array(times, samples.TIME),
        "text" if is_text else "value": pa.array([value or "" for value in values] if is_text else values),
        "type": pa.repeat("string" if is_text else "float64", len(times)),
        "severity": ((missing | doubtful) * Severity.INVALID).astype(np.uint8),
        "status": np.where(missing, Status.UDF, doubtful * Status.SOFT).astype(np.uint8),
        "flags": np.zeros(len(times), np.uint8),
    }
    return samples.from_columns(given, len(times))
