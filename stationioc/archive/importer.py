"""Adding history from files to a store."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence, Sized
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stationioc.archive.collect.ledger import CarriedLedger, Ledger
from stationioc.archive.model import DEFAULT_SUMMARIES
from stationioc.archive.query.reader import Archive, histories
from stationioc.archive.store import samples
from stationioc.archive.store.backends import open_store
from stationioc.archive.store.flush import Described, Flush
from stationioc.archive.store.folder.compaction import AT_ONCE
from stationioc.archive.urls import StoreUrl
from stationioc.batchlog import BatchLog, Segment
from stationioc.datafiles import Column, TableOptions, read_table
from stationioc.datafiles.result_types import ResultTypes, TypedEntry
from stationioc.datafiles.results import Description, ResultFile, open_result
from stationioc.epics import Severity, Status
from stationioc.errors import StationError
from stationioc.features.journal.codec import Catalogue
from stationioc.features.journal.journal import SUFFIX
from stationioc.features.journal.reader import END, Ask, Reader
from stationioc.layout.names import plain_name
from stationioc.layout.values import Array
from stationioc.records.batch import Flag

LOT = 50_000  # rows of a query's result that are added at once
ROW_NUMBERS = "#"


class Importer:
    def __init__(self, place: Path | StoreUrl, group: str, archiver: str = "", *, alone: bool = False) -> None:
        """With `alone`, which `add_store` needs, the store's archiver must not be running."""
        self.counts: Counter[str] = Counter()
        if isinstance(place, StoreUrl) and not archiver:
            raise StationError(f"several archivers can share {place}: say whose PVs these are, with --archiver NAME")
        self._store = open_store(place, archiver, guest=not alone)
        self._place = place
        self._alone = alone
        self._group = group
        self._groups = {name: known for name, (known, _) in self._store.known().items()}

    @property
    def _periods(self) -> Mapping[str, Sequence[float]]:
        return self._store.shared_state("summaries") or {"": DEFAULT_SUMMARIES}

    def add(self, table: pa.Table, metadata: Sequence[Described]) -> None:
        names = table["pv"].unique().to_pylist()
        # A guest names known ones too, as the archiver may have erased one since.
        groups = {pv: self._groups.get(pv, self._group) for pv in names if not (self._alone and pv in self._groups)}
        flush = Flush(groups=groups, metadata=list(metadata))
        self._groups |= flush.groups
        for group in {self._groups[pv] for pv in names}:
            members = pa.array([name for name in names if self._groups[name] == group])
            flush.add_table(group, table.filter(pc.is_in(table["pv"], members)))
        self._store.append(flush)
        self._count(table)

    def _count(self, table: pa.Table) -> None:
        for entry in table["pv"].filter(samples.is_sample(table)).value_counts().to_pylist():
            self.counts[entry["values"]] += entry["counts"]
        if self._store.backlog() > AT_ONCE:
            self.finish()

    def add_table(self, path: Path, options: TableOptions, prefix: str, chosen: Sequence[str] | None) -> None:
        """Nothing is added unless every column can be read."""
        if result := open_result(path, options):
            self._add_result(result, options, prefix, chosen)
            return
        table = read_table(path, options)
        texts = [table.column(name) for name in options.text_columns]
        wanted = [(table.column(name), pv) for name, pv in _choices(chosen or (), table.names)]
        columns = wanted or [(column, "") for column in table.columns if column.name != ROW_NUMBERS]
        pvs = _pvs(path, prefix, [(self._name(column, prefix), pv) for column, pv in columns])
        found = [_rows(pv, column, column in texts) for pv, (column, _) in zip(pvs, columns, strict=True)]
        for pv, rows, (column, _) in zip(pvs, found, columns, strict=True):
            units = {"egu": column.units} if column.units and column not in texts else {}
            self.add(rows, [(pv, int(column.times.min()), {"type": rows["type"][0].as_py(), **units})])

    def _name(self, column: Column, prefix: str) -> str:
        """Without its units, unless the store has its history under a name with them."""
        whole = re.sub(r"\s*[\[(].*[\])]$", "", column.name) or column.name
        return whole if prefix + re.sub(r"\s+", "_", whole) in self._groups else column.heading.label or column.name

    def _add_result(self, file: ResultFile, options: TableOptions, prefix: str, chosen: Sequence[str] | None) -> None:
        types = ResultTypes(file, options.text_columns)
        wanted = [
            (types.find(name if name in types.names else plain_name(name)), pv)
            for name, pv in _choices(chosen or (), types.names)
        ]
        wanted = wanted or [(name, "") for name in types.names]
        pvs: dict[str, list[str]] = defaultdict(list)
        for (name, _), pv in zip(wanted, _pvs(file.path, prefix, wanted), strict=True):
            pvs[name].append(pv)
        # Text has no types or units, so a PV that the store knows keeps those that it has there.
        stored = self._descriptions([pv for each in pvs.values() for pv in each])
        versions = {name: file.descriptions.get(name) or stored.get(each[0], []) for name, each in pvs.items()}
        kinds: dict[str, str] = {}
        for entries in _lots(types.entries(versions)):
            rows, metadata = [], list[Described]()
            for entry in entries:
                for pv in pvs[entry.pv]:
                    if pv not in kinds:
                        kinds[pv] = ""
                        metadata += [
                            (pv, int(str(each["since"])), {key: each[key] for key in each if key != "since"})
                            for each in file.descriptions.get(entry.pv, ())
                        ]
                    described = file.descriptions.get(entry.pv) or stored.get(pv, [])
                    if entry.type and entry.type != kinds[pv] and all(entry.type != v.get("type") for v in described):
                        kinds[pv] = entry.type
                        metadata.append((pv, entry.time, {"type": entry.type}))
                    rows.append(samples.Row(pv, *entry[1:], 0 if entry.type else Flag.GAP))
            self.add(samples.to_table(rows), metadata)

    def _descriptions(self, pvs: Sequence[str]) -> dict[str, list[Description]]:
        if not (known := [pv for pv in pvs if pv in self._groups]):
            return {}
        with histories(Archive(self._place), known, globs=False) as found:
            return {history.pv: list(map(dict, history.metadata())) for history in found}

    def add_store(self, folder: Path, progress: Callable[[int], None]) -> None:
        from stationioc.archive.store.clickhouse.migration import copy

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
                ledger = ledgers[prefix] = CarriedLedger(self._store, prefix, group, faults.append)
            first = segment.first
            while first < END:
                edges = [edge for hole in ledger.cursor.holes(segment.run) for edge in (hole[0] - 1, hole[1])]
                ask = Ask(segment.run, first, min([END, *(edge for edge in edges if edge >= first)]), 2**18)
                lot = reader.read(ask, [segment])
                self._count(ledger.take(ask, lot, None, settle=False))
                for frame in lot.frames:
                    if frame.number != ends.get(segment.run, 0):
                        if segment.run in ends:
                            faults.append(f"{segment.path}: batches before {frame.number} are damaged or missing")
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


