"""Reading an archive, whether or not its archiver is running."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import timedelta
from fnmatch import fnmatchcase
from os import PathLike
from pathlib import Path
from typing import Any

import pyarrow as pa

from stationioc.archive import catalogue, files, samples, summaries
from stationioc.archive.history import History
from stationioc.errors import StationError, unknown
from stationioc.layout.files import split_protocol
from stationioc.times import EARLIEST, LATEST, SECOND, Instant, format_time, parse_duration, parse_time

Bin = str | float | timedelta

LONGEST_BIN = 3660 * 86_400


class Archive:
    """The folder that an archiver writes. Its methods raise `StationError`."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        with self._catalogue():
            pass

    @contextmanager
    def _catalogue(self) -> Iterator[sqlite3.Connection]:
        with catalogue.explained(f"cannot read the archive {self.path}"):  # noqa: SIM117
            with closing(catalogue.connect(self.path, write=False)) as db:
                yield db

    def pvs(self, pattern: str = "*") -> list[str]:
        """The names that match a glob."""
        with self._catalogue() as db:
            return [name for (name,) in db.execute("SELECT name FROM pv ORDER BY name") if fnmatchcase(name, pattern)]

    def metadata(self, pv: str) -> list[dict[str, Any]]:
        """Each version of the PV's type, units, limits and labels, oldest first, with `since` in Unix nanoseconds."""
        with self._catalogue() as db:
            query = "SELECT since, json FROM metadata WHERE pv = ? ORDER BY since"
            rows = db.execute(query, self._names(db, [pv])[:1]).fetchall()
        return [{"since": since, **json.loads(text)} for since, text in rows]

    def read(
        self,
        pvs: str | Sequence[str],
        start: Instant | None = None,
        end: Instant | None = None,
        bin: Bin | None = None,
    ) -> pa.Table:
        """Samples or, with `bin`, summaries, for each PV or glob in turn. By default, all of time."""
        tables = list(scan(self, pvs, start, end, bin))
        if bin is not None:
            return pa.concat_tables([summaries.BINS.empty_table(), *tables])
        table = pa.concat_tables([samples.SCHEMA.empty_table(), *tables])
        others = [name for name in table.column_names if name not in samples.PAYLOADS]
        return table.select(others).add_column(2, "value", _one_column(table))

    def _names(self, db: sqlite3.Connection, patterns: Sequence[str]) -> list[str]:
        names = []
        for pattern in (split_protocol(pattern)[1] for pattern in patterns):
            known = db.execute("SELECT 1 FROM pv WHERE name = ?", (pattern.encode(errors="replace").decode(),))
            if not (found := [pattern] if known.fetchall() else self.pvs(pattern)):
                raise StationError(f"{self.path}: {unknown('PV', pattern, self.pvs())}")
            names += found
        return list(dict.fromkeys(names))


def scan(
    archive: Archive, pvs: str | Sequence[str], start: Instant | None, end: Instant | None, bin: Bin | None
) -> Iterator[pa.Table]:
    """As `Archive.read`, in pieces of bounded size, and with samples as the store holds them."""
    first, last, period = _range(start, end, bin)
    with archive._catalogue() as db:
        names = archive._names(db, [pvs] if isinstance(pvs, str) else pvs)
        log = [files.select(catalogue.unpack(data), names, EARLIEST, LATEST) for (data,) in db.execute(_LOG)]
        logged = pa.concat_tables([samples.SCHEMA.empty_table(), *filter(len, log)]).combine_chunks()
        for name in names:
            history = History(archive.path, db, name, files.select(logged, [name], EARLIEST, LATEST))
            yield from history.bins(period, first, last) if period else history.samples(first, last)


_LOG = "SELECT data FROM batch ORDER BY id"


def _range(start: Instant | None, end: Instant | None, bin: Bin | None) -> tuple[int | None, int | None, int]:
    try:
        first, last = (None if instant is None else parse_time(instant) for instant in (start, end))
        seconds = bin.total_seconds() if isinstance(bin, timedelta) else None if bin is None else parse_duration(bin)
    except ValueError as error:
        raise StationError(str(error)) from None
    if first is not None and last is not None and last < first:
        raise StationError(f"the range ends ({format_time(last)}) before it starts ({format_time(first)})")
    if seconds is not None and not 0.001 <= seconds <= LONGEST_BIN:
        raise StationError(f"a bin is from 1ms to 10y long, not {bin}")
    return first, last, round((seconds or 0) * SECOND)


def _one_column(table: pa.Table) -> Any:
    """The values in the type that holds them all exactly; failing one, as text."""
    kinds = set(table["type"].unique().to_pylist()) - {None}
    payloads = {samples.payload_of(kind) for kind in kinds}
    if kinds == {"uint64"} or kinds == {"uint64[]"}:
        return pa.array(samples.python_values(table), pa.uint64() if "uint64" in kinds else pa.list_(pa.uint64()))
    if len(payloads) <= 1 and not kinds & {"uint64", "uint64[]"}:
        return table[payloads.pop() if payloads else "value"]
    if payloads <= {"value", "integer"}:
        wide = table.filter(table["integer"].is_valid())
        if (abs(samples.column(wide, "value")) < 2**53).all():
            return table["value"]
    return pa.array(map(samples.as_text, samples.python_values(table)), pa.string())
