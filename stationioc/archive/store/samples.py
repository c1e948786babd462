"""Raw samples as Arrow tables. `SCHEMA` is that of the store's raw files, and so a promise."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from stationioc.cells import as_text
from stationioc.epics import Severity, Status
from stationioc.layout.values import Array
from stationioc.records.batch import Flag, Received

TIME = pa.timestamp("ns", "UTC")
SCHEMA = pa.schema(
    [
        pa.field("pv", pa.string(), nullable=False),
        pa.field("time", TIME, nullable=False),
        ("value", pa.float64()),
        pa.field("severity", pa.uint8(), nullable=False),
        pa.field("status", pa.uint8(), nullable=False),
        pa.field("flags", pa.uint8(), nullable=False),
        ("type", pa.string()),
        ("integer", pa.int64()),
        ("text", pa.string()),
        ("values", pa.list_(pa.float64())),
        ("integers", pa.list_(pa.int64())),
        ("texts", pa.list_(pa.string())),
        ("received", TIME),
        ("stamped", TIME),
    ]
)
PAYLOADS = ("value", "integer", "text", "values", "integers", "texts")
RAW = 0  # in place of a period of summaries
PIECE = 10_000  # rows that are made into Python's objects at once

Stored = int | float | str | list[int] | list[float] | list[str] | None  # a value as it is read back; None for a gap


class Row(NamedTuple):
    pv: str
    time: int
    type: str | None  # a numpy dtype's name, enum, string or json; with [] for an array
    value: Received | None
    severity: int
    status: int
    flags: int = 0
    received: int | None = None
    stamped: int | None = None


def gap(pv: str, time: int, why: Status) -> Row:
    return Row(pv, time, None, None, int(Severity.INVALID), int(why), int(Flag.GAP))


def payload_of(kind: str | None) -> str:
    """The column that holds a value of this type exactly."""
    if kind and kind.endswith("[]"):
        return "texts" if kind == "string[]" else "values" if kind.startswith("float") else "integers"
    return "text" if kind in ("string", "json") else "integer" if kind in ("int64", "uint64") else "value"


def to_table(rows: Sequence[Row]) -> pa.Table:
    if not rows:
        return SCHEMA.empty_table()
    given: dict[str, Sequence[Any]] = dict(zip(Row._fields, zip(*rows, strict=True), strict=True))
    kinds, values = given["type"], given.pop("value")
    payloads = {kind: payload_of(kind) for kind in set(kinds)}
    for name in set(payloads.values()):
        given[name] = [value if payloads[kind] == name else None for kind, value in zip(kinds, values, strict=True)]
    if "integer" in given:
        numbers = given.get("value", [None] * len(rows))
        given["value"] = [a if b is None else float(b) for a, b in zip(numbers, given["integer"], strict=True)]
        # uint64 is kept as the int64 of the same bits.
        given["integer"] = [value and (value + 2**63) % 2**64 - 2**63 for value in given["integer"]]
    for name, kind in (("integers", np.int64), ("values", np.float64)):
        if name in given:
            given[name] = [None if value is None else value.astype(kind) for value in given[name]]
    return from_columns({name: pa.array(data, SCHEMA.field(name).type) for name, data in given.items()}, len(rows))


def from_columns(given: Mapping[str, pa.Array | Array], length: int) -> pa.Table:
    """The other columns are null."""
    return pa.table([given[f.name] if f.name in given else pa.nulls(length, f.type) for f in SCHEMA], schema=SCHEMA)


def python_values(table: pa.Table) -> list[Stored]:
    """Each row's value as its own type; None for a gap."""
    kinds = table["type"].to_pylist()
    payloads = {kind: payload_of(kind) for kind in set(kinds)}
    columns = {name: table[name].to_pylist() for name in set(payloads.values())}
    values = [columns[payloads[kind]][index] for index, kind in enumerate(kinds)]
    for index, kind in enumerate(kinds):
        if kind == "uint64[]":
            values[index] = [value % 2**64 for value in values[index]]
        elif kind == "uint64":
            values[index] %= 2**64
        elif kind and payloads[kind] == "value" and not kind.startswith("float"):
            values[index] = int(values[index])
    return values


