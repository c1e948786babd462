"""An `mbboDirect` record is an output whose 32 bits are fields of their own, B0 to B1F."""

from typing import Annotated

from stationioc.epics import DBE_ALARM
from stationioc.errors import Refused
from stationioc.features.database.bits import ALL_BITS, BIT_FIELDS, BITS, MaskedSupport, Shifted
from stationioc.features.database.casts import whole
from stationioc.features.database.dbf import FIXED, LONG, PP, ULONG, Long
from stationioc.features.database.devices import OutputSupport
from stationioc.features.database.engine import Steps
from stationioc.features.database.model import Omsl, Outgoing
from stationioc.features.database.record import CHANGE, LEVELS, UDF
from stationioc.layout.record_types import Output
from stationioc.layout.values import PvValue, ValueType


class MbboDirectFields(Shifted, Outgoing, Output):
    omsl: Annotated[Omsl, PP] = "supervisory"
    ivov: Long = 0
    """The value that is put out while the record is INVALID, if `ivoa` says so."""

    def _value_type(self) -> ValueType:
        return LONG


class MbbodirectSupport(MaskedSupport[MbboDirectFields], OutputSupport[MbboDirectFields]):
    model = MbboDirectFields
    minds_its_output = False
    series = BIT_FIELDS

    val: int
    mlst: Annotated[Long, FIXED] = 0
    obit: Annotated[Long, FIXED] = 0

    def settle(self) -> None:
        if self.udf and (given := sum(bool(getattr(self, bit)) << number for number, bit in enumerate(BITS))):
            self.val, self.udf = whole(given, LONG), 0
        self.mlst, self.oraw = self.val, self.rval
        self._spread()

    def _spread(self) -> None:
        self.__dict__.update({bit: self.val >> number & 1 for number, bit in enumerate(BITS)})

    def special(self, key: str, value: PvValue) -> None:
        if key in BITS and self.fields.omsl == "closed_loop":
            raise Refused("its bits come from DOL while OMSL is closed_loop")

    def changed(self, key: str) -> None:
        if key in BITS:
            bit = 1 << BITS.index(key)
            self.val, self.obit = (
                whole(old & ~bit | bit * bool(getattr(self, key)), LONG) for old in (self.val, self.obit)
            )
            self.udf = 0
            self.convert()

    def prepare(self) -> Steps[bool]:
        if self.is_closed_loop:
            if not (yield from self.fetch("dol", "val", ULONG)):
                return False
        elif self.udf:
            self.alarm(UDF, LEVELS[self.fields.udfs], "UDFS")
            return False
        self.val, self.udf = whole(self.val, LONG), 0
        self._spread()
        self.convert()
        return True

    def convert(self) -> None:
        self.rval = self.shifted_up(self.val & ALL_BITS)

    def shown(self) -> None:
        self.convert()

    def from_raw(self, raw: int) -> int:
        return whole(self.shifted_down(raw & self.mask), LONG)

    def to_device(self, value: PvValue) -> PvValue:
        return self.val

    def output(self, is_raw: bool) -> PvValue:
        return self.rval & self.mask if is_raw else self.val & ALL_BITS

    def check_alarms(self) -> None:
        pass

    def monitor(self) -> None:
        self._spread()
        mask = self.reset_alarms() | CHANGE * (self.mlst != self.val)
        moved, self.mlst, self.obit = self.obit ^ self.val, self.val, self.val
        self.post_value(mask)
        for number, bit in enumerate(BITS):
            if mask & DBE_ALARM or moved >> number & 1:
                self.post(bit.upper(), mask | CHANGE)
        self.post_if_changed("rval", "oraw", mask)
