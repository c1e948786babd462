"""A `subArray` record holds a part of another record's array."""

from typing import Annotated

from stationioc.epics import ELEMENTS
from stationioc.features.database.dbf import FIXED, PP, InLink, Ulong
from stationioc.features.database.engine import Steps
from stationioc.features.database.limits import PostedSupport
from stationioc.features.database.types.waveform import Elements
from stationioc.layout.record_types import Waveform
from stationioc.layout.values import Array, ValueType


class SubArrayFields(Elements, Waveform):
    inp: InLink = ""
    """The array to take a part of."""
    malm: Annotated[Ulong, FIXED] = 1
    """How many elements of the input are read. The part must lie within them."""

    def _value_type(self) -> ValueType:
        return ValueType(ELEMENTS[self.ftvl], capacity=max(self.malm, 1))


class SubarraySupport(PostedSupport[SubArrayFields]):
    model = SubArrayFields

    val: Array
    nelm: Annotated[Ulong, PP] = 1
    """How many elements the part has."""
    indx: Annotated[Ulong, PP] = 0
    """The position of the part's first element in the input, from 0."""

    def start(self) -> None:
        self.nelm = min(self.nelm, self.fields.malm)
        if self.load("inp"):
            self.val, self.udf = self.val[self.indx : self.indx + self.nelm], 0

    def process(self) -> Steps[None]:
        most = max(self.fields.malm, 1)
        self.nelm, self.indx = min(self.nelm, most), min(self.indx, most - 1)
        self.load("inp")
        if read := (yield from self.fetch("inp")):
            self.val = self.val[self.indx : self.indx + self.nelm]
        self.udf = int(not read or not len(self.val))
        self.val = self.val[:0] if self.udf else self.val
        self.stamp()
        self.alarm_if_undefined()
        self.monitor()
