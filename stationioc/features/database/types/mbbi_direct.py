"""An `mbbiDirect` record is an input whose 32 bits are fields of their own, B0 to B1F."""

from typing import Annotated

from stationioc.features.database.bits import BIT_FIELDS, BITS, MaskedSupport, Shifted
from stationioc.features.database.casts import whole
from stationioc.features.database.dbf import FIXED, LONG, ULONG, Long
from stationioc.features.database.devices import Got, InputSupport
from stationioc.features.database.model import RAW, Incoming
from stationioc.features.database.record import CHANGE, INVALID, UDF
from stationioc.layout.values import ValueType


class MbbiDirectFields(Shifted, Incoming):
    def _value_type(self) -> ValueType:
        return LONG


class MbbidirectSupport(MaskedSupport[MbbiDirectFields], InputSupport[MbbiDirectFields]):
    model = MbbiDirectFields
    series = BIT_FIELDS

    val: int
    mlst: Annotated[Long, FIXED] = 0
    sval: Long = 0

    def settle(self) -> None:
        self.mlst, self.oraw = self.val, self.rval
        self.__dict__.update({bit: self.val >> number & 1 for number, bit in enumerate(BITS)})

    def link_kind(self, is_raw: bool) -> ValueType:
        return ULONG

    def unpack(self, raw: object) -> object:
        raw = super().unpack(raw)
        return whole(raw, LONG) if isinstance(raw, int | float) and 0 <= raw < 2**32 else raw

    def take(self, got: Got) -> None:
        if got is Got.RAW:
            self.rval &= self.rval if self.simm else self.mask
        if got is Got.RAW or (self.fields.dtyp == RAW and not self.simm):  # base goes on from a link that fails
            self.val, self.udf, self.link_failed = self.shifted_down(self.rval), 0, False
        self.val = whole(self.val, LONG)
        super().take(got)

    def check_alarms(self) -> None:
        if self.udf:
            self.alarm(UDF, INVALID)

    def monitor(self) -> None:
        mask = self.reset_alarms()
        for number, bit in enumerate(BITS):
            old, new = getattr(self, bit), self.val >> number & 1
            setattr(self, bit, new)
            if old != new or mask:
                self.post(bit.upper(), mask | CHANGE * (old != new))
        changed, self.mlst = self.mlst != self.val, self.val
        self.post_value(mask | CHANGE * changed)
        self.post_if_changed("rval", "oraw", mask)
