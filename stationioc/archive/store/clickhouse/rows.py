"""Samples and summaries, between Arrow and ClickHouse's tables, which have no nulls."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stationioc.archive.store import samples, summaries
from stationioc.archive.store.clickhouse.server import Server
from stationioc.archive.store.clickhouse.tables import NEVER, PARTITION
from stationioc.archive.store.samples import PAYLOADS, TIME, column
from stationioc.layout.values import Array
from stationioc.records.batch import Flag

PARTITIONS_AT_ONCE = 50  # ClickHouse refuses an insert into more than 100
_EMPTY = {"value": float("nan"), "type": "", "integer": 0, "text": "", "received": NEVER, "stamped": NEVER}
_NUMBERS = ("pv", "time", "value", "severity", "status", "flags")


def insert_samples(server: Server, table: pa.Table, owner: str, version: int) -> None:
    """Versions count down from this one: of identical samples the first stays, and those of one time keep order."""
    order, repeats = samples.by_pv_and_time(table)
    table, position = samples.take(table, order), np.arange(len(order))
    ranks = position - np.maximum.accumulate(np.where(repeats, 0, position))
    digests = np.zeros(len(table), np.int64)
    others = np.any([table[name].is_valid().to_numpy() for name in PAYLOADS[1:]], axis=0)
    digests[others] = samples.fingerprints(table.filter(others))
    received = table["received"].cast(pa.int64()).fill_null(0).to_numpy()
    digests ^= np.where(column(table, "flags") & Flag.REPEATED, received, 0)
    table = table.select(
        [name for name in table.column_names if name == "value" or table[name].null_count < len(table)]
    )
    table = table.append_column("digest", pa.array(digests)).append_column("version", pa.array(version - ranks))
    _insert(server, "samples", table.append_column("owner", pa.repeat(owner, len(table))))


def insert_summaries(server: Server, table: pa.Table, period: int, owner: str, version: int) -> None:
    for name, value in (("period", period), ("owner", owner), ("version", version)):
        table = table.append_column(name, pa.repeat(value, len(table)))
    _insert(server, "summaries", table)


def _insert(server: Server, name: str, table: pa.Table) -> None:
    eras = column(table, "time") // (PARTITION * PARTITIONS_AT_ONCE)
    for era in np.unique(eras):
        part = samples.take(table, np.flatnonzero(eras == era))
        server.insert(name, {key: _plain(key, part[key]) for key in part.column_names})


def _plain(name: str, data: pa.ChunkedArray) -> list[object]:
    data = data.cast(pa.int64()) if data.type == TIME else data
    if pa.types.is_list(data.type):
        return [value or [] for value in data.to_pylist()]
    return list((data.fill_null(_EMPTY[name]) if data.null_count else data).to_numpy().tolist())


def select_samples(server: Server, condition: str, *, numbers_only: bool = False, **values: object) -> pa.Table:
    """With `numbers_only`, what summaries need: other values are stood in for by their digests."""
    names = [*_NUMBERS, "digest"] if numbers_only else samples.SCHEMA.names
    query = f"SELECT {_listed(names)} FROM {{db}}.samples WHERE {condition} ORDER BY pv, time, version DESC"
    if not (found := server.columns(query, **values)):
        return samples.SCHEMA.empty_table()
    given = dict(zip([*_NUMBERS, "integer"] if numbers_only else names, found, strict=True))
    absent = {} if numbers_only else dict(_absent(given))
    arrays = {
        name: pa.array(data, samples.SCHEMA.field(name).type, mask=absent.get(name))
        for name, data in given.items()
        if name not in absent or not absent[name].all()
    }
    return samples.tidy([samples.from_columns(arrays, len(found[0]))])


def _absent(given: dict[str, Sequence[object]]) -> Iterator[tuple[str, Array]]:
    kinds = pa.array(given["type"], pa.string())
    present = set(kinds.unique().to_pylist()) - {""}
    for name in PAYLOADS:
        payloads = (name, "integer") if name == "value" else (name,)
        holders = pa.array([kind for kind in present if samples.payload_of(kind) in payloads], pa.string())
        yield name, ~pc.is_in(kinds, holders).to_numpy(zero_copy_only=False)
    yield "type", pc.equal(kinds, "").to_numpy(zero_copy_only=False)
    for name in ("received", "stamped"):
        yield name, np.array(given[name]) == NEVER


def select_summaries(server: Server, period: int, condition: str, **values: object) -> pa.Table:
    query = f"SELECT {_listed(summaries.SCHEMA.names)} FROM {{db}}.summaries WHERE period = {period} AND {condition}"
    found = server.columns(f"{query} ORDER BY pv, time, version", **values)
    arrays = [pa.array(data, field.type) for data, field in zip(found, summaries.SCHEMA, strict=False)]
    return summaries.tidy([pa.table(arrays, schema=summaries.SCHEMA)] if found else [])


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)
