"""A journal's batches as rows of the store."""

import json
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stationioc.archive.store import samples
from stationioc.archive.store.flush import Described
from stationioc.archive.store.samples import TIME, Row
from stationioc.cells import Json
from stationioc.features.journal.annex import TYPE_CODES, TYPES, Annex
from stationioc.features.journal.codec import Catalogue, JournalBatch, decode_other, is_double
from stationioc.features.journal.feed import digest
from stationioc.layout.values import Array
from stationioc.records.batch import Flag

_DOUBTFUL = int(Flag.RESTAMPED | Flag.LATE | Flag.REPEATED)
_TYPES = pa.array(TYPES, pa.string())
_DOUBLES = np.array([is_double(kind) for kind in TYPES])
_WHOLE = np.array([not kind.startswith("float") for kind in TYPES])

Columns = tuple[Array, ...]


class Decoder:
    """For the batches of one catalogue. Its methods raise `ValueError` for what is malformed."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.catalogue = catalogue = Catalogue.decode(data)
        self.names = [*catalogue.names, *catalogue.foreign]
        self.names_digest = digest(json.dumps(self.names).encode())
        self._rows = np.array(catalogue.rows, np.uint32)
        self._names = pa.array(self.names, pa.string())
        self._types = np.array([TYPE_CODES[catalogue.metadata[kind]["type"]] for kind in catalogue.kinds], np.uint8)

    def metadata(self) -> list[Described]:
        catalogue = self.catalogue
        return [_described(name, catalogue.metadata[kind]) for name, kind in zip(*catalogue[2:4], strict=True)]

    def decode(self, data: bytes, time: int) -> "Decoded":
        entries, rest = JournalBatch.with_annex(data)
        places = self._places(entries.rows)
        columns, rows = self._sort(entries, places, self._types[places], time)
        changed = self._places(np.array(list(entries.described), np.uint32)).tolist()
        described = [_described(self.names[p], m) for p, m in zip(changed, entries.described.values(), strict=True)]
        if not rest:
            return Decoded([columns], rows, described, {})
        annex = Annex.decode(rest, self.catalogue.foreign)
        more, others = self._sort(annex.entries, annex.entries.rows + np.intp(len(self._rows)), annex.types, time)
        described += [_described(name, metadata) for name, metadata in annex.described]
        return Decoded([columns, more], rows + others, described, annex.ahead)

    def _sort(self, entries: JournalBatch, places: Array, types: Array, time: int) -> tuple[Columns, list[Row]]:
        """Into the plain numbers, and the rest."""
        plain = _DOUBLES[types] & (entries.flags == 0)
        if not np.isfinite(entries.values[_WHOLE[types]]).all():
            raise ValueError("an integer is not finite")
        rows = [
            _row(entries, at, self.names[places.item(at)], TYPES[types.item(at)], time)
            for at in np.flatnonzero(~plain).tolist()
        ]
        columns = (places, types, entries.times, entries.values, entries.severity, entries.status)
        return tuple(column[plain] for column in columns) if rows else columns, rows

    def table(self, batches: Sequence["Decoded"], without: Collection[str]) -> pa.Table:
        parts = (columns for batch in batches for columns in batch.columns)
        places, types, times, values, severity, status = map(np.concatenate, zip(*parts, strict=True))
        given = {"pv": self._names.take(places), "type": _TYPES.take(types), "time": pa.array(times, TIME)}
        given |= {"value": values, "severity": severity, "status": status, "flags": np.zeros(len(times), np.uint8)}
        rows = [row for batch in batches for row in batch.rows]
        table = pa.concat_tables([samples.from_columns(given, len(times)), samples.to_table(rows)])
        return table.filter(pc.invert(pc.is_in(table["pv"], pa.array(list(without))))) if without else table

    def _places(self, rows: Array) -> Array:
        places = np.searchsorted(self._rows, rows)
        if len(rows) and (places.max() >= len(self._rows) or (self._rows[places] != rows).any()):
            raise ValueError("it has a record that its catalogue lacks")
        return places


class Decoded(NamedTuple):
    columns: list[Columns]  # of the plain numbers
    rows: list[Row]
    described: list[Described]
    ahead: dict[str, int]


def _row(entries: JournalBatch, at: int, name: str, kind: str, time: int) -> Row:
    flags = entries.flags.item(at)
    if flags & Flag.GAP:
        value = None
    elif is_double(kind):
        value = entries.values.item(at)
    elif at in entries.others:
        value = decode_other(entries.others[at], kind)
    else:
        raise ValueError("a value is missing")
    # Distinct for each entry, for that is what tells repeated samples apart.
    received = time + at if flags & _DOUBTFUL else None
    alarm = entries.severity.item(at), entries.status.item(at)
    stored = None if value is None else kind
    return Row(name, entries.times.item(at), stored, value, *alarm, flags, received, entries.stamped.get(at))


def _described(name: str, metadata: Json) -> Described:
    return name, metadata["since"], {key: value for key, value in metadata.items() if key != "since"}
