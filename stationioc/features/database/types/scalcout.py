"""An `scalcout` record, from synApps, is a `calcout` whose expressions work on strings too."""

import math
from functools import partial
from typing import Annotated

from pydantic import AfterValidator

from stationioc.epics import DBE_ALARM, DBE_VALUE, MAX_STRING, Status
from stationioc.errors import Refused
from stationioc.features.database.calculation import inputs
from stationioc.features.database.dbf import FIXED, PP, Double, InLink, Long, OutLink, String, Ushort, chars, each, menu
from stationioc.features.database.devices import DrivingSupport
from stationioc.features.database.engine import Steps
from stationioc.features.database.limits import NumericSupport
from stationioc.features.database.link_status import LinkStatusSupport, status_keys
from stationioc.features.database.model import SOFT, Driving, Precise, Shown
from stationioc.features.database.options import EVERY_TIME, IS_DUE
from stationioc.features.database.record import CHANGE, INVALID, LINK
from stationioc.features.database.scalc.parser import MAX_LENGTH, Variables, compile_scalc
from stationioc.features.database.scalc.values import DECIMALS, as_field, escaped, number, string
from stationioc.features.database.strings import CharacterSupport, characters, suited
from stationioc.features.database.waits import NO_WAIT, WAIT, WaitingSupport
from stationioc.layout.record_types import Numeric
from stationioc.layout.values import PvValue
from stationioc.text import cut

NUMBERS = "abcdefghijkl"
STRINGS = tuple(letter * 2 for letter in NUMBERS)
NEVER, USE_CALC = "Never", "Use CALC"
FAILED = -1.0, "***ERROR***"


def _checked(text: str) -> str:
    if text:
        compile_scalc(text)
    return text


StringCalculation = Annotated[str, chars(MAX_LENGTH), PP, AfterValidator(_checked)]


class ScalcoutFields(Shown, Precise, Driving, Numeric):
    computed = False

    dtyp: Annotated[str, menu(SOFT), FIXED] = SOFT
    """The device support. This type has only one."""
    calc: StringCalculation = ""
    """An expression over the numbers A to L and the strings AA to LL."""
    out: OutLink = ""
    """Where the result is written."""
    oopt: Annotated[str, menu(*IS_DUE, NEVER)] = EVERY_TIME
    """When the result is put out. `On Change` means a change of more than `mdel`."""
    odly: Double = 0
    """The seconds to wait before the output."""
    wait: Annotated[str, menu(NO_WAIT, WAIT)] = NO_WAIT
    """Whether the record waits for its put to complete. To wait for a record of this IOC, `out` must say `CA`."""
    dopt: Annotated[str, menu(USE_CALC, "Use OCAL")] = USE_CALC
    """Whether the result of `calc` or that of `ocal` is put out."""
    ocal: StringCalculation = ""
    """The expression whose result is put out with `dopt: Use OCAL`."""
    oevt: String = ""
    """The name of an event to post at each output. It processes the records that have it as their `evnt`."""
    ivov: Double = 0
    """The value that is put out while the record is INVALID, if `ivoa` says so."""
    clcv: Annotated[Long, FIXED] = 0  # an expression that is not valid is never taken
    oclv: Annotated[Long, FIXED] = 0

    @property
    def driven_if_bare(self) -> bool:
        return False

    @staticmethod
    def check_calc(text: str) -> None:
        _checked(text)


