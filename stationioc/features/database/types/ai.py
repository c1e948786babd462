"""ai: an analog input."""

import math
from typing import Annotated

from stationioc.features.database.conversion import Converted, ConvertingSupport
from stationioc.features.database.dbf import DOUBLE, LONG, PP, Double
from stationioc.features.database.devices import Got, InputSupport
from stationioc.features.database.model import RAW, SOFT, Incoming, Precise, RawDtyp, Shown
from stationioc.layout.record_types import Ai
from stationioc.layout.values import PvValue, ValueType, to_number


class AiFields(Shown, Precise, Converted, Incoming, Ai):
    dtyp: RawDtyp = SOFT
    aslo: Annotated[Double, PP] = 1
    smoo: Double = 0
    """Smoothing: the share of the old value that stays in the new one, from 0 to 1."""
    aftc: Double = 0
    """The time constant, in seconds, of a filter that keeps brief excursions from raising an alarm."""


class AiSupport(InputSupport[AiFields], ConvertingSupport[AiFields]):
    model = AiFields

    read_into = "_reading"

    sval: Double = 0
    _reading: float | None = None
    _was_read = False

    def settle(self) -> None:
        if self.fields.linr != "SLOPE":
            self.default_offset()

    def changed(self, key: str) -> None:
        self._was_read &= key not in ("linr", "eguf", "egul") or self.fields.dtyp != RAW

    def link_kind(self, is_raw: bool) -> ValueType:
        return LONG if is_raw else DOUBLE

    def from_device(self, value: PvValue) -> PvValue:
        return self.to_units(to_number(value)) if self.fields.converts else value

    def take(self, got: Got) -> None:
        reading, self._reading = self.to_units(self.rval) if got is Got.RAW else self._reading, None
        if reading is not None:
            smoo = self.fields.smoo if self._was_read and math.isfinite(self.val) else 0
            self.val = reading * (1 - smoo) + self.val * smoo if smoo else reading
        if got is not Got.NOTHING:
            self.udf = int(self.val != self.val)
        # Smoothing starts afresh after a reading that has failed, unless the record is a raw one.
        self._was_read = self.fields.dtyp == RAW or (self._was_read if self.simm else reading is not None)

    def post_others(self, mask: int) -> None:
        if mask and self.oraw != self.rval:
            self.oraw = self.rval
            self.post("RVAL", mask)
