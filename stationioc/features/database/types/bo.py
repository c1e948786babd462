"""bo: a binary output."""

import asyncio

from stationioc.features.database.dbf import Double, Ushort
from stationioc.features.database.devices import OutputSupport
from stationioc.features.database.limits import StateSupport
from stationioc.features.database.model import SOFT, Outgoing, RawDtyp
from stationioc.features.database.support import LONGEST_DELAY
from stationioc.layout.record_types import Bo
from stationioc.layout.values import PvValue


class BoFields(Outgoing, Bo):
    dtyp: RawDtyp = SOFT
    high: Double = 0
    """The seconds after which a 1 returns to 0 by itself. With 0 it stays."""
    ivov: Ushort = 0
    """The value that is put out while the record is INVALID, if `ivoa` says so."""


class BoSupport(OutputSupport[BoFields], StateSupport[BoFields]):
    model = BoFields

    _timer: asyncio.TimerHandle | None = None

    def start(self) -> None:
        given = self.val
        super().start()
        self.val = given if given == self.val else int(self.val != 0)

    def settle(self) -> None:
        self.convert()
        super().settle()

    def convert(self) -> None:
        self.rval = self.mask if self.mask and self.val else self.val

    def shown(self) -> None:
        self.convert()

    def output(self, is_raw: bool) -> PvValue:
        return self.rval if is_raw else self.val

    def check_alarms(self) -> None:
        self.alarm_if_undefined()
        self.check_state(self.state_severity)

    def monitor(self) -> None:
        if self.pact:
            self._hold()
        super().monitor()

    def _hold(self) -> None:
        if self.val == 1 and self.fields.high > 0:
            if self._timer:
                self._timer.cancel()
            self._timer = asyncio.get_running_loop().call_later(min(self.fields.high, LONGEST_DELAY), self._drop)

    def _drop(self) -> None:
        if self.pact:
            self._hold()
        else:
            self.val = 0
            self.scan()
