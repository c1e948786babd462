"""A `dfanout` record puts one number to up to sixteen records."""

from stationioc.features.database.dbf import Double, OutLink, Ushort, each
from stationioc.features.database.devices import DrivingSupport
from stationioc.features.database.engine import Steps
from stationioc.features.database.limits import NumericSupport
from stationioc.features.database.model import Desired, Precise, Shown
from stationioc.features.database.record import INVALID, SOFT_ALARM
from stationioc.features.database.selection import ALL, MASK, Selecting
from stationioc.layout.record_types import Numeric, Output

_LETTERS = "abcdefghijklmnop"


class DfanoutFields(Shown, Precise, Selecting, Desired, Output, Numeric):
    ivov: Double = 0
    """The value that is put out while the record is INVALID, if `ivoa` says so."""


class DfanoutSupport(NumericSupport[DfanoutFields], DrivingSupport[DfanoutFields]):
    model = DfanoutFields
    passes_failure_on = True
    keys = each("OUT{}", _LETTERS, OutLink, "")

    seln: Ushort = 1
    """The number or the mask that chooses the links. The number of `outa` is 1."""

    def start(self) -> None:
        self.load("sell", "seln")
        if self.load("dol"):
            self.udf = int(self.val != self.val)

    def settle(self) -> None:
        """Base leaves the values that were last posted at 0."""

    def process(self) -> Steps[None]:
        if "dol" in self.links and self.fields.omsl == "closed_loop" and (yield from self.fetch("dol")):
            self.udf = int(self.val != self.val)
        self.stamp()
        failed = self.link_failed
        yield from self.fetch("sell", "seln")
        self.check_alarms()
        yield from self.drive()
        self.monitor()
        self.link_failed = failed

    def write_value(self) -> Steps[None]:
        mask = -1 if self.fields.selm == ALL else self.seln if self.fields.selm == MASK else 1 << self.seln >> 1
        if mask >= 1 << len(_LETTERS):
            self.alarm(SOFT_ALARM, INVALID)
        for number, letter in enumerate(_LETTERS):
            if mask >> number & 1 and f"out{letter}" in self.links:
                yield from self.send(f"out{letter}", self.val)
