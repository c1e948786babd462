"""A journal's catalogues and batches as bytes. Decoding raises `ValueError` for anything malformed."""

import json
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stationioc.cells import Json
from stationioc.epics import ELEMENTS, MAX_NAME, Severity
from stationioc.errors import check_format
from stationioc.layout.names import check_pv
from stationioc.layout.values import Array
from stationioc.records.batch import Flag, Received
from stationioc.times import EARLIEST, LATEST

MAX_BYTES = 2**29  # of either, unpacked
MAX_ENTRIES = 2**22
ANNEX = 1  # the format of what follows a catalogue or a batch, for other servers' PVs

_TYPES = {*ELEMENTS.values(), "enum", *(f"{element}[]" for element in ELEMENTS.values())}
_COLUMNS = tuple(map(np.dtype, ("<u4", "<i8", "<u8", "u1", "u1", "u1")))
_PLANES = sum(column.itemsize for column in _COLUMNS)
MALFORMED = (zlib.error, KeyError, TypeError, IndexError, AttributeError, OverflowError, RecursionError)


class Catalogue(NamedTuple):
    """What a segment's rows stand for."""

    prefix: str
    rows: list[int]  # rising
    names: list[str]
    kinds: list[int]  # for each row, its place in `metadata`
    metadata: list[Json]  # each with `type`, `since`, units, limits and so on
    foreign: Sequence[str] = ()  # the names of other servers' PVs

    def encode(self) -> bytes:
        own = {key: value for key, value in self._asdict().items() if key != "foreign"}
        parts = [own, {"format": ANNEX, "names": self.foreign}] if self.foreign else [own]
        return b"".join(zlib.compress(json.dumps(part, separators=(",", ":")).encode()) for part in parts)

    @classmethod
    def decode(cls, data: bytes) -> "Catalogue":
        try:
            own, annex = _unpacked(data)
            foreign = [check_pv(name) for name in annex_head(annex)[0]["names"]] if annex else ()
            found = cls(**json.loads(own), foreign=foreign)
            rows = np.array(found.rows, np.uint32)
            if not len(rows) == len(found.names) == len(found.kinds) or (rows[1:] <= rows[:-1]).any():
                raise ValueError("its rows and names do not match")
            if not all(map(_is_name, found.names)):  # those of a database need not start with the prefix
                raise ValueError("it has a name that is not a record's")
            for kind in set(found.kinds):
                _check_metadata(found.metadata[kind])
        except MALFORMED as error:
            raise ValueError(f"its catalogue is malformed: {error}") from None
        return found


class JournalBatch(NamedTuple):
    """A batch. Each row's entries are in the order in which they happened."""

    rows: Array
    times: Array
    values: Array  # doubles
    severity: Array
    status: Array
    flags: Array
    others: dict[int, bytes]  # by position: the values that a double cannot hold
    stamped: dict[int, int]  # by position: the time that a restamped entry came with
    described: dict[int, Json]  # by row: what has changed since the catalogue

    def encode(self) -> bytes:
        """Neighbours are alike, so their differences leave most bytes zero, and like bytes are put side by side."""
        bits = self.values.view(np.uint64)
        columns = (
            np.diff(self.rows, prepend=0),
            np.diff(self.times, prepend=0),
            bits ^ np.append(np.uint64(0), bits[:-1]),
        )
        planes = [
            plane
            for column, kind in zip((*columns, *self[3:6]), _COLUMNS, strict=True)
            for plane in np.ascontiguousarray(column, kind).view(np.uint8).reshape(-1, kind.itemsize).T
        ]
        packed = [plane.tobytes().rstrip(b"\0") for plane in planes]
        head = {
            "count": len(self.rows),
            "planes": list(map(len, packed)),
            "others": [(position, len(data)) for position, data in self.others.items()],
            "stamped": list(self.stamped.items()),
            "described": list(self.described.items()),
        }
        line = json.dumps({key: value for key, value in head.items() if value}, separators=(",", ":")).encode()
        return zlib.compress(b"".join([line, b"\n", *packed, *self.others.values()]), 1 if len(bits) > 20_000 else 6)

    @classmethod
    def decode(cls, data: bytes) -> "JournalBatch":
        return cls.with_annex(data)[0]

    @classmethod
    def with_annex(cls, data: bytes) -> tuple["JournalBatch", bytes]:
        try:
            own, annex = _unpacked(data)
            entries = _decode(own)
        except MALFORMED as error:
            raise ValueError(f"{type(error).__name__}: {error}") from None
        if len(entries.rows) and not (
            entries.times.min() > EARLIEST
            and entries.times.max() < LATEST
            and entries.severity.max() <= Severity.INVALID
            and entries.flags.max() < 2 * max(Flag)
        ):
            raise ValueError("a time, severity or flag is out of range")
        return entries, annex


