"""Ordinary numbers that wait in columns, and a flush of those together with single rows."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import pyarrow as pa

from stationioc.archive.store.flush import Flush
from stationioc.archive.store.samples import TIME, Row, from_columns, to_table
from stationioc.clients.lanes import KINDS
from stationioc.layout.values import Array


class Plain(NamedTuple):
    """Each follows a sample of its PV, so none of them ends a gap."""

    group: str
    names: pa.Array  # by key
    keys: Array
    flags: Array
    times: Array
    forms: Array
    values: Array
    severity: Array
    status: Array

    def table(self) -> pa.Table:
        given = {"pv": self.names.take(self.keys), "type": pa.array(KINDS).take(self.forms)}
        given |= {"time": pa.array(self.times, TIME), "value": self.values, "flags": self.flags}
        return from_columns(given | {"severity": self.severity, "status": self.status}, len(self.keys))


def flush_of(pieces: Sequence[Row | Plain], groups: Mapping[str, str]) -> Flush:
    """Each PV's rows stay in their order."""
    by_group: dict[str, list[Row | Plain]] = defaultdict(list)
    flush = Flush(gaps={row.pv: row.time if row.type is None else None for row in pieces if isinstance(row, Row)})
    for piece in pieces:
        by_group[groups[piece.pv] if isinstance(piece, Row) else piece.group].append(piece)
    for group, part in by_group.items():
        tables = []
        for _, alike in groupby(part, type):
            run = list(alike)
            tables += [piece.table() for piece in run if isinstance(piece, Plain)]
            if rows := [piece for piece in run if isinstance(piece, Row)]:
                tables.append(to_table(rows))
        flush.add_table(group, pa.concat_tables(tables).combine_chunks())
    return flush
