"""Giving the values in a query's result their types again."""

from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stationioc.datafiles.header import Heading, find_column
from stationioc.datafiles.results import Cell, Description, ResultEntry, ResultFile, value_in
from stationioc.errors import StationError

Value = float | int | str | list[str] | NDArray[np.generic] | None

# The types that a value takes when other values of its PV need them.
_WIDER = {
    "int32": ("uint64", "int64"),
    "int64": ("uint64",),
    "int64[]": ("uint64[]",),
    "[]": ("string[]", "float64[]", "uint64[]"),
}


class TypedEntry(NamedTuple):
    pv: str
    time: int
    type: str | None
    value: Value
    severity: int
    status: int


class ResultTypes:
    """A PV has the types that its descriptions give, where they hold its values exactly; else those that they show."""

    def __init__(self, file: ResultFile, texts: Collection[str]) -> None:
        """Reads the whole file, and so raises `StationError` for any fault in it."""
        self._file = file
        self._texts = texts
        self._shown: dict[str, set[str]] = {}
        for entry in file.entries():
            kinds = self._shown.setdefault(entry.pv, set())
            if entry.value is not None:
                kinds.add("string" if entry.pv in texts else _kind(self._value(entry.value)))
        self.names = list(self._shown)

    def find(self, wanted: str) -> str:
        """The PV that is meant by a name, or in a wide table by the number of its column."""
        times = [Heading()] * self._file.wide
        try:
            index = find_column([*times, *map(Heading, self.names)], wanted, numbered=self._file.wide and wanted != "1")
        except ValueError as error:
            raise StationError(f"{self._file.path}: {error}") from None
        return self.names[index - len(times)]

    def entries(self, descriptions: Mapping[str, Sequence[Description]]) -> Iterator[TypedEntry]:
        """Of the PVs that `descriptions` has, each with its versions if any are known."""
        starts = {pv: [int(str(each["since"])) for each in versions] for pv, versions in descriptions.items()}
        for entry in self._file.entries():
            if (versions := descriptions.get(entry.pv)) is not None:
                at = max(bisect_right(starts[entry.pv], entry.time) - 1, 0)
                kind, value = self._typed(entry, str(versions[at].get("type")) if versions else None)
                yield TypedEntry(entry.pv, entry.time, kind, value, entry.severity, entry.status)

    def _value(self, cell: Cell) -> Cell:
        return value_in(cell) if self._file.spelt_out and isinstance(cell, str) else cell

    def _typed(self, entry: ResultEntry, described: str | None) -> tuple[str | None, Value]:
        if entry.value is None:
            return None, None
        if isinstance(entry.value, str) and described in ("string", "json"):
            return described, entry.value
        if isinstance(entry.value, str) and entry.pv in self._texts:
            return "string", entry.value
        value, shown = self._value(entry.value), self._shown[entry.pv]
        if described and (held := _as(value, described)) is not None:
            return described, held
        if isinstance(entry.value, str) and "string" in shown:
            return "string", entry.value
        own = _kind(value)
        kinds = [*(kind for kind in _WIDER.get(own, ()) if kind in shown), own]
        # Wide CSV writes only 64-bit integers without a point, and other programs write any whole number so.
        for kind in (
            ["float64", *kinds] if self._file.wide and "int64" not in shown and "uint64" not in shown else kinds
        ):
            if (held := _as(value, kind)) is not None:
                return kind, held
        return "int64[]", np.array([], np.int64)  # all that is left: an empty array, of a PV that shows no other


def _kind(value: Cell) -> str:
    if isinstance(value, list):
        if not value:
            return "[]"
        kinds = {_kind(item) for item in value}
        return f"{'uint64' if 'uint64' in kinds else 'int64' if 'int32' in kinds else kinds.pop()}[]"
    if isinstance(value, int):
        return "int32" if -(2**31) <= value < 2**31 else "int64" if value < 2**63 else "uint64"
    return "float64" if isinstance(value, float) else "string"


def _as(value: Cell, kind: str) -> Value:
    """The value as this type, or None if the type does not hold it exactly."""
    base, items = kind.removesuffix("[]"), value if isinstance(value, list) else [value]
    if (base != kind) != isinstance(value, list) or any(isinstance(item, str) != (base == "string") for item in items):
        return None
    if base == "string":
        return [str(item) for item in items] if base != kind else str(value)
    if kind == "float64" and isinstance(value, float):
        return value
    with suppress(TypeError, ValueError, OverflowError), np.errstate(all="ignore"):
        array = np.array(items, "uint16" if base == "enum" else base or "O")
        if base and all(a == b or (a != a and b != b) for a, b in zip(array.tolist(), items, strict=True)):
            return array if base != kind else array[0].item()
    return None
