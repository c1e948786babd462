"""DuckDB over a store."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from pyarrow.fs import LocalFileSystem

from stationioc.archive.store import samples, summaries
from stationioc.archive.store.flush import explained, unpack
from stationioc.archive.store.folder import catalogue
from stationioc.archive.store.folder.shelf import NotMounted, Shelf
from stationioc.archive.store.folder.sparse import SparseDays
from stationioc.archive.store.samples import RAW
from stationioc.errors import StationError
from stationioc.times import format_duration

_LOCAL = LocalFileSystem()
_SAME = " AND ".join(f"f.{name} IS NOT DISTINCT FROM l.{name}" for name in (*samples.PAYLOADS, "severity", "status"))


def _naive(schema: pa.Schema) -> pa.Schema:
    """DuckDB keeps nanoseconds only in times with no zone."""
    return pa.schema([(each.name, pa.timestamp("ns") if each.type == samples.TIME else each.type) for each in schema])


@contextmanager
def run_sql(folder: Path, statement: str) -> Iterator[pa.RecordBatchReader]:
    try:
        duck = duckdb.connect(config={"autoinstall_known_extensions": False})
        with explained(f"cannot read the archive {folder}"), TemporaryDirectory() as scratch, closing(duck):
            with closing(catalogue.connect(folder, write=False)) as db:
                db.execute("BEGIN")  # the log and the list of files, at one moment
                _add_views(duck, Shelf(folder, db), set(re.findall(r"\w+", statement.lower())), Path(scratch))
            if (result := duck.sql(statement)) is None:
                yield pa.table({}).to_reader()
            else:
                yield result.to_arrow_reader(10_000)
    except duckdb.Error as error:
        raise StationError(str(error)) from None


def _add_views(duck: duckdb.DuckDBPyConnection, shelf: Shelf, words: set[str], scratch: Path) -> None:
    """`words` are those of the statement: a view that it does not name need not be whole."""
    paths: dict[int, list[str]] = defaultdict(list, {RAW: []})
    for entry in shelf.entries():
        with suppress(*() if "samples" in words else (NotMounted,)):
            paths[entry.period].append(str(shelf.locate(entry.path, entry.cold)))
    sparse = SparseDays(shelf)
    for period in {day.period for day in sparse.listed()}:
        made = paths[period]
        if f"summaries_{format_duration(period)}" in words:
            for _, table in sparse.made(sparse.listed("period = ?", period)):
                made.append(str(scratch / f"{period}_{len(made)}.parquet"))
                pq.write_table(table, made[-1])
    logged = samples.tidy([unpack(data) for (data,) in shelf.db.execute("SELECT data FROM batch ORDER BY id")])
    duck.register("logged", logged.cast(_naive(samples.SCHEMA)))
    duck.register("filed", ds.dataset(paths.pop(RAW), _naive(samples.SCHEMA), "parquet"))
    newer = f" UNION ALL FROM logged l ANTI JOIN filed f ON f.pv = l.pv AND f.time = l.time AND {_SAME}"
    duck.execute(f"CREATE VIEW samples AS FROM filed{newer if len(logged) else ''}")
    for period, files in paths.items():
        name = f"summaries_{format_duration(period)}"
        parts = [
            ds.ParquetFileFormat().make_fragment(path, _LOCAL, ds.field("file") == n) for n, path in enumerate(files)
        ]
        schema = _naive(summaries.SCHEMA).append(pa.field("file", pa.int64()))
        duck.register(f"all_{name}", ds.FileSystemDataset(parts, schema, ds.ParquetFileFormat(), _LOCAL))
        newest = "row_number() OVER (PARTITION BY pv, time ORDER BY file DESC) = 1"
        duck.execute(f"CREATE VIEW {name} AS SELECT * EXCLUDE (file) FROM all_{name} QUALIFY {newest}")
    rows = shelf.db.execute("SELECT pv, since, json FROM metadata").fetchall()
    schema = pa.schema([("pv", pa.string()), ("since", pa.timestamp("ns")), ("json", pa.string())])
    duck.register("metadata", pa.table([[row[n] for row in rows] for n in range(3)], schema=schema))
