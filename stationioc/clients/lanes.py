"""A quick way for a subscription to deliver single numbers: as records in a buffer, which are decoded in columns."""

import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stationioc.epics import EPOCH
from stationioc.layout.values import Array
from stationioc.times import SECOND

# A record is a DBR_TIME structure as libca gives it, a tag, and the time of arrival.
RECORD = struct.Struct("=24sqq")
AS_DOUBLE = struct.Struct("=HHII4xdqq")  # the same, from its fields
LONGEST = 32_768 * RECORD.size  # bytes; whoever fills the buffer so far must drain it

# By a record's form: its PV's type, and the type and place of the value in it.
_NATIVE = (("int16", "i2", 14), ("float32", "f4", 12), ("enum", "u2", 14), ("uint8", "u1", 15), ("int32", "i4", 12))
_WIDENED = ("float64", "float32", "enum", "int8", "uint8", "int16", "uint16", "int32", "uint32")
_FORMS = (*_NATIVE, *((kind, "f8", 16) for kind in _WIDENED))
KINDS = tuple(kind for kind, _, _ in _FORMS)
DOUBLE_FORMS = {kind: form for form, kind in enumerate(_WIDENED, len(_NATIVE))}
CA_FORMS = {kind: KINDS.index(kind) for kind in (*KINDS[: len(_NATIVE)], "float64")}

_FIELDS = {"status": ("u2", 0), "severity": ("u2", 2), "seconds": ("u4", 4), "nanoseconds": ("u4", 8)}
_FIELDS |= {"tag": ("i8", 24), "arrived": ("i8", 32)} | {str(form): row[1:] for form, row in enumerate(_FORMS)}
_LAYOUT = np.dtype(_FIELDS)  # type: ignore[call-overload]


class Lane(NamedTuple):
    """One PV's way into a buffer that many share. Drain it before giving the PV's sink a sample directly."""

    buffer: bytearray
    key: int
    drain: Callable[[], None]

    def tag(self, form: int) -> int:
        return self.key << 8 | form


class Numbers(NamedTuple):
    """Records as columns."""

    keys: Array
    forms: Array
    values: Array
    seconds: Array
    nanoseconds: Array
    severity: Array
    status: Array
    arrived: Array

    @classmethod
    def decode(cls, data: bytes) -> "Numbers":
        records = np.frombuffer(data, _LAYOUT)
        forms, values = records["tag"].astype(np.uint8), np.empty(len(records))
        with np.errstate(invalid="ignore"):  # a signalling NaN
            for form in np.flatnonzero(np.bincount(forms)).tolist():
                np.copyto(values, records[str(form)], where=forms == form)
        return cls(
            records["tag"] >> 8,
            forms,
            values,
            records["seconds"].astype(np.int64) + EPOCH // SECOND,
            records["nanoseconds"],
            np.minimum(records["severity"], 3).astype(np.uint8),
            np.minimum(records["status"], 255).astype(np.uint8),
            records["arrived"],
        )


def as_kind(value: float, kind: str) -> float:
    return value if kind.startswith("float") else int(value)
