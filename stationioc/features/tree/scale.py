"""One byte for any channel: straight lines between its display limits, alarm limits and normal value."""

from collections.abc import Sequence

import numpy as np

from stationioc.layout.record_types import Fields, Numeric
from stationioc.layout.values import Array

MIDDLE = 128
_POINTS = 7


class Scale:
    def __init__(self, fields: Sequence[Fields]) -> None:
        distinct = {id(each): each for each in fields}
        points = {key: _points(each) for key, each in distinct.items()}
        self._x, self._y = (
            np.array([points[id(each)] for each in fields], float).reshape(-1, _POINTS, 2).T.swapaxes(1, 2)
        )

    def apply(self, values: Array) -> Array:
        """NaN gives 0."""
        rows, upper = np.arange(len(values)), (values[:, None] >= self._x).sum(axis=1).clip(1, _POINTS - 1)
        x0, x1, y0, y1 = (each[rows, at] for each in (self._x, self._y) for at in (upper - 1, upper))
        with np.errstate(all="ignore"):
            share = np.where(x1 > x0, (values - x0) / (x1 - x0), 0).clip(0, 1)
        return np.where(np.isnan(values), 0, np.rint(y0 + share * (y1 - y0))).astype(np.int16)


def _points(fields: Fields) -> list[tuple[float, int]]:
    """Those that are set and in order, with the last repeated to make up their number."""
    if not isinstance(fields, Numeric):
        points = [(0.0, 0), (max(fields.value_type.size - 1.0, 1), 255)]
    else:
        limits = {"lolo": ("llsv", 32), "low": ("lsv", 64), "high": ("hsv", 192), "hihi": ("hhsv", 224)}
        inner = {y: getattr(fields, key) for key, (level, y) in limits.items() if getattr(fields, level) != "NO_ALARM"}
        inner |= {} if fields.normal is None else {MIDDLE: fields.normal}
        if fields.hopr > fields.lopr:
            inner |= {0: fields.lopr} if all(x > fields.lopr for x in inner.values()) else {}
            inner[255] = fields.hopr
        points = []
        for y, x in sorted(inner.items()):
            points += [(x, y)] if not points or x > points[-1][0] else []
    points = points or [(0.0, MIDDLE)]
    return points + points[-1:] * (_POINTS - len(points))
