"""A `compress` record keeps the recent values of its input, or their averages or extremes, as an array."""

from typing import Annotated

import numpy as np
from pydantic import Field

from stationioc.features.database.dbf import FIXED, Double, InLink, Short, Ulong, YesNo, menu
from stationioc.features.database.engine import Steps
from stationioc.features.database.model import Linked, Precise, Shown
from stationioc.features.database.record import CHANGE, INVALID, LINK
from stationioc.features.database.support import Support
from stationioc.layout.record_types import MAX_ARRAY_BYTES, Displayed
from stationioc.layout.values import Array, ValueType

LOWEST, HIGHEST, MEAN, MEDIAN = (f"N to 1 {what}" for what in ("Low Value", "High Value", "Average", "Median"))
AVERAGE, CIRCULAR, FIFO = "Average", "Circular Buffer", "FIFO Buffer"
_ANY_LENGTH = ValueType("float64", 2**31)


class CompressFields(Shown, Precise, Linked, Displayed):
    inp: InLink = ""
    """Where the readings come from: a number or an array."""
    alg: Annotated[str, menu(LOWEST, HIGHEST, MEAN, AVERAGE, CIRCULAR, MEDIAN)] = LOWEST
    """How readings are reduced. The `N to 1` choices make one value of `n` readings or elements. `Average` averages `n`
    arrays element by element, and `Circular Buffer` keeps every reading.
    """
    balg: Annotated[str, menu(FIFO, "LIFO Buffer")] = FIFO
    """With `FIFO Buffer` the newest value is the last in the array, and with `LIFO Buffer` the first."""
    nsam: Annotated[Ulong, FIXED, Field(le=MAX_ARRAY_BYTES // 8)] = 1
    """How many values the record keeps."""
    n: Ulong = 1
    """How many readings make one value."""
    pbuf: YesNo = "NO"
    """With `YES`, a value is also made of fewer than `n` readings."""
    ihil: Double = 0
    """An input array is used from its first element between `ilil` and `ihil`, if `ihil` is the greater."""
    ilil: Double = 0
    """The lower end of that range."""

    def _value_type(self) -> ValueType:
        return ValueType("float64", max(self.nsam, 1))


class CompressSupport(Support[CompressFields]):
    model = CompressFields

    val: Array
    res: Short = 0
    nuse: Annotated[Ulong, FIXED] = 0
    inx: Annotated[Ulong, FIXED] = 0
    cvb: Annotated[Double, FIXED] = 0
    _read: Array
    _sum: Array

    def changed(self, key: str) -> None:
        if key in ("res", "alg", "balg", "pbuf", "n"):
            self.val, self.inx, self.cvb, self.res = self.val[:0], 0, 0, 0
            self.monitor()

    def process(self) -> Steps[bool]:
        end = self.links.get("inp")
        if not end or not (yield from self.fetch("inp", "_read", _ANY_LENGTH)) or not len(self._read):
            self.alarm(LINK, INVALID)
        elif not len(new := self._reduced(self._read)):
            return False
        else:
            size = max(self.fields.nsam, 1)
            is_fifo = self.fields.balg == FIFO
            self.val = np.append(self.val, new)[-size:] if is_fifo else np.append(new[::-1], self.val)[:size]
        self.udf = 0
        self.stamp()
        self.monitor()
        return True

    def _reduced(self, values: Array) -> Array:
        if self.fields.alg == CIRCULAR:
            return values
        if self.fields.alg == AVERAGE:
            return self._averaged(values[: self.fields.nsam])
        return self._of_array(values) if len(values) > 1 else self._of_number(values.item())

    def _averaged(self, values: Array) -> Array:
        before = np.append(self._sum, np.zeros(len(values)))[: len(values)] if self.inx else 0
        self._sum, self.inx = before + values, (self.inx + 1) % (count := max(self.fields.n, 1))
        return values[:0] if self.inx else self._sum * (1 / count)

    def _of_array(self, values: Array) -> Array:
        fields, count = self.fields, max(self.fields.n, 1)
        if fields.ilil < fields.ihil:  # it starts at the first value of interest
            inside = ~((values < fields.ilil) | (values > fields.ihil))
            values = values[inside.argmax() if inside.any() else len(values) :]
        values = values[: fields.nsam * count]
        whole = len(values) // count * count
        parts = [
            values[:whole].reshape(-1, count),
            *[values[None, whole:]] * (fields.pbuf == "YES" and whole < len(values)),
        ]
        return np.concatenate([self._of_rows(part) for part in parts])

    def _of_rows(self, rows: Array) -> Array:
        if self.fields.alg == MEDIAN:
            return np.sort(rows)[:, rows.shape[1] // 2]
        found: Array = (
            rows.cumsum(1)[:, -1] / rows.shape[1]
            if self.fields.alg == MEAN
            else rows.min(1)
            if self.fields.alg == LOWEST
            else rows.max(1)
        )
        return found

    def _of_number(self, value: float) -> Array:
        if self.fields.alg in (MEAN, MEDIAN):
            self.cvb = (self.inx * self.cvb + value) / (self.inx + 1)
        elif not self.inx or (value < self.cvb if self.fields.alg == LOWEST else value > self.cvb):
            self.cvb = value
        self.inx = self.inx + 1 if self.inx + 1 < self.fields.n else 0
        return np.array([self.cvb] * (not self.inx or self.fields.pbuf == "YES"), float)

    def monitor(self) -> None:
        mask, before, self.nuse = self.reset_alarms(), self.nuse, len(self.val)
        if mask or before != self.nuse:
            self.post("NUSE", mask | CHANGE)
        self.post_value(mask | CHANGE)
