"""Copying a folder store into ClickHouse, with the summaries that have outlived their samples."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from stationioc.archive.store.clickhouse import rows
from stationioc.archive.store.clickhouse.store import ClickHouseStore
from stationioc.archive.store.clickhouse.tables import TOP
from stationioc.archive.store.flush import Flush, explained
from stationioc.archive.store.folder import catalogue
from stationioc.archive.store.folder.shelf import Shelf
from stationioc.archive.store.folder.sparse import SparseDays
from stationioc.archive.store.folder.store import FolderStore
from stationioc.archive.store.interface import Store
from stationioc.archive.store.samples import month_of
from stationioc.errors import StationError

ROWS_AT_ONCE = 200_000
COPIED = 2**40  # a copied summary has its file's number as its version, so any that was made here wins


def copy(
    folder: Path, store: Store, periods: Mapping[str, Sequence[float]], progress: Callable[[int], None]
) -> Iterator[pa.Table]:
    """Gives the samples as they are stored."""
    assert isinstance(store, ClickHouseStore)
    with (
        closing(FolderStore(folder)) as source,
        explained(f"cannot read the store {folder}"),
        closing(catalogue.connect(folder, write=False)) as db,
    ):
        source.compact(source.state("summaries") or periods)
        if source.backlog():
            raise StationError(f"{folder}: mount its cold folder first")
        store.compact(periods)
        months = defaultdict(list)
        query = "SELECT pv, start, periods, first FROM member JOIN month USING (grp) WHERE start <= last"
        for pv, month, text, first in db.execute(query):
            if month >= month_of(first):
                months[pv, month].append(json.loads(text))
        # Where a PV's rows come from two places, the summaries of neither are whole.
        query = f"SELECT DISTINCT pv FROM {{db}}.summaries WHERE version > {COPIED}"
        mixed = {pv for (pv,) in store.tending.rows(query)} | {pv for (pv, _), found in months.items() if found[1:]}
        store.settle([(*key, found[0]) for key, found in months.items()])
        shelf = Shelf(folder, db)
        for entry in shelf.entries():
            owner, whole = store.owner(entry.group), shelf.read(entry)
            for first in range(0, len(whole), ROWS_AT_ONCE):
                table = whole.slice(first, ROWS_AT_ONCE)
                if entry.period:
                    rows.insert_summaries(store.tending, table, entry.period, owner, entry.id)
                    continue
                again = pc.is_in(table["pv"], pa.array(mixed, pa.string()))
                if len(plain := table.filter(pc.invert(again))):
                    rows.insert_samples(store.tending, plain, owner, TOP - store.version(len(plain)))
                if len(plain) < len(table):
                    (flush := Flush()).add_table(entry.group, table.filter(again))
                    store.append(flush)
                yield table
            progress(shelf.locate(entry.path, entry.cold).stat().st_size)
        sparse, newest = SparseDays(shelf), max((entry.id for entry in shelf.entries()), default=0)
        for day, whole in sparse.made(sparse.listed()):
            for first in range(0, len(whole), ROWS_AT_ONCE):
                table = whole.slice(first, ROWS_AT_ONCE)
                rows.insert_summaries(store.tending, table, day.period, store.owner(day.group), newest)
        store.append(_catalogue(source, store, db))


def _catalogue(source: FolderStore, store: ClickHouseStore, db: sqlite3.Connection) -> Flush:
    """What ClickHouse has already is the newer."""
    there = store.catalogue()
    pvs = {pv: known for pv, known in source.catalogue().items() if pv not in there}
    keys = [key for (key,) in db.execute("SELECT key FROM state WHERE key NOT IN ('id', 'cold', 'backup_of')")]
    return Flush(
        groups={pv: known.group for pv, known in pvs.items()},
        feeds={pv: known.feed for pv, known in pvs.items() if known.feed},
        gaps={pv: None if known.live else known.gap for pv, known in pvs.items() if known.live or known.gap},
        metadata=[(pv, since, json.loads(text)) for pv, since, text in db.execute("SELECT * FROM metadata")],
        state={key: source.state(key) for key in keys if store.state(key) is None},
    )
