"""SELM, SELN and SELL: which of its sixteen links a fanout or a seq follows."""

from collections.abc import Sequence
from typing import Annotated, TypeVar

from stationioc.features.database.dbf import LONG, InLink, Short, Ushort, menu
from stationioc.features.database.model import Linked
from stationioc.features.database.record import CHANGE, INVALID, SOFT_ALARM
from stationioc.features.database.support import Support
from stationioc.layout.values import ValueType

DIGITS = "0123456789abcdef"
ALL, SPECIFIED, MASK = "All", "Specified", "Mask"


class Selecting(Linked):
    selm: Annotated[str, menu(ALL, SPECIFIED, MASK)] = ALL
    """Which links are followed: `All`, the one `Specified` by `seln`, or those in the `Mask` that `seln` holds."""
    sell: InLink = ""
    """Where `seln` is read from."""


class Triggered(Selecting):
    offs: Short = 0
    """With `Specified`, this is added to `seln` to give the number of the link."""
    shft: Short = -1
    """With `Mask`, `seln` is first shifted right by this many bits, or left if it is negative."""

    def _value_type(self) -> ValueType:
        return LONG


T = TypeVar("T", bound=Triggered, covariant=True)


class SelectingSupport(Support[T]):
    seln: Ushort = 1
    """The number or the mask that chooses the links."""

    def start(self) -> None:
        self.load("sell", "seln")

    def selected(self) -> Sequence[str]:
        fields = self.fields
        if fields.selm == ALL:
            return DIGITS
        if fields.selm == SPECIFIED and 0 <= self.seln + fields.offs < len(DIGITS):
            return DIGITS[self.seln + fields.offs]
        if fields.selm == MASK and abs(fields.shft) < len(DIGITS):
            mask = self.seln >> fields.shft if fields.shft >= 0 else self.seln << -fields.shft
            return [digit for number, digit in enumerate(DIGITS) if mask >> number & 1]
        self.alarm(SOFT_ALARM, INVALID)
        return ()

    def finish(self, seln_before: int) -> None:
        self.udf = 0
        self.stamp()
        self.post_value(mask := self.reset_alarms())
        if self.seln != seln_before:
            self.post("SELN", mask | CHANGE)
