"""longout and int64out: integer outputs."""

from typing import Annotated

from stationioc.features.database.dbf import AsValue, YesNo
from stationioc.features.database.devices import OutputSupport
from stationioc.features.database.engine import Steps
from stationioc.features.database.limits import NumericSupport
from stationioc.features.database.model import Outgoing, Shown
from stationioc.features.database.options import EVERY_TIME, IS_DUE, ON_CHANGE, Oopt
from stationioc.layout.record_types import Int64out, Longout
from stationioc.layout.values import to_number
from stationioc.records import rules
from stationioc.yamlfile.model import Integer


class _Whole(Outgoing):
    ivov: Annotated[Integer, AsValue] = 0
    """The value that is put out while the record is INVALID, if `ivoa` says so."""
    oopt: Oopt = EVERY_TIME
    """When the value is put out."""
    ooch: YesNo = "YES"
    """It has no effect, because `out` cannot be changed by a put."""


class LongoutFields(Shown, _Whole, Longout):
    pass


class Int64outFields(Shown, _Whole, Int64out):
    pass


class _IntegerOutputSupport(OutputSupport[_Whole], NumericSupport[_Whole]):
    pval: Annotated[Integer, AsValue] = 0
    _has_written = False

    def settle(self) -> None:
        super().settle()
        self.pval = int(self.val)

    def prepare(self) -> Steps[bool]:
        if self.is_closed_loop:
            if not (yield from self.fetch("dol")):
                return True
            self.udf = 0
        self.val = to_number(rules.clamp(self.fields, self.val))
        return True

    def is_due(self) -> bool:
        is_first, before = self.fields.oopt == ON_CHANGE and not self._has_written, self.pval
        self.pval, self._has_written = int(self.val), True
        return is_first or IS_DUE[self.fields.oopt](before, self.val, 0)


class LongoutSupport(_IntegerOutputSupport):
    model = LongoutFields


class Int64outSupport(_IntegerOutputSupport):
    model = Int64outFields