def timed_values(tables: Iterable[pa.Table]) -> Iterator[tuple[int, Stored, int, int]]:
    """Each row's time, value, severity and status."""
    for table in tables:
        step = max(1, min(PIECE, len(table) * 2**21 // max(table.nbytes, 1)))
        for piece in (table[at : at + step] for at in range(0, len(table), step)):
            times, severity, status = (column(piece, name).tolist() for name in ("time", "severity", "status"))
            yield from zip(times, python_values(piece), severity, status, strict=True)


def valid_values(table: pa.Table) -> Array:
    """As doubles, with NaN for a gap and for an INVALID one."""
    return np.where(column(table, "severity") < Severity.INVALID, column(table, "value"), np.nan)


def column(table: pa.Table, name: str) -> Array:
    """Times as integer nanoseconds; a missing float as NaN."""
    data = table[name]
    array: Array = (data.cast(pa.int64()) if data.type == TIME else data).to_numpy()
    return array


def pv_codes(table: pa.Table) -> Array:
    """A number for each row's PV, in the order of their names."""
    encoded = table["pv"].combine_chunks().dictionary_encode()
    ranks = np.argsort(pc.sort_indices(encoded.dictionary).to_numpy()).astype(np.int32)
    return np.asarray(ranks[encoded.indices.to_numpy()])


def take(table: pa.Table, rows: Array) -> pa.Table:
    """Quicker than Arrow's own, for most columns are empty and many orders change nothing."""
    if not len(rows) or (rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()):
        return table.slice(rows[0] if len(rows) else 0, len(rows))
    indices = pa.array(rows)
    columns = [pa.nulls(len(rows), c.type) if c.null_count == len(table) else c.take(indices) for c in table.columns]
    return pa.table(columns, schema=table.schema)


def month_of(times: ArrayLike, later: int = 0) -> Array:
    """The start of the month that a time is in, or of one after it."""
    months = np.asarray(times, np.int64).view("datetime64[ns]").astype("datetime64[M]")
    return np.asarray(months + np.timedelta64(later, "M"), "datetime64[ns]").astype(np.int64)


def select(table: pa.Table, pvs: Sequence[str] | None, first: int, last: int) -> pa.Table:
    times = table["time"].cast(pa.int64())
    during = pc.and_(pc.greater_equal(times, first), pc.less_equal(times, last))
    chosen = during if pvs is None else pc.and_(during, pc.is_in(table["pv"], pa.array(pvs, pa.string())))
    return take(table, np.flatnonzero(chosen.to_numpy(zero_copy_only=False)))


def by_pv_and_time(table: pa.Table) -> tuple[Array, Array]:
    """The stable order of the rows, and for each in that order whether it has the PV and time of the one before."""
    codes, times = pv_codes(table), column(table, "time")
    # Each PV's rows mostly come in order of time already, and 16 bits are sorted by radix.
    order = np.argsort(codes.astype(np.uint16) if codes.max(initial=0) < 2**16 else codes, kind="stable")
    if ((np.diff(times[order]) < 0) & (np.diff(codes[order]) == 0)).any():
        order = np.lexsort((times, codes))
    codes, times = codes[order], times[order]
    repeats = np.zeros(len(order), bool)
    repeats[1:] = (codes[1:] == codes[:-1]) & (times[1:] == times[:-1])
    return order, repeats


def distinct(table: pa.Table) -> Array:
    """The rows to keep, in order of PV and time: of identical samples, the first."""
    order, repeats = by_pv_and_time(table)
    if not repeats.any():
        return order
    suspects = np.flatnonzero(repeats | np.append(repeats[1:], False))
    part = table.take(order[suspects])
    flags = column(part, "flags")
    received = part["received"].cast(pa.int64()).fill_null(0).to_numpy()
    keys = (
        np.cumsum(~repeats)[suspects],
        fingerprints(part),
        column(part, "severity"),
        column(part, "status"),
        flags & (Flag.GAP | Flag.RESUMED),
        np.where(flags & Flag.REPEATED, received, 0),
    )
    _, first = np.unique(np.column_stack([key.astype(np.int64) for key in keys]), axis=0, return_index=True)
    keep = np.ones(len(order), bool)
    keep[suspects] = False
    keep[suspects[first]] = True
    kept: Array = order[keep]
    return kept


def fingerprints(table: pa.Table) -> Array:
    prints = column(table, "value").view(np.int64).copy()
    for name in PAYLOADS[1:]:
        for index in np.flatnonzero(table[name].is_valid().to_numpy()).tolist():
            digest = hashlib.blake2b(repr(table[name][index].as_py()).encode(), digest_size=8).digest()
            prints[index] = int.from_bytes(digest, signed=True)
    return prints


def tidy(tables: Sequence[pa.Table]) -> pa.Table:
    """One table, sorted by PV and time, with each sample once."""
    table = pa.concat_tables([SCHEMA.empty_table(), *tables])
    return take(table, distinct(table))


def extents(table: pa.Table) -> Iterator[tuple[str, int, int]]:
    """Each PV with its first and last time, from a sorted table."""
    times = column(table, "time")
    starts = np.flatnonzero(np.diff(pv_codes(table), prepend=-1))
    ends = np.append(starts[1:], len(times))[: len(starts)] - 1
    return zip(table["pv"].take(starts).to_pylist(), times[starts].tolist(), times[ends].tolist(), strict=True)


def is_sample(table: pa.Table) -> Array:
    return np.asarray(column(table, "flags") & (Flag.GAP | Flag.RESUMED) == 0)


def common_type(kinds: set[str]) -> pa.DataType:
    """The type of one column for values of all these kinds: text, if nothing else holds them exactly."""
    payloads = {payload_of(kind) for kind in kinds} or {"value"}
    if kinds in ({"uint64"}, {"uint64[]"}):
        return pa.uint64() if "uint64" in kinds else pa.list_(pa.uint64())
    if len(payloads) == 1 and not kinds & {"uint64", "uint64[]"}:
        return SCHEMA.field(payloads.pop()).type
    return pa.float64() if payloads <= {"value", "integer"} else pa.string()


def values_as(table: pa.Table, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    payloads = {payload_of(name) for name in table["type"].unique().drop_null().to_pylist()}
    if kind == pa.float64() or (len(payloads) == 1 and SCHEMA.field(next(iter(payloads))).type == kind):
        return table["value" if kind == pa.float64() else payloads.pop()]
    return pa.array(map(as_text, python_values(table)) if kind == pa.string() else python_values(table), kind)


def alarm_spans(table: pa.Table) -> list[tuple[str, int, int]]:
    """Each PV that has a sample in alarm, with the times of its first and last such."""
    chosen = table.select(["pv", "time"]).filter(in_alarm(table))
    spans = chosen.group_by("pv", use_threads=False).aggregate([("time", "min"), ("time", "max")])
    times = (column(spans, name).tolist() for name in ("time_min", "time_max"))
    return list(zip(spans["pv"].to_pylist(), *times, strict=True))


def in_alarm(table: pa.Table) -> Array:
    return np.asarray((column(table, "severity") > 0) & (column(table, "flags") & Flag.GAP == 0))


def is_unset(table: pa.Table) -> Array:
    """Whether each row is of a record that had no value yet. A reading of NaN has the same alarm."""
    undefined = (column(table, "status") == Status.UDF) & (column(table, "severity") == Severity.INVALID)
    return np.asarray(undefined & (~np.isnan(column(table, "value")) | (column(table, "flags") & Flag.RESTAMPED > 0)))
