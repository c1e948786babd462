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
    """Give it the defaults and the behaviour of EPICS base. Its name, and those in its links, then take no prefix."""
    desc: Annotated[str, chars(40)] = ""
    pini: Annotated[str, menu(*PINI), AsYesOrNo] = "NO"  # type: ignore[assignment]
    phas: Short = 0
    """Records of one scan are processed in this order."""
    evnt: String = ""
    prio: Annotated[str, menu("LOW", "MEDIUM", "HIGH")] = "LOW"
    asg: Annotated[str, chars(28), FIXED] = ""
    tsel: InLink = ""
    sdis: InLink = ""
    """It is disabled while this gives `disv`."""
    disv: Short = 1
    diss: Sevr = "NO_ALARM"
    udfs: Sevr = "INVALID"
    flnk: ForwardLink = ""
    """The record to process next."""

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
    """Engineering units. Channel Access carries 7 bytes of them."""


class Precise(Model):
    prec: Annotated[Short, PROPERTY] = 0


class Simulable(Linked):
    computed = False

    dtyp: Annotated[str, menu(SOFT, ASYNC), FIXED] = SOFT
    siml: InLink = ""
    sims: Sevr = "NO_ALARM"
    sdly: Double = -1


class Incoming(Simulable):
    inp: InLink = ""
    siol: InLink = ""


class Driving(Linked):
    ivoa: Ivoa = CONTINUE
    """What is put out while the record is INVALID."""


class Desired(Driving):
    dol: InLink = ""
    omsl: Omsl = "supervisory"
    """With closed_loop, the value comes from `dol`."""


class Outgoing(Simulable, Desired):
    out: OutLink = ""
    siol: OutLink = ""
