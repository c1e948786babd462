"""mbbi: an input with up to sixteen states."""

from typing import Annotated

from stationioc.features.database.bits import MaskedSupport, Shifted
from stationioc.features.database.dbf import PP, Double, Sevr, Ulong
from stationioc.features.database.devices import Got, InputSupport
from stationioc.features.database.limits import StateSupport
from stationioc.features.database.model import Incoming
from stationioc.layout.record_types import Mbbi

UNKNOWN = 65535


class RawStates(Shifted):
    unsv: Annotated[Sevr, PP] = "NO_ALARM"
    """The severity of a raw value that no state has."""

    @property
    def raw_values(self) -> list[int]:
        """Empty if no state is defined."""
        values = [getattr(self, code or "") for *_, code in self.state_fields]
        return values if any(values) or any(getattr(self, label) for label, *_ in self.state_fields) else []


class MbbiFields(RawStates, Incoming, Mbbi):  # type: ignore[misc, valid-type]
    aftc: Double = 0
    """It has no effect on this type, as in EPICS base."""


class MbbiSupport(MaskedSupport[MbbiFields], InputSupport[MbbiFields], StateSupport[MbbiFields]):
    model = MbbiFields

    sval: Ulong = 0

    def take(self, got: Got) -> None:
        if got is Got.RAW:
            self.rval &= self.rval if self.simm else self.mask
            raw, values = self.shifted_down(self.rval), self.fields.raw_values
            self.val = raw & 0xFFFF if not values else values.index(raw) if raw in values else UNKNOWN
        super().take(got)

    def check_alarms(self) -> None:
        # Base never keeps this record's AFVL, so AFTC has no effect there.
        if not self.alarm_if_undefined():
            self.check_state(self.state_severity)
