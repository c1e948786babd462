"""bi: a binary input."""

from stationioc.features.database.dbf import Ulong
from stationioc.features.database.devices import Got, InputSupport
from stationioc.features.database.limits import StateSupport
from stationioc.features.database.model import SOFT, Incoming, RawDtyp
from stationioc.layout.record_types import Bi


class BiFields(Incoming, Bi):
    dtyp: RawDtyp = SOFT


class BiSupport(InputSupport[BiFields], StateSupport[BiFields]):
    model = BiFields

    sval: Ulong = 0

    def unpack(self, raw: object) -> object:
        return int(raw) & self.mask if self.mask and isinstance(raw, int | float) and abs(raw) < 2**63 else raw

    def take(self, got: Got) -> None:
        if got is Got.RAW:
            self.rval &= 0xFFFF if self.simm else self.mask or self.rval
            self.val = int(self.rval != 0)
        super().take(got)

    def check_alarms(self) -> None:
        if not self.alarm_if_undefined() and self.val <= 1:
            self.check_state(self.state_severity)
