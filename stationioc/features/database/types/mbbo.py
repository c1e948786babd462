"""mbbo: an output with up to sixteen states."""

from stationioc.features.database.bits import MaskedSupport
from stationioc.features.database.dbf import USHORT, Ushort
from stationioc.features.database.devices import OutputSupport
from stationioc.features.database.engine import Steps
from stationioc.features.database.limits import StateSupport
from stationioc.features.database.model import Outgoing
from stationioc.features.database.record import INVALID, SOFT_ALARM
from stationioc.features.database.types.mbbi import UNKNOWN, RawStates
from stationioc.layout.record_types import Mbbo
from stationioc.layout.values import PvValue, ValueType


class MbboFields(RawStates, Outgoing, Mbbo):
    ivov: Ushort = 0
    """The value that is put out while the record is INVALID, if `ivoa` says so."""

    def _value_type(self) -> ValueType:
        return USHORT if self.base and not self.raw_values else super()._value_type()


class MbboSupport(MaskedSupport[MbboFields], OutputSupport[MbboFields], StateSupport[MbboFields]):
    model = MbboFields
    minds_its_output = False

    def settle(self) -> None:
        self.convert()
        super().settle()

    def prepare(self) -> Steps[bool]:
        if not (yield from self.fetch("dol", "val", USHORT)) if self.is_closed_loop else self.alarm_if_undefined():
            return False
        self.udf = 0
        self.convert()
        return True

    def convert(self) -> None:
        values = self.fields.raw_values
        if values and self.val >= len(values):
            self.alarm(SOFT_ALARM, INVALID)
        else:
            self.rval = self.shifted_up(values[self.val] if values else self.val)

    def shown(self) -> None:
        self.convert()

    def from_raw(self, raw: int) -> int:
        raw, values = self.shifted_down(raw & self.mask), self.fields.raw_values
        return raw if not values else values.index(raw) if raw in values else UNKNOWN

    def output(self, is_raw: bool) -> PvValue:
        return self.rval & self.mask if is_raw else self.val

    def check_alarms(self) -> None:
        self.check_state(self.state_severity)
