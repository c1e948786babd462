"""The state of a linked record: its fields, its alarm, and the events that it posts."""

import time
import typing
from collections.abc import Sequence
from typing import Annotated, ClassVar, Generic, TypeVar, get_args, get_type_hints

import numpy as np
from pydantic import create_model

from stationioc.dbfiles.values import constant
from stationioc.epics import DBE_ALARM, DBE_LOG, DBE_VALUE, Severity, Status
from stationioc.errors import Refused
from stationioc.features.database.casts import cast
from stationioc.features.database.dbf import (
    FIXED,
    PP,
    PROPERTY,
    SEVERITIES,
    AsYesOrNo,
    Dbf,
    Declarations,
    Mark,
    Short,
    String,
    Uchar,
    menu,
)
from stationioc.features.database.model import Linked
from stationioc.features.database.ports import LinkEnd, Surroundings
from stationioc.layout.record_types import Fields
from stationioc.layout.values import PvValue, ValueType
from stationioc.records.batch import Sample
from stationioc.records.processor import Field
from stationioc.records.table import VAL

F = TypeVar("F", bound=Linked, covariant=True)
CHANGE = DBE_VALUE | DBE_LOG
INVALID, LINK, SOFT_ALARM, UDF = int(Severity.INVALID), int(Status.LINK), int(Status.SOFT), int(Status.UDF)
LEVELS = {name: int(level) for name, level in Severity.__members__.items()}

_STATUSES = menu(*Status.__members__)