def _decode(data: bytes) -> JournalBatch:
    at = data.index(b"\n") + 1
    head = json.loads(data[:at])
    if not 0 <= (count := head.get("count", 0)) <= MAX_ENTRIES or len(head["planes"]) != _PLANES:
        raise ValueError("it has too many entries, or the wrong columns")
    planes = np.zeros((_PLANES, count), np.uint8)
    for plane, length in zip(planes, head["planes"], strict=True):
        plane[:length] = np.frombuffer(data, np.uint8, length, at)
        at += length
    columns, first = [], 0
    for kind in _COLUMNS:
        columns.append(np.ascontiguousarray(planes[first : first + kind.itemsize].T).view(kind).reshape(count))
        first += kind.itemsize
    others = {}
    for position, length in head.get("others", ()):
        others[range(count)[position]], at = data[at : at + length], at + length
    if at != len(data):
        raise ValueError("its length is not what its head says")
    stamped = {range(count)[position]: int(np.int64(time)) for position, time in head.get("stamped", ())}
    described = {int(np.uint32(row)): _check_metadata(metadata) for row, metadata in head.get("described", ())}
    rows, times, bits, severity, status, flags = columns
    values = np.bitwise_xor.accumulate(bits).view(np.float64)
    return JournalBatch(
        rows.cumsum(dtype=np.uint32), times.cumsum(), values, severity, status, flags, others, stamped, described
    )


def is_double(kind: str) -> bool:
    return kind not in ("string", "json", "int64", "uint64") and not kind.endswith("[]")


def _element(kind: str) -> np.dtype[np.generic] | None:
    """Of an array of numbers or states."""
    if not kind.endswith("[]") or kind == "string[]":
        return None
    return np.dtype("uint16" if kind == "enum[]" else kind[:-2]).newbyteorder("<")


def encode_other(value: Received, kind: str) -> bytes:
    if (element := _element(kind)) is not None:
        return np.asarray(value).astype(element, copy=False).tobytes()
    return json.dumps(value.tolist() if isinstance(value, np.ndarray) else value).encode()


def decode_other(data: bytes, kind: str) -> Received:
    if (element := _element(kind)) is not None:
        return np.frombuffer(data, element)
    try:
        value = json.loads(data)
        items: list[str] = value if kind == "string[]" and isinstance(value, list) else [value]
        if "int" in kind:
            return int(np.array(items, kind)[0])
        "".join(items).encode()
    except MALFORMED:
        raise ValueError(f"a value is not of type {kind}") from None
    return items if kind == "string[]" else value


def _is_name(name: str) -> bool:
    return 0 < len(name) <= MAX_NAME and name.isascii() and name.isprintable()


def _check_metadata(metadata: Json) -> Json:
    if metadata["type"] not in _TYPES or not (isinstance(metadata["since"], int) and abs(metadata["since"]) < LATEST):
        raise ValueError("a record has an unknown type, or no time")
    return metadata


def annex_head(data: bytes) -> tuple[Json, bytes, bytes]:
    """Its line of JSON, the rest of that stream, and what follows. A later format raises `StationError`."""
    first, rest = _unpacked(data)
    line, _, tail = first.partition(b"\n")
    head = json.loads(line)
    check_format("the journal's annex of foreign PVs", head["format"], ANNEX)
    return head, tail, rest


def _unpacked(data: bytes) -> tuple[bytes, bytes]:
    """The first zlib stream, and what follows it."""
    inflater = zlib.decompressobj()
    result = inflater.decompress(data, MAX_BYTES)
    if not inflater.eof:
        raise ValueError(f"it is cut short, or unpacks to more than {MAX_BYTES // 2**20} MiB")
    return result, inflater.unused_data
