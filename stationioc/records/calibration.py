"""From raw readings to values, a batch at a time; and back, for an output."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from stationioc.errors import Refused
from stationioc.layout.calibration import Calibration
from stationioc.layout.record import Record
from stationioc.layout.values import Array
from stationioc.records import rules
from stationioc.records.batch import Batch

Law = Callable[[Array, Array, Array], Array]


def _quadratic(s: Array, c: Array, d: Array) -> Array:
    root = np.sqrt(c * c + 4 * d * s)
    return np.asarray(np.where(c > 0, 2 * s / (root + c), (root - c) / (2 * d)))  # the first is exact as d nears 0


def _log(s: Array) -> Array:
    return np.asarray(np.log(np.where(s > 0, s, np.nan)))


# The value from s, and s from the value.
_LAWS: dict[str, tuple[Law, Law]] = {
    "linear": (lambda s, c, d: (s - c) / d, lambda y, c, d: d * y + c),
    "quadratic": (_quadratic, lambda y, c, d: d * y * y + c * y),
    "log": (lambda s, c, d: c + _log(s) / d, lambda y, c, d: np.exp(d * (y - c))),
    "inverse_log": (lambda s, c, d: 1 / (1 / c + _log(s) / d), lambda y, c, d: np.exp(d * (1 / y - 1 / c))),
}


def _interpolate(x: Array, pairs: Iterable[tuple[float, ...]]) -> Array:
    xs, ys = zip(*sorted(pairs), strict=True)
    return np.asarray(np.interp(x, xs, ys, left=np.nan, right=np.nan))


def _convert(curve: Calibration, raw: Array, other: Array, a: Array, b: Array, c: Array, d: Array) -> Array:
    if curve.law == "humidity":
        return np.asarray(b * raw / (raw + other) - a)
    s = b * (raw - a)
    if curve.table:
        return _interpolate(s, curve.table)
    if curve.polynomial:
        low, high = curve.range or (-np.inf, np.inf)
        return np.where((s >= low) & (s <= high), np.polyval(curve.polynomial[::-1], s), np.nan)
    return _LAWS[curve.law][0](s, c, d)


def to_raw(curve: Calibration, value: float, other: float = math.nan) -> float:
    """Raises `Refused` unless exactly one raw value would be read as this one."""
    y, second, *constants = map(np.array, (float(value), other, curve.a, curve.b, curve.c, curve.d))
    with np.errstate(all="ignore"):
        if curve.law == "humidity":
            raw = second * (y + curve.a) / (curve.b - y - curve.a)
        else:
            raw = _inverse(curve, y) / curve.b + curve.a
        again = _convert(curve, raw, second, *constants)
    at_an_end = np.isnan(again) and np.isfinite(raw) and (curve.table or curve.range)  # rounding took it outside
    if not (np.isfinite(raw) and (at_an_end or np.isclose(again, y, rtol=1e-6, atol=1e-9))):
        raise Refused(f"{value:g} is outside the calibration")
    return float(raw)


def _inverse(curve: Calibration, y: Array) -> Array:
    if curve.table:
        return _interpolate(y, [pair[::-1] for pair in curve.table])
    if not curve.polynomial:
        return _LAWS[curve.law][1](y, np.array(curve.c), np.array(curve.d))
    low, high = curve.range or (-np.inf, np.inf)
    slack = 1e-9 * (high - low) if curve.range else 0
    roots: list[complex] = (
        (np.polynomial.Polynomial(curve.polynomial) - float(y)).roots().tolist() if np.isfinite(y) else []
    )
    real = [
        root.real
        for root in roots
        if abs(root.imag) < 1e-7 * max(abs(root), 1) and low - slack <= root.real <= high + slack
    ]
    if real and not np.allclose(real, real[0], rtol=1e-6):
        raise Refused(f"several raw values give {y:g}; give the polynomial a range")
    return np.array(np.clip(real[0], low, high) if real else np.nan)


class Calibrations:
    def __init__(self) -> None:
        self.raw: Array = np.zeros(0)
        self._curves: list[Calibration] = []  # one of each shape
        self._shape: Array = np.zeros(0, np.int32)  # by row: its place there, or -1
        self._constants: Array = np.zeros((4, 0))
        self._other: Array = np.zeros(0, np.intp)

    def build(self, records: list[Record], rows: Mapping[str, int]) -> None:
        curves = {row: curve for row, record in enumerate(records) if (curve := record.fields.curve)}
        size = len(records) if curves else 0
        self.raw = np.concatenate([self.raw, np.full(size, np.nan)])[:size]
        self._shape, self._constants, self._other = np.full(size, -1, np.int32), np.zeros((4, size)), np.arange(size)
        for row, curve in list(curves.items()):
            if curve.other:
                self._other[row] = rows[records[row].beside + curve.other]
                curves.setdefault(self._other.item(row), Calibration())  # so that its raw reading is kept
        shapes: dict[object, tuple[int, Calibration]] = {}
        for row, curve in curves.items():
            shape = curve.law, curve.polynomial, curve.range, curve.table
            self._shape[row], _ = shapes.setdefault(shape, (len(shapes), curve))
            self._constants[:, row] = curve.a, curve.b, curve.c, curve.d
        self._curves = [curve for _, curve in shapes.values()]

    def has(self, row: int) -> bool:
        return bool(self._curves) and self._shape.item(row) >= 0

    def to_raw(self, row: int, curve: Calibration, value: float) -> float:
        return to_raw(curve, value, self.raw[self._other[row]])

    def apply(self, batch: Batch) -> Batch:
        """The rows must all be different."""
        if not self._curves or not len(chosen := np.flatnonzero(self._shape[batch.rows] >= 0)):
            return batch
        rows, given = batch.rows[chosen], batch.values[chosen]
        raw = (
            np.array([rules.number_or_nan(value) for value in given])
            if given.dtype == object
            else given.astype(np.float64)
        )
        self.raw[rows] = raw
        values, shapes = np.empty(len(rows)), self._shape[rows]
        with np.errstate(all="ignore"):
            for shape in np.unique(shapes).tolist():
                alike = shapes == shape
                other = self.raw[self._other[rows[alike]]]
                values[alike] = _convert(self._curves[shape], raw[alike], other, *self._constants[:, rows[alike]])
        read = ~np.isnan(raw)  # what is missing, or no number, goes on as it came
        outside = chosen[read & ~np.isfinite(values) & (batch.severity[chosen] < rules.OUT_OF_RANGE[0])]
        exact = batch.values.dtype.kind == "f" or (len(chosen) == len(batch.rows) and given.dtype != object)
        result = Batch(
            batch.rows, batch.values.astype(np.float64 if exact else object), batch.times, *map(np.copy, batch[3:])
        )
        result.values[chosen[read]] = np.where(np.isfinite(values), values, np.nan)[read]
        result.severity[outside], result.status[outside] = rules.OUT_OF_RANGE
        return result
