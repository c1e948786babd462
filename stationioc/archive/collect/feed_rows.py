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
from stationioc.features.journal.codec import Catalogue, JournalBatch, decode_other, is_double
from stationioc.features.journal.feed import digest
from stationioc.layout.values import Array
from stationioc.records.batch import Flag

_DOUBTFUL = int(Flag.RESTAMPED | Flag.LATE | Flag.REPEATED)


class Decoder:
    """For the batches of one catalogue. Its methods raise `ValueError` for what is malformed."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.catalogue = catalogue = Catalogue.decode(data)
        self.names_digest = digest(json.dumps(catalogue.names).encode())
        self._rows = np.array(catalogue.rows, np.uint32)
        self._names = pa.array(catalogue.names, pa.string())
        self._kinds = [catalogue.metadata[kind]["type"] for kind in catalogue.kinds]
        self._types = pa.array(self._kinds, pa.string())
        self._doubles = np.array([is_double(kind) for kind in self._kinds], bool)
        self._whole = np.array([not kind.startswith("float") for kind in self._kinds], bool)

    def metadata(self) -> list[Described]:
        catalogue = self.catalogue
        return [_described(name, catalogue.metadata[kind]) for name, kind in zip(*catalogue[2:4], strict=True)]

    def decode(self, data: bytes, time: int) -> "Decoded":
        entries = JournalBatch.decode(data)
        places = self._places(entries.rows)
        plain = self._doubles[places] & (entries.flags == 0)
        if not np.isfinite(entries.values[self._whole[places]]).all():
            raise ValueError("an integer is not finite")
        rows = [self._row(entries, at, places.item(at), time) for at in np.flatnonzero(~plain).tolist()]
        changed = self._places(np.array(list(entries.described), np.uint32)).tolist()
        described = [
            _described(self.catalogue.names[p], m) for p, m in zip(changed, entries.described.values(), strict=True)
        ]
        columns = (places, entries.times, entries.values, entries.severity, entries.status)
        return Decoded(tuple(column[plain] for column in columns) if rows else columns, rows, described)

    def table(self, batches: Sequence["Decoded"], without: Collection[str]) -> pa.Table:
        places, times, values, severity, status = map(np.concatenate, zip(*(b.columns for b in batches), strict=True))
        given = {"pv": self._names.take(places), "type": self._types.take(places), "time": pa.array(times, TIME)}
        given |= {"value": values, "severity": severity, "status": status, "flags": np.zeros(len(times), np.uint8)}
        rows = [row for batch in batches for row in batch.rows]
        table = pa.concat_tables([samples.from_columns(given, len(times)), samples.to_table(rows)])
        return table.filter(pc.invert(pc.is_in(table["pv"], pa.array(list(without))))) if without else table

    def _places(self, rows: Array) -> Array:
        places = np.searchsorted(self._rows, rows)
        if len(rows) and (places.max() >= len(self._rows) or (self._rows[places] != rows).any()):
            raise ValueError("it has a record that its catalogue lacks")
        return places

    def _row(self, entries: JournalBatch, at: int, place: int, time: int) -> Row:
        kind, flags = self._kinds[place], entries.flags.item(at)
        if flags & Flag.GAP:
            kind = value = None
        elif self._doubles[place]:
            value = entries.values.item(at)
        elif at in entries.others:
            value = decode_other(entries.others[at], kind)
        else:
            raise ValueError("a value is missing")
        # Distinct for each entry, for that is what tells repeated samples apart.
        received = time + at if flags & _DOUBTFUL else None
        alarm = entries.severity.item(at), entries.status.item(at)
        name = self.catalogue.names[place]
        return Row(name, entries.times.item(at), kind, value, *alarm, flags, received, entries.stamped.get(at))


class Decoded(NamedTuple):
    columns: tuple[Array, ...]  # of the plain numbers
    rows: list[Row]
    described: list[Described]


def _described(name: str, metadata: Json) -> Described:
    return name, metadata["since"], {key: value for key, value in metadata.items() if key != "since"}
