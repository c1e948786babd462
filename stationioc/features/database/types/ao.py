"""ao: an analog output."""

import math
from typing import Annotated

from stationioc.features.database.conversion import Converted, ConvertingSupport
from stationioc.features.database.dbf import DOUBLE, FIXED, Double, menu
from stationioc.features.database.devices import OutputSupport
from stationioc.features.database.engine import Steps
from stationioc.features.database.model import RAW, SOFT, Outgoing, Precise, RawDtyp, Shown
from stationioc.features.database.record import CHANGE
from stationioc.layout.record_types import Ao
from stationioc.layout.values import PvValue, to_number
from stationioc.records import rules

_LOWEST, _HIGHEST = -(2**31), 2**31 - 1


class AoFields(Shown, Precise, Converted, Outgoing, Ao):
    dtyp: RawDtyp = SOFT
    oif: Annotated[str, menu("Full", "Incremental")] = "Full"
    """With `Incremental`, what `dol` gives is added to the value instead of replacing it."""
    oroc: Double = 0
    """The most that the output moves each time that the record is processed. With 0 there is no limit."""
    ivov: Double = 0
    """The value that is put out while the record is INVALID, if `ivoa` says so."""


class AoSupport(OutputSupport[AoFields], ConvertingSupport[AoFields]):
    model = AoFields

    oval: Double = 0
    pval: Annotated[Double, FIXED] = 0
    _desired = 0.0
    _moved = False

    def settle(self) -> None:
        if self.fields.linr != "SLOPE" or self.fields.dtyp == RAW:
            self.default_offset()
        super().settle()
        self.oval = self.pval = self.val
        self.oraw = self.rval

    def prepare(self) -> Steps[bool]:
        if not self.is_closed_loop:
            self.convert()
        else:
            self.val = self.pval
            if (yield from self.fetch("dol", "_desired", DOUBLE)):
                self.val = self._desired + self.val if self.fields.oif == "Incremental" else self._desired
                self.convert()
        self.udf = int(
            self.val != self.val or (self.udf and self.has_device and not self.fields.base and not self.is_closed_loop)
        )
        return True

    def convert(self) -> None:
        self.val = self.pval = value = float(to_number(rules.clamp(self.fields, self.val)))
        if (most := self.fields.oroc) and most < abs(value - self.oval):
            value = self.oval - most if value < self.oval else self.oval + most
        self._moved, self.oval = self.oval != value, value
        self._set_raw()

    def shown(self) -> None:
        self._moved = self.oval != self.val
        self.oval = self.pval = self.val
        self._set_raw()

    def _set_raw(self) -> None:
        raw = self.to_raw(self.oval)
        self.rval = int(min(raw + math.copysign(0.5, raw), _HIGHEST)) if raw > _LOWEST else _LOWEST

    def output(self, is_raw: bool) -> PvValue:
        return self.rval if is_raw else self.oval

    def to_device(self, value: PvValue) -> PvValue:
        return self.to_raw(self.oval) if self.fields.converts and not self.fields.base else value

    def from_raw(self, raw: int) -> float:
        return self.to_units(raw)

    def from_device(self, value: PvValue) -> PvValue:
        return self.to_units(to_number(value)) if self.fields.converts else value

    def post_others(self, mask: int) -> None:
        if mask := mask | CHANGE * self._moved:
            self._moved = False
            self.post("OVAL", mask)
            self.post_if_changed("rval", "oraw", mask)
