"""The keys that a record gains when it takes part in links."""

import re
from functools import cached_property
from typing import Annotated, ClassVar

from pydantic import model_validator

from stationioc.epics import MAX_STATES
from stationioc.features.database.dbf import (
    FIXED,
    PROPERTY,
    AsYesOrNo,
    Double,
    ForwardLink,
    InLink,
    OutLink,
    Sevr,
    Short,
    String,
    chars,
    menu,
)
from stationioc.layout.record_types import LIMITS, Fields
from stationioc.layout.values import ValueType
from stationioc.yamlfile.model import Model

SOFT, RAW, ASYNC = "Soft Channel", "Raw Soft Channel", "Async Soft Channel"
CONTINUE, DO_NOT_DRIVE, USE_IVOV = "Continue normally", "Don't drive outputs", "Set output to IVOV"
PINI = ("NO", "YES", "RUN", "RUNNING", "PAUSE", "PAUSED")

Ivoa = Annotated[str, menu(CONTINUE, DO_NOT_DRIVE, USE_IVOV)]
Omsl = Annotated[str, menu("supervisory", "closed_loop")]
RawDtyp = Annotated[str, menu(SOFT, RAW, ASYNC), FIXED]


class Linked(Fields):
    """What every record has in base."""

    linked = True
    base_defaults: ClassVar[dict[str, object]] = {}  # where they are not ours
    computed: ClassVar[bool] = True  # no driver reads or writes this type

    base: bool = False
    """With `true`, the record has the defaults and the behaviour of EPICS base, as in a `.db` file. Its name, and those
    in its links, then take no prefix.
    """
    desc: Annotated[str, chars(40)] = ""
    pini: Annotated[str, menu(*PINI), AsYesOrNo] = "NO"  # type: ignore[assignment]
    """With `YES` or `true`, the record is processed in full at start, and so may move hardware. `RUN` and `RUNNING`
    process it after those. `PAUSE` and `PAUSED` never do.
    """
    phas: Short = 0
    """Records with the same scan are processed in the order of this number, the lowest first."""
    evnt: String = ""
    """The name of the event that processes the record, if it has `scan: Event`."""
    prio: Annotated[str, menu("LOW", "MEDIUM", "HIGH")] = "LOW"
    """It has no effect, because all records are processed in one thread."""
    asg: Annotated[str, chars(28), FIXED] = ""
    """The record's access security group, which an access rule can name."""
    tsel: InLink = ""
    """Where `tse` is read from. If it names a record's `.TIME`, this record takes that timestamp."""
    sdis: InLink = ""
    """Where `disa` is read from, each time before the record is processed."""
    disv: Short = 1
    """The record is disabled, and so is not processed, while `disa` has this value."""
    diss: Sevr = "NO_ALARM"
    """The severity that the record has while it is disabled."""
    udfs: Sevr = "INVALID"
    """The severity that the record has while its value is undefined."""
    flnk: ForwardLink = ""
    """The record to process after this one."""

    @model_validator(mode="before")
    @classmethod
    def _with_base_defaults(cls, data: object) -> object:
        if not isinstance(data, dict):
            return data
        given = {str(key).lower(): value for key, value in data.items() if value is not None}
        if str(given.get("base")).lower() not in ("true", "yes", "on", "1"):
            return data
        defaults = {severity: "NO_ALARM" for _, severity, *_ in LIMITS if severity in cls.model_fields}
        defaults |= {"autosave": "false", "pini": "NO"}
        if cls.state_fields and re.fullmatch("[0-9]{1,5}", str(given.get("val"))):  # and not a state of that label
            data = {key: int(value) if str(key).lower() == "val" else value for key, value in data.items()}
        missing = {key: value for key, value in (defaults | cls.base_defaults).items() if key not in given}
        return {key: value for key, value in data.items() if str(key).lower() not in missing} | missing

    @property
    def rtyp(self) -> str:
        return self.record_type

    @property
    def is_soft(self) -> bool:
        return self.computed or (self.io is None and not self.driven_if_bare)

    @property
    def driven_if_bare(self) -> bool:
        return not (self.base or self.__dict__.get("inp") or self.__dict__.get("out"))

    @property
    def scan_order(self) -> tuple[int, str]:
        return self.phas, self.record_type

    @property
    def is_gated(self) -> bool:
        return bool(self.base or self.sdis or self.phas or self.__dict__.get("siml") or self.__dict__.get("dol"))

    @cached_property
    def deadbands(self) -> tuple[float, float]:
        return self.__dict__.get("mdel", 0), self.__dict__.get("adel", 0)

    @cached_property
    def codes(self) -> tuple[int, ...]:
        """As in base, a database's driver deals in RVAL for those."""
        return () if self.base else super().codes

    @cached_property
    def value_type(self) -> ValueType:
        kind = self._value_type()
        return kind._replace(size=MAX_STATES) if self.base and kind.element == "enum" else kind


class Shown(Model):
    egu: Annotated[str, chars(15), PROPERTY] = ""
    """The engineering units. Channel Access carries only their first 7 bytes."""


class Precise(Model):
    prec: Annotated[Short, PROPERTY] = 0
    """The number of decimals that clients should show."""


class Simulable(Linked):
    computed = False

    dtyp: Annotated[str, menu(SOFT, ASYNC), FIXED] = SOFT
    """How `inp` or `out` is used. `Soft Channel` carries the value, `Raw Soft Channel` carries `rval`, and `Async Soft
    Channel` waits until the other record has finished.
    """
    siml: InLink = ""
    """Where `simm` is read from."""
    sims: Sevr = "NO_ALARM"
    """The severity that the record has while it is simulated."""
    sdly: Double = -1
    """The seconds that a simulated read or write takes. A negative number means no wait."""


class Incoming(Simulable):
    inp: InLink = ""
    """Where the value is read from."""
    siol: InLink = ""
    """Where the value is read from while the record is simulated."""


class Driving(Linked):
    ivoa: Ivoa = CONTINUE
    """What happens to the output while the record is INVALID."""


class Desired(Driving):
    dol: InLink = ""
    """Where the value to put out is read from, with `omsl: closed_loop`. A constant here is the first value."""
    omsl: Omsl = "supervisory"
    """With `closed_loop` the value comes from `dol`, and with `supervisory` from whoever puts to the record."""


class Outgoing(Simulable, Desired):
    out: OutLink = ""
    """Where the value is written."""
    siol: OutLink = ""
    """Where the value is written while the record is simulated."""
