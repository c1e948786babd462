"""A `sel` record takes one of twelve inputs: a chosen one, the highest, the lowest or the median."""

import math
from typing import Annotated

from stationioc.errors import Refused
from stationioc.features.database.calculation import CalculatingSupport, inputs
from stationioc.features.database.dbf import FIXED, InLink, Ushort, menu
from stationioc.features.database.engine import Steps
from stationioc.features.database.model import Linked, Precise, Shown
from stationioc.features.database.record import INVALID, SOFT_ALARM
from stationioc.layout.record_types import Numeric
from stationioc.layout.values import PvValue

SPECIFIED, HIGH, LOW, MEDIAN = "Specified", "High Signal", "Low Signal", "Median Signal"


class SelFields(Shown, Precise, Linked, Numeric):
    selm: Annotated[str, menu(SPECIFIED, HIGH, LOW, MEDIAN)] = SPECIFIED
    """Which input gives the value: the one `Specified` by `seln`, the highest, the lowest or the median."""
    nvl: InLink = ""
    """Where `seln` is read from."""


class SelSupport(CalculatingSupport[SelFields]):
    model = SelFields
    letters = "abcdefghijkl"
    keys, series = inputs(letters)

    seln: Ushort = 0
    """With `Specified`, the number of the input to take. The number of `inpa` is 0."""
    nlst: Annotated[Ushort, FIXED] = 0

    def start(self) -> None:
        self.__dict__.update(dict.fromkeys(self.letters, math.nan))
        self.load("nvl", "seln")
        super().start()

    def settle(self) -> None:
        """Base leaves the values that were last posted at 0."""

    def special(self, key: str, value: PvValue) -> None:
        if key == "val":
            raise Refused("the value of a sel record is read-only")

    def process(self) -> Steps[None]:
        if (yield from self._fetch()):
            self._select()
        self.stamp()
        self.check_alarms()
        self.monitor()

    def _fetch(self) -> Steps[bool]:
        """As in base, only the last link that is read decides."""
        letters, read = self.letters, True
        if self.fields.selm == SPECIFIED:
            read = yield from self.fetch("nvl", "seln")
            letters = letters[self.seln : self.seln + read]
        for letter in letters:
            read = yield from self.fetch(f"inp{letter}", letter)
        return read

    def _select(self) -> None:
        values, mode = self._values(self), self.fields.selm
        given = [value for value in values if value == value]
        if mode == SPECIFIED and self.seln >= len(values):
            self.alarm(SOFT_ALARM, INVALID)
            return
        if mode == SPECIFIED:
            self.val = values[self.seln]
        elif mode == MEDIAN:
            self.seln, self.val = len(given), sorted(given)[len(given) // 2] if given else math.nan
        else:
            worst = -math.inf if mode == HIGH else math.inf
            self.val = (max if mode == HIGH else min)(given, default=worst)
            self.seln = self.seln if self.val == worst else values.index(self.val)
        self.udf = int(self.val != self.val)

    def post_others(self, mask: int) -> None:
        self.post_if_changed("seln", "nlst", mask)
        self.post_inputs(mask, everything=False)
