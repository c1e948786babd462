"""What one transaction adds to the store, in a form that can also wait in the spool."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Self

import pyarrow as pa

from stationioc.archive.store.samples import Row, to_table
from stationioc.cells import Json
from stationioc.errors import StationError, reason

Described = tuple[str, int, Mapping[str, object]]  # a PV, since when, and its metadata


@dataclass
class Flush:
    batches: list[tuple[str, int, bytes]] = field(default_factory=list)  # group, size in memory, Arrow IPC
    groups: dict[str, str] = field(default_factory=dict)  # of the PVs that are new to the store, or have moved
    feeds: dict[str, str] = field(default_factory=dict)  # for PVs that come from a journal, their IOC's prefix
    gaps: dict[str, int | None] = field(default_factory=dict)  # for each PV: when its last row is a gap, or None
    metadata: list[Described] = field(default_factory=list)
    state: Json = field(default_factory=dict)

    def add_table(self, group: str, table: pa.Table) -> None:
        self.batches.append((group, table.nbytes, pack(table)))

    @classmethod
    def of(cls, rows: Sequence[Row], groups: Mapping[str, str], metadata: Iterable[Described] = ()) -> Self:
        flush, by_group = cls(metadata=list(metadata)), defaultdict(list)
        for row in rows:
            by_group[groups[row.pv]].append(row)
        for group, part in by_group.items():
            flush.add_table(group, to_table(part))
        flush.gaps = {row.pv: row.time if row.type is None else None for row in rows}
        return flush

    def extend(self, later: "Flush") -> None:
        self.batches += later.batches
        self.metadata += later.metadata
        self.feeds = {pv: feed for pv, feed in self.feeds.items() if pv not in later.groups} | later.feeds
        self.groups |= later.groups
        self.gaps |= later.gaps
        self.state |= later.state

    def to_bytes(self) -> bytes:
        """A line of JSON, then the batches."""
        head = asdict(self) | {"batches": [(group, size, len(data)) for group, size, data in self.batches]}
        return b"".join([json.dumps(head).encode(), b"\n", *(data for _, _, data in self.batches)])

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        line, _, data = data.partition(b"\n")
        head, batches, at = json.loads(line), [], 0
        for group, size, length in head["batches"]:
            batches.append((group, size, data[at : at + length]))
            at += length
        return cls(**(head | {"batches": batches}))


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Turns the errors of disks, SQLite and Arrow into one line."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (OSError, sqlite3.Error, pa.ArrowException) as error:
        raise StationError(f"{what}: {reason(error) if isinstance(error, OSError) else error}") from None


def pack(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as stream:
        stream.write_table(table)
    return bytes(sink.getvalue())


def unpack(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()