class ScalcoutSupport(
    NumericSupport[ScalcoutFields],
    DrivingSupport[ScalcoutFields],
    WaitingSupport[ScalcoutFields],
    CharacterSupport[ScalcoutFields],
    LinkStatusSupport[ScalcoutFields],
):
    model = ScalcoutFields
    val_processes = False
    statuses = {f"in{x}v": f"inp{x}" for x in NUMBERS} | {f"i{xx}v": f"in{xx}" for xx in STRINGS} | {"outv": "out"}
    keys, series = inputs(NUMBERS)
    keys |= each("IN{}", STRINGS, InLink, "") | status_keys(statuses)
    series |= each("{}", STRINGS, Annotated[String, PP], "")
    series |= each("P{}", NUMBERS, Annotated[Double, FIXED], 0.0) | each("P{}", STRINGS, Annotated[String, FIXED], "")

    sval: String = ""
    psvl: Annotated[String, FIXED] = ""
    pval: Double = 0
    oval: Double = 0
    povl: Double = 0
    osv: String = ""
    posv: Annotated[String, FIXED] = ""
    dlya: Annotated[Ushort, FIXED] = 0

    def start(self) -> None:
        for letter in NUMBERS:
            self.load(f"inp{letter}", letter)

    def special(self, key: str, value: PvValue) -> None:
        try:
            if key == "ocal":
                _checked(str(value))
        except ValueError as error:
            raise Refused(str(error)) from None

    def process(self) -> Steps[None]:
        for key in (*NUMBERS, *STRINGS):
            setattr(self, f"p{key}", getattr(self, key))
        if (yield from self._fetch_inputs()):
            result = self._calculate(self.fields.calc, self.val, self.sval)
            self.val, self.sval = result or FAILED
            self.udf = 0 if result else self.udf
        self.check_alarms()
        fields, before, self.pval = self.fields, self.pval, self.val
        if fields.oopt != NEVER and IS_DUE[fields.oopt](before, self.val, fields.mdel):
            if fields.odly > 0:
                yield from self._delay()
            yield from self._put_out()
        self.stamp()
        self.monitor()

    def _fetch_inputs(self) -> Steps[bool]:
        """A number that cannot be read stops the calculation. A string that cannot be read says so."""
        for letter in NUMBERS:
            if f"inp{letter}" in self.links and not (yield from self.fetch(f"inp{letter}", letter)):
                return False
        for key in STRINGS:
            if (link := f"in{key}") in self.links and not (yield from self._fetch_string(link, key)):
                setattr(self, key, cut(f"{self.table.records[self.row].name}:fetch({key.upper()}) failed", MAX_STRING))
        return True

    def _fetch_string(self, link: str, key: str) -> Steps[bool]:
        if not characters(self.links[link]):
            return (yield from self.fetch(link, key))
        if (data := (yield from self.fetch_characters(link))) is not None:
            setattr(self, key, as_field(escaped(data)))
        return data is not None

    def _calculate(self, text: str, val: float, sval: str) -> tuple[float, str] | None:
        """None, with an alarm, if it fails."""
        strings = [getattr(self, key).encode() for key in STRINGS]
        variables = Variables([getattr(self, key) for key in NUMBERS], strings.copy(), val, sval.encode())
        try:
            expression = compile_scalc(text)
            value = expression.evaluate(variables)
            if not math.isfinite(number(value)):
                raise ValueError("the result is not finite")
        except ValueError as error:
            self.alarm(Status.CALC.value, INVALID, str(error) if text else "there is no expression")
            return None
        finally:
            for key, assigned in zip(NUMBERS, variables.numbers, strict=True):
                setattr(self, key, assigned)
            for key, old, new in zip(STRINGS, strings, variables.strings, strict=True):
                if new != old:
                    setattr(self, key, as_field(new))
        return number(value), as_field(string(value, DECIMALS if expression.has_strings else self.fields.prec))

    def _delay(self) -> Steps[None]:
        self.dlya = 1
        self.post("DLYA", DBE_VALUE)
        yield from self.pause(self.fields.odly)
        self.dlya = 0
        self.post("DLYA", DBE_VALUE)

    def _put_out(self) -> Steps[None]:
        if self.fields.dopt == USE_CALC:
            self.oval, self.osv = self.val, self.sval
        else:
            self.oval, self.osv = self._calculate(self.fields.ocal, self.oval, self.osv) or FAILED
        return self.drive()

    def take_ivov(self) -> None:
        self.oval = self.fields.ivov

    def write_value(self) -> Steps[None]:
        value = suited(self.links.get("out"), self.oval, self.osv)
        if self.fields.wait == NO_WAIT or not self.can_wait_for("out"):
            yield from self.send_out(value, with_completion=False)
        elif error := (yield from self.outcome(partial(self.put_and_await, "out", value))):
            self.alarm(LINK, INVALID, "field OUT")
            self.fail(f"OUT: {error}")
        self.around.post_event(self.fields.oevt)

    def post_others(self, mask: int) -> None:
        self.post_if_changed("sval", "psvl", mask)
        self.post_if_changed("osv", "posv", mask)
        for key in (*NUMBERS, *STRINGS):
            if getattr(self, key) != getattr(self, f"p{key}") or (mask & DBE_ALARM and key not in STRINGS):
                self.post(key.upper(), mask | CHANGE)
        self.post_if_changed("oval", "povl", mask)