class LinkedRecord(Generic[F]):
    """An attribute that is annotated with a type of `dbf` is a field that changes as the record is processed.

    The file may give its first value. A menu is held as its number. All other fields are in `fields`.
    """

    model: ClassVar[type[Linked]]
    keys: ClassVar[Declarations] = {}  # more fields for the model, that come in series
    series: ClassVar[Declarations] = {}  # the same, for the attributes
    abouts: ClassVar[dict[str, Field]]  # by the field's name
    live: ClassVar[frozenset[str]]  # the names of those that are attributes
    directions: ClassVar[dict[str, Mark]]  # of each link, by key

    udf: Annotated[Uchar, PP] = 1
    proc: Annotated[Uchar, PP] = 0
    disa: Short = 0
    """The value that is compared with `disv`."""
    tse: Short = 0
    """With -2, an input takes the timestamp of the record that it reads, and not the time of processing."""
    tpro: Uchar = 0
    """It has no effect. In EPICS base it traces processing."""
    sevr: Annotated[int, SEVERITIES, FIXED] = 0
    stat: Annotated[int, _STATUSES, FIXED] = UDF
    amsg: Annotated[String, FIXED] = ""
    nsev: Annotated[int, SEVERITIES, FIXED] = 0
    nsta: Annotated[int, _STATUSES, FIXED] = 0
    namsg: Annotated[String, FIXED] = ""
    acks: Annotated[int, SEVERITIES] = 0
    ackt: Annotated[int, menu("NO", "YES"), AsYesOrNo] = 1
    """Whether an alarm that has cleared by itself must still be acknowledged."""

    @classmethod
    def complete(cls, name: str) -> None:
        """Gather the declarations, once."""
        hints = get_type_hints(cls, include_extras=True)
        state = {key: (hint, getattr(cls, key)) for key, hint in hints.items() if _dbf(get_args(hint))} | cls.series
        given = dict(cls.keys)
        for key, (hint, default) in state.items():
            setattr(cls, key, default)
            kind, marks = _dbf(get_args(hint)), get_args(hint)[1:]
            is_menu = bool(kind and kind.kind and kind.kind.labels)
            given[key] = (Annotated[(str, *marks)] if is_menu else hint, None)
        cls.model = create_model(f"Linked{name[0].upper()}{name[1:]}", __base__=cls.model, **given)  # type: ignore[call-overload]
        cls.model.record_type = name
        cls.live, cls.abouts, cls.directions = frozenset(map(str.upper, state)), {}, {}
        for key, info in cls.model.model_fields.items():
            if dbf := _dbf(info.metadata):
                marks = tuple(info.metadata)
                in_range = dbf.kind is None
                cls.abouts[key.upper()] = Field(dbf.kind, FIXED not in marks, PP in marks, PROPERTY in marks, in_range)
                if direction := next((mark for mark in (Mark.IN, Mark.OUT, Mark.FORWARD) if mark in marks), None):
                    cls.directions[key] = direction

    def __init__(self, around: Surroundings, row: int, fields: F) -> None:
        self.around, self.table, self.row, self.fields = around, around.table, row, fields
        self.is_in_table = True  # not so for one that was waiting when a reload took it
        self.links: dict[str, LinkEnd] = {}  # by key; a constant is none
        self.texts: dict[str, str] = {}  # of those, by name, as base shows them
        self.val = self.table.value(row)
        self.time = self.table.columns.time.item(row)
        self._constants: dict[str, str] = {}  # by the key of a link: the attribute that its constant goes to
        self.given_time: int | None = None  # that of the reading which it is processed for

    def configure(self, fields: Fields) -> None:
        before, self.fields = self.fields, typing.cast(F, fields)
        self.adopt(fields, before)
        for key, into in list(self._constants.items()):
            if getattr(before, key) != getattr(fields, key):
                self.load(key, into)

    def adopt(self, fields: Fields, before: Fields | None) -> None:
        """Take the first values that the file gives, or has changed."""
        for key in fields.model_fields_set:
            if (name := key.upper()) in self.live and (before is None or getattr(before, key) != getattr(fields, key)):
                setattr(self, key, cast(getattr(fields, key), self.kind_of(name)))

    def about(self, name: str) -> Field | None:
        return self.abouts.get(name)

    def kind_of(self, name: str) -> ValueType:
        return (name != VAL and self.abouts[name].kind) or self.fields.value_type

    def read(self, name: str) -> PvValue | None:
        """None for a field that is only a key."""
        if name in self.live:
            return cast(getattr(self, name.lower()), self.kind_of(name))
        return self.texts.get(name)

    def load(self, key: str, into: str = "val") -> bool:
        """Take a link's constant, if it has one."""
        self._constants[key] = into
        if (value := constant(getattr(self.fields, key))) is None:
            return False
        kind = self.kind_of(into.upper())
        try:
            setattr(self, into, constant_as(value, kind))
        except Refused:
            return False
        return True

    def alarm(self, status: int, severity: int, message: str = "") -> bool:
        """Of the alarms that one processing raises, the first of the worst stands."""
        if severity <= self.nsev:
            return False
        self.nsta, self.nsev, self.namsg = status, severity, message[:39]
        return True

    def alarm_if_undefined(self) -> bool:
        if self.udf:
            self.alarm(UDF, LEVELS[self.fields.udfs])
        return bool(self.udf)

    def inherit(self, word: str, severity: int, status: int, message: str) -> None:
        if word == "MSS":
            self.alarm(status, severity, message)
        elif word == "MS" or (word == "MSI" and severity == INVALID):
            self.alarm(LINK, severity)

    def reset_alarms(self) -> int:
        """Put in force what this processing has raised. Returns DBE_ALARM if that is news."""
        severity, status, message = self.nsev, self.nsta, self.namsg
        self.nsev = self.nsta = 0
        if severity == self.sevr and status == self.stat and message == self.amsg:
            return 0
        mask = DBE_ALARM * (severity != self.sevr or message != self.amsg) | DBE_VALUE * (status != self.stat)
        if message != self.amsg:
            self.namsg = ""
        before, self.sevr, self.stat, self.amsg = self.sevr, severity, status, message
        if severity != before:
            self.post("SEVR", DBE_VALUE)
        self.post("STAT", mask)
        self.post("AMSG", mask)
        if not self.ackt or severity >= self.acks:
            self.acks = severity
            self.post("ACKS", DBE_VALUE)
        return DBE_ALARM

    def stamp(self) -> None:
        if "tsel" in self.links:
            source = self.links["tsel"]
            if ".TIME" in self.fields.tsel:
                self.time = source.time
                return
            try:
                self.tse = int(cast(source.get(self.kind_of("TSE")), self.kind_of("TSE")))
            except Refused:
                self.alarm(LINK, INVALID, "field TSEL")
        if self.given_time is not None:
            self.time, self.given_time = self.given_time, None
        elif self.tse != -2:  # that is the device's own time
            self.time = time.time_ns()

    def store(self) -> None:
        """Let the table, and so clients, see the value and the alarm."""
        if self.is_in_table:
            self.table.store(self.row, self.val, self.time, self.sevr, self.stat, self.udf)

    def post(self, name: str, mask: int = CHANGE) -> None:
        if self.row in self.table.field_watchers:
            self.store()
            self.table.post_field(self.row, name, mask)

    def post_value(self, mask: int) -> None:
        """Also with no event, since what follows each processing must hear of it."""
        if self.is_in_table:
            sample = Sample(self.val, self.time, self.sevr, self.stat)
            self.table.store(self.row, *sample, self.udf)
            self.table.announce(self.row, mask, sample)

    def post_if_changed(self, key: str, old: str, mask: int = 0) -> None:
        """For a field whose last posted value is in another, as RVAL's is in ORAW."""
        if (value := getattr(self, key)) != getattr(self, old):
            setattr(self, old, value)
            self.post(key.upper(), mask | CHANGE)


def constant_as(value: str | list[str], kind: ValueType) -> PvValue:
    if kind.capacity and isinstance(value, str) and kind.element in ("int8", "uint8") and constant(value) is None:
        return kind.convert(value.encode()[: kind.capacity - 1] + b"\0")
    items = [value] if isinstance(value, str) else value
    return cast(np.array(items, object), kind._replace(labels=()))


def _dbf(marks: Sequence[object]) -> Dbf | None:
    return next((mark for mark in reversed(marks) if isinstance(mark, Dbf)), None)
