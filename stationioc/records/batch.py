"""What goes into the table, and what comes out."""

from collections.abc import Iterator, Sequence
from enum import IntFlag
from typing import Generic, Literal, NamedTuple, Self, TypedDict

import numpy as np
from typing_extensions import TypeVar

from stationioc.layout.values import Array, PvValue

CLOCK_TOLERANCE = 1800 * 10**9  # a timestamp that is further ahead than this is not believed

Received = PvValue | list[str]  # the client libraries give an array of strings as a list
MetadataKey = Literal["desc", "egu", "prec", "lopr", "hopr", "drvl", "drvh", "lolo", "low", "high", "hihi", "states"]
V_co = TypeVar("V_co", covariant=True, default=PvValue)


class Flag(IntFlag):
    GAP = 1  # not a sample: from here on the value is unknown
    RESUMED = 2  # not a sample: after a gap, an older value was found still to hold
    RESTAMPED = 4  # the source's time was unset or impossible; it is in `stamped`
    LATE = 8  # it came after a newer sample
    REPEATED = 16  # it has the time of the sample before, and differs from it
    BEHIND = 32  # only in an archive: it came while the archiver was behind, so events before it may have been skipped


class Sample(NamedTuple, Generic[V_co]):
    value: V_co
    time: int
    severity: int
    status: int


class PvMetadata(TypedDict, total=False):
    """As a client hears it, and as an archive keeps it. What a PV does not have is left out."""

    type: str  # a numpy dtype's name, enum, string or json; with [] for an array
    since: int  # in an archive: when this version began
    nelm: int
    states: list[str]
    desc: str
    egu: str
    prec: int
    lopr: float
    hopr: float
    drvl: float
    drvh: float
    lolo: float
    low: float
    high: float
    hihi: float


class Batch(NamedTuple):
    """Raw readings. A value of None is missing; with a status it leaves the record's value as it is."""

    rows: Array
    values: Array  # numbers, or objects
    times: Array
    severity: Array
    status: Array

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        if len(batches) == 1:
            return batches[0]
        rows, values, *others = zip(*batches, strict=True)
        # numpy's own promotion would round large integers.
        kind = object if len({part.dtype for part in values}) > 1 else None
        return cls(np.concatenate(rows), np.concatenate(values, dtype=kind), *map(np.concatenate, others))

    def select(self, which: Array | slice) -> "Batch":
        return Batch(*(column[which] for column in self))

    def rounds(self) -> Iterator["Batch"]:
        """The batch in order, cut wherever a record would otherwise come twice."""
        start = 0
        if not (self.rows[1:] > self.rows[:-1]).all():
            seen: set[int] = set()
            for index, row in enumerate(self.rows.tolist()):
                if row in seen:
                    yield self.select(slice(start, index))
                    start, seen = index, set()
                seen.add(row)
        yield self.select(slice(start, None)) if start else self


class Events(NamedTuple):
    """Records that were processed together, each once. A mask of 0 marks one that stayed within its deadbands."""

    rows: Array
    masks: Array
    values: Array
    times: Array
    severity: Array
    status: Array
