"""The samples of other servers' PVs in a batch. They follow its zlib stream, where the first release does not look."""

import json
import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stationioc.cells import Json
from stationioc.epics import ELEMENTS
from stationioc.features.journal.codec import ANNEX, MALFORMED, JournalBatch, annex_head, encode_other, is_double
from stationioc.layout.values import Array
from stationioc.records.batch import Received
from stationioc.times import LATEST

_ELEMENTS = (*ELEMENTS.values(), "enum")
TYPES = (*_ELEMENTS, *(f"{element}[]" for element in _ELEMENTS), "json")  # stored by position: add only at the end
TYPE_CODES = {kind: code for code, kind in enumerate(TYPES)}


class ForeignSample(NamedTuple):
    name: str
    kind: str
    value: Received | None  # None for a gap
    time: int
    severity: int
    status: int
    flags: int = 0
    stamped: int | None = None


class Gathered(NamedTuple):
    """What the foreign PVs have given for one batch."""

    samples: list[ForeignSample]
    described: list[tuple[str, Json]]
    ahead: dict[str, int]  # the time of each one's newest sample, where that is still to come by the station's clock
    size: int

    def encode(self, rows: Mapping[str, int]) -> bytes:
        samples = sorted(self.samples, key=lambda sample: rows[sample.name])
        numbers, others = np.zeros(len(samples)), {}
        doubles = {kind for kind in TYPES if is_double(kind)}
        for position, sample in enumerate(samples):
            if sample.value is not None and sample.kind in doubles:
                numbers[position] = sample.value
            elif sample.value is not None:
                others[position] = encode_other(sample.value, sample.kind)
        table = [(rows[each.name], each.time, each.severity, each.status, each.flags) for each in samples]
        places, times, severity, status, flags = np.array(table, np.int64).reshape(-1, 5).T
        stamped = {position: each.stamped for position, each in enumerate(samples) if each.stamped is not None}
        head = {
            "format": ANNEX,
            "described": [(rows[name], metadata) for name, metadata in self.described],
            "ahead": [(rows[name], time) for name, time in self.ahead.items()],
        }
        line = json.dumps(head, separators=(",", ":")).encode()
        entries = JournalBatch(places, times, numbers, severity, status, flags, others, stamped, {})
        return zlib.compress(line + b"\n" + bytes(TYPE_CODES[each.kind] for each in samples)) + entries.encode()


class Annex(NamedTuple):
    entries: JournalBatch  # its rows are places in the catalogue's `foreign`
    types: Array  # each entry's own, for an IOC may return with other records
    described: list[tuple[str, Json]]
    ahead: dict[str, int]

    @classmethod
    def decode(cls, data: bytes, names: Sequence[str]) -> "Annex":
        """Raises `ValueError` if it is malformed, and `StationError` if it is of a later format."""
        try:
            head, codes, rest = annex_head(data)
            entries, types = JournalBatch.decode(rest), np.frombuffer(codes, np.uint8)
            described = [(names[row], metadata) for row, metadata in head["described"]]
            ahead = {names[row]: time for row, time in head["ahead"]}
            times = [*ahead.values(), *(metadata["since"] for _, metadata in described)]
        except MALFORMED as error:
            raise ValueError(f"its annex is malformed: {error}") from None
        if len(types) != len(entries.rows) or (types >= len(TYPES)).any() or (entries.rows >= len(names)).any():
            raise ValueError("its annex has a PV or a type that is unknown")
        if not all(isinstance(time, int) and abs(time) < LATEST for time in times):
            raise ValueError("its annex has a time that is out of range")
        return cls(entries, types, described, ahead)
