"""A `calcout` record is a `calc` that puts its result out, when `oopt` says so."""

from typing import Annotated

from stationioc.epics import DBE_VALUE
from stationioc.errors import Refused
from stationioc.expression import compile_expression
from stationioc.features.database.calculation import CalculatingSupport
from stationioc.features.database.dbf import FIXED, PP, Double, OutLink, String, Ushort, chars, menu
from stationioc.features.database.devices import DrivingSupport
from stationioc.features.database.engine import Steps
from stationioc.features.database.model import ASYNC, SOFT, Driving, Precise, Shown
from stationioc.features.database.options import EVERY_TIME, IS_DUE, Oopt
from stationioc.layout.record_types import Calculation, Numeric
from stationioc.layout.values import PvValue

USE_CALC = "Use CALC"


class CalcoutFields(Shown, Precise, Driving, Numeric):
    computed = False

    dtyp: Annotated[str, menu(SOFT, ASYNC), FIXED] = SOFT
    """With `Async Soft Channel`, the record waits for its put to complete."""
    calc: Calculation = "0"
    """An expression in the CALC language of EPICS, over the letters A to U."""
    out: OutLink = ""
    """Where the result is written."""
    oopt: Oopt = EVERY_TIME
    """When the result is put out. `On Change` means a change of more than `mdel`."""
    odly: Double = 0
    """The seconds to wait before the output."""
    dopt: Annotated[str, menu(USE_CALC, "Use OCAL")] = USE_CALC
    """Whether the result of `calc` or that of `ocal` is put out."""
    ocal: Annotated[Calculation, chars(159), PP] = "0"
    """The expression whose result is put out with `dopt: Use OCAL`."""
    oevt: String = ""
    """The name of an event to post at each output. It processes the records that have it as their `evnt`."""
    ivov: Double = 0
    """The value that is put out while the record is INVALID, if `ivoa` says so."""

    @property
    def driven_if_bare(self) -> bool:
        return False


class CalcoutSupport(CalculatingSupport[CalcoutFields], DrivingSupport[CalcoutFields]):
    model = CalcoutFields

    pval: Double = 0
    oval: Double = 0
    povl: Double = 0
    dlya: Annotated[Ushort, FIXED] = 0

    def settle(self) -> None:
        super().settle()
        self.pval, self.povl = self.val, self.oval

    def special(self, key: str, value: PvValue) -> None:
        try:
            if key == "ocal":
                compile_expression(str(value))
        except ValueError as error:
            raise Refused(str(error)) from None

    def process(self) -> Steps[None]:
        if (yield from self.fetch_inputs()):
            self.val = self.calculate(self.fields.calc, self.val)
            self.udf = int(self.val != self.val)
        self.check_alarms()
        self.stamp()
        is_due, self.pval = IS_DUE[self.fields.oopt](self.pval, self.val, self.fields.mdel), self.val
        if is_due:
            if self.fields.odly > 0:
                yield from self._delay()
            yield from self._put_out()
        self.monitor()

    def _delay(self) -> Steps[None]:
        self.dlya = 1
        self.post("DLYA", DBE_VALUE)
        yield from self.pause(self.fields.odly)
        self.stamp()
        self.dlya = 0
        self.post("DLYA", DBE_VALUE)

    def _put_out(self) -> Steps[None]:
        if self.fields.dopt == USE_CALC:
            self.oval = self.val
        else:
            self.oval = self.calculate(self.fields.ocal, self.oval)
            self.udf = int(self.oval != self.oval)
        self.alarm_if_undefined()
        return self.drive()

    def take_ivov(self) -> None:
        self.oval = self.fields.ivov

    def write_value(self) -> Steps[None]:
        yield from self.send_out(self.oval, self.fields.dtyp == ASYNC)
        self.around.post_event(self.fields.oevt)

    def post_others(self, mask: int) -> None:
        super().post_others(mask)
        self.post_if_changed("oval", "povl", mask)