def _choices(chosen: Sequence[str], names: Collection[str]) -> Iterator[tuple[str, str]]:
    """Each COLUMN[=PV] as the two."""
    for text in chosen:
        name, _, pv = (text, "", "") if text in names or "=" not in text else text.rpartition("=")
        yield name, pv


def _pvs(path: Path, prefix: str, columns: Sequence[tuple[str, str]]) -> list[str]:
    """For each column's name, the PV that was chosen for it, or else one made from the name."""
    pvs = [plain_name(pv or prefix + re.sub(r"\s+", "_", name)) for name, pv in columns]
    for pv, count in Counter(pvs).items():
        if not pv.isprintable():
            raise StationError(f"{path}: {pv!r} cannot be the name of a PV; give another with --column COLUMN=PV")
        if count > 1:
            raise StationError(
                f"{path}: two columns would both be {pv}; name them with --column COLUMN=PV,"
                " where COLUMN is a whole name or a number"
            )
    return pvs


def _lots(entries: Iterator[TypedEntry]) -> Iterator[list[TypedEntry]]:
    lot, size = [], 0
    for entry in entries:
        lot.append(entry)
        size += 1 + (len(entry.value) // 16 if isinstance(entry.value, Sized) else 0)
        if size >= LOT:
            yield lot
            lot, size = [], 0
    if lot:
        yield lot


def _rows(pv: str, column: Column, as_text: bool) -> pa.Table:
    table = rows_of(pv, column.times, column.texts() if as_text else _values(column))
    for name, given in zip(("severity", "status"), column.alarm, strict=False):
        codes = np.where(given, given, samples.column(table, name)).astype(np.uint8)
        table = table.set_column(table.column_names.index(name), table.field(name), pa.array(codes))
    return table


def _values(column: Column) -> Array | list[str | None]:
    """Text, if no cell is a number: a number column with a stray word in it is a fault."""
    try:
        return column.numbers()
    except StationError:
        if column.has_numbers():
            raise
        return column.texts()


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
