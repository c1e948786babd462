"""The record types, as models whose keys are EPICS field names."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, create_model, model_validator

from stationioc.epics import ELEMENTS, FORMS, MAX_LABEL, MAX_STATES, MAX_STRING, Severity, Status
from stationioc.errors import Refused
from stationioc.expression import LETTERS, compile_expression
from stationioc.layout.calibration import Calibration
from stationioc.layout.values import PvValue, ValueType
from stationioc.yamlfile.macros import expand_range
from stationioc.yamlfile.model import Integer, Model, OneOrMore, Period, bool_or, choices_schema, fits, one_of

MAX_ARRAY_BYTES = 256 * 2**20
STATE_PREFIXES = ("zr", "on", "tw", "th", "fr", "fv", "sx", "sv", "ei", "ni", "te", "el", "tv", "tt", "ft", "ff")
POSTING = ("On Change", "Always")

# In the order that base tests them: the limit, its severity's field, the usual severity, and the side that alarms.
LIMITS = (
    ("hihi", "hhsv", Severity.MAJOR, +1),
    ("lolo", "llsv", Severity.MAJOR, -1),
    ("high", "hsv", Severity.MINOR, +1),
    ("low", "lsv", Severity.MINOR, -1),
)


def _expression(text: str) -> str:
    compile_expression(text)
    return text


_SEVERITIES = tuple(Severity.__members__)
SeverityName = Annotated[str, one_of("severity", _SEVERITIES), choices_schema(_SEVERITIES)]
Posting = Annotated[str, one_of("choice", POSTING), choices_schema(POSTING)]
Calculation = Annotated[str, AfterValidator(_expression)]
Label = Annotated[str, fits(MAX_LABEL)]
Units = Annotated[str, fits(7)]
Precision = Annotated[Integer, Field(ge=0, le=17)]
Code = Annotated[Integer, Field(ge=0, lt=2**32)]
Long = Annotated[Integer, Field(ge=-(2**31), lt=2**31)]
Int64 = Annotated[Integer, Field(ge=-(2**63), lt=2**63)]
Written = Annotated[PvValue | None, PlainValidator(lambda value: value)]  # converted once the type is known
Link = Annotated[str, Field(min_length=1, max_length=200)]


class Sampling(Model):
    mode: Literal["monitor", "scan"] = "monitor"
    """With `monitor` the journal keeps every archive event, and with `scan` the latest one in each period."""
    period: Period = 1.0
    """The period for `mode: scan`."""


class Fields(Model):
    """What every record has."""

    output: ClassVar[bool] = False
    record_type: ClassVar[str] = ""  # as base spells it, for a linked one
    linked: ClassVar[bool] = False  # it is processed by a `Processor`, and not by the table
    # For each state, the fields that hold its label, severity and code.
    state_fields: ClassVar[tuple[tuple[str, str, str | None], ...]] = ()

    type: Annotated[str, AfterValidator(str.lower)]
    """The record's type, such as `ai` or `bo`."""
    desc: Annotated[str, fits(40)] = ""
    """A short description, which clients show."""
    val: Written = None
    """The value at start. A saved value takes its place."""
    normal: Written = None
    """The usual value, around which simulated values scatter."""
    pini: bool = True
    """Whether a record with no device is processed at start, if it has a value."""
    scan: str | None = None
    """The name of the poller that reads or processes the record; or `Passive`, `I/O Intr`, or a period of EPICS base
    such as `1 second`. By default a device's input is read as its driver chooses, usually by `slow`.
    """
    disp: bool = False
    """With `true`, puts to the record are refused."""
    alias: Annotated[tuple[str, ...], OneOrMore] = ()
    """Other names for the record. Each is a whole PV name, to which no prefix is added."""
    autosave: Annotated[bool | tuple[str, ...], bool_or(tuple[Annotated[str, AfterValidator(str.upper)], ...])] = True
    """What is kept across restarts. `true` keeps an output's value and any field that has been put, `false` keeps
    nothing, and a list names the only fields to keep.
    """
    archive: Annotated[bool | Sampling, bool_or(Sampling)] = True
    """Whether the record goes into the IOC's journal, or how it is sampled for it."""
    io: object = None
    """Where the driver finds the value. Each driver has its own keys for this."""

    @model_validator(mode="before")
    @classmethod
    def _in_lower_case(cls, data: object) -> object:
        if not isinstance(data, dict):
            return data
        lowered: dict[str, object] = {}
        for key, value in data.items():
            if key.lower() in lowered:
                raise ValueError(f"repeated key {key!r}; letter case does not tell fields apart")
            lowered[key.lower()] = value
        return lowered

    @model_validator(mode="after")
    def _settle(self) -> Self:
        self._complete()
        for key, kind in (("val", self.value_type), ("normal", self.value_type._replace(capacity=None))):
            try:
                if getattr(self, key) is not None:
                    self.__dict__[key] = kind.convert(getattr(self, key))
            except Refused as error:
                raise ValueError(f"{key}: {error}") from None
        return self

    def _complete(self) -> None:
        """Fill in the fields that follow from others, and check them together."""

    def _value_type(self) -> ValueType:
        raise NotImplementedError

    @cached_property
    def value_type(self) -> ValueType:
        return self._value_type()

    # What only some types have a field for.

    @property
    def rtyp(self) -> str:
        return self.type

    @property
    def as_base(self) -> bool:
        return bool(self.__dict__.get("base"))

    @property
    def is_soft(self) -> bool:
        """No driver reads or writes it, even where it is written under a device."""
        return self.type == "calc"

    @property
    def is_gated(self) -> bool:
        """Its scan processes it, and only that decides whether its device is asked."""
        return False

    @property
    def scan_order(self) -> tuple[int, str]:
        return 0, ""

    @property
    def units(self) -> str:
        return str(self.__dict__.get("egu", ""))

    @property
    def precision(self) -> int:
        return int(self.__dict__.get("prec", 0))

    @property
    def expression(self) -> str:
        return str(self.__dict__.get("calc", ""))

    @staticmethod
    def check_calc(text: str) -> None:
        """Raises ValueError, unless it is an expression in this type's language."""
        compile_expression(text)

    @property
    def is_command(self) -> bool:
        return bool(self.__dict__.get("command"))

    @property
    def is_enforced(self) -> bool:
        return bool(self.__dict__.get("enforce", True))

    @property
    def curve(self) -> Calibration | None:
        return self.__dict__.get("calibration")

    @cached_property
    def drive_limits(self) -> tuple[float, float]:
        return self.__dict__.get("drvl", 0), self.__dict__.get("drvh", 0)

    @cached_property
    def alarm_limits(self) -> tuple[tuple[float, int, int, int], ...]:
        """Each limit in use, with its side, severity and status."""
        return tuple(
            (getattr(self, limit), side, int(Severity[getattr(self, severity)]), int(Status[limit.upper()]))
            for limit, severity, _, side in LIMITS
            if self.__dict__.get(severity, "NO_ALARM") != "NO_ALARM" and self.is_enforced
        )

    @cached_property
    def severities(self) -> tuple[int, ...]:
        return tuple(int(Severity[getattr(self, severity)]) for _, severity, _ in self.state_fields)

    @cached_property
    def codes(self) -> tuple[int, ...]:
        """What the device calls each state; empty if that is its position."""
        codes = tuple(getattr(self, code) for _, _, code in self.state_fields if code)
        return codes[: self.value_type.size] if any(codes) else ()

    def changed(self, **fields: object) -> Self:
        """A copy with other fields, which are taken as valid."""
        copy = self.model_copy(update=fields)
        for cached in copy.__dict__.keys() - type(self).model_fields.keys():
            del copy.__dict__[cached]
        return copy


class Output(Fields):
    output: ClassVar[bool] = True

    restore: Literal["adopt", "push"] | None = None
    """Which value wins at start. `adopt` reads the hardware's, and `push` writes the saved one, or else `val`. By
    default it adopts if the driver can read the output, and otherwise writes nothing.
    """
    reconnect: Literal["adopt", "push"] | None = None
    """Which value wins when a lost device returns. By default it is the same as at start."""
    command: bool = False
    """With `true`, a put is an action and not a setting, so it is never saved, read back or sent again."""

    @model_validator(mode="after")
    def _commands_never_replay(self) -> Self:
        if self.command and (self.restore or self.reconnect):
            raise ValueError("a command is never restored; leave out restore and reconnect")
        return self


class Displayed(Fields):
    egu: Units = ""
    """The engineering units, such as `degC`."""
    hopr: float = 0
    """The top of the display range."""
    lopr: float = 0
    """The bottom of the display range."""
    form: Annotated[str, one_of("form", FORMS), choices_schema(FORMS)] = "Default"
    """How PVAccess clients should show the number."""


class Numeric(Displayed):
    element: ClassVar[str] = "float64"

    hihi: float = 0
    """The record is in alarm at or above this value, by default MAJOR. A limit that is left out does not apply."""
    high: float = 0
    """The record is in alarm at or above this value, by default MINOR."""
    low: float = 0
    """The record is in alarm at or below this value, by default MINOR."""
    lolo: float = 0
    """The record is in alarm at or below this value, by default MAJOR."""
    hhsv: SeverityName = "NO_ALARM"
    """The severity of the `hihi` alarm. It becomes MAJOR if you give only the limit."""
    hsv: SeverityName = "NO_ALARM"
    """The severity of the `high` alarm. It becomes MINOR if you give only the limit."""
    lsv: SeverityName = "NO_ALARM"
    """The severity of the `low` alarm. It becomes MINOR if you give only the limit."""
    llsv: SeverityName = "NO_ALARM"
    """The severity of the `lolo` alarm. It becomes MAJOR if you give only the limit."""
    hyst: float = 0
    """How far back inside a limit the value must come to leave its alarm."""
    mdel: float = 0
    """The deadband for monitors: they are told of a move by more than this. With -1 they get every reading."""
    adel: float = 0
    """The deadband for archivers: they are told of a move by more than this. With -1 they get every reading."""
    enforce: bool = True
    """With `false`, the alarm and drive limits are only shown to clients. Use it if the device applies them itself."""

    def _complete(self) -> None:
        for limit, severity, usual, _ in LIMITS:
            if limit in self.model_fields_set and severity not in self.model_fields_set:
                self.__dict__[severity] = usual.name
        low, high = self.drive_limits
        if low > high and not self.as_base:
            raise ValueError(f"drvl ({low:g}) is above drvh ({high:g}), so neither would hold; give both")

    def _value_type(self) -> ValueType:
        return ValueType(self.element)


class Ai(Numeric):
    prec: Precision = 0
    """The number of decimals that clients should show."""
    calibration: Calibration | None = None
    """For an `ai` or `ao` of a device, how the driver's raw number becomes the value."""


class Ao(Output, Ai):
    drvh: float = 0
    """The highest value that can be set. A put is clamped between `drvl` and `drvh`, if `drvh` is the greater."""
    drvl: float = 0
    """The lowest value that can be set."""


def _derived(name: str, base: type[Fields], /, **definitions: Any) -> type[Fields]:
    return create_model(name, __base__=base, **definitions)


def _whole(name: str, base: type[Numeric], number: object, *fields: str) -> type[Fields]:
    return _derived(name, base, **dict.fromkeys(fields, (number, 0)))


_NUMBERS = ("hopr", "lopr", "hihi", "high", "low", "lolo", "hyst", "mdel", "adel")


class Longin(_whole("_Long", Numeric, Long, *_NUMBERS)):  # type: ignore[misc]
    element: ClassVar[str] = "int32"


class Longout(Output, _whole("_Longout", Longin, Long, "drvh", "drvl")):  # type: ignore[misc]
    pass


class Int64in(_whole("_Int64", Numeric, Int64, *_NUMBERS)):  # type: ignore[misc]
    element: ClassVar[str] = "int64"


class Int64out(Output, _whole("_Int64out", Int64in, Int64, "drvh", "drvl")):  # type: ignore[misc]
    pass


class Calculated(Ai):
    calc: Calculation
    """An expression in the CALC language of EPICS, over the letters A to U. It is not needed with `sum`."""
    sum: Annotated[tuple[str, ...], OneOrMore] = ()
    """Up to 21 records to add, in place of `calc` and its inputs. A name may hold a range, such as `tube{1..6}`."""

    @model_validator(mode="before")
    @classmethod
    def _with_sum(cls, data: object) -> object:
        if not isinstance(data, dict) or not (given := data.get("sum")):
            return data
        entries = given if isinstance(given, list) else [given]
        names = [name for entry in entries for name, _ in expand_range(str(entry))]
        if len(names) > len(LETTERS) or any(key.lower().startswith(("calc", "inp")) for key in data):
            raise ValueError(f"a sum has up to {len(LETTERS)} records, and no calc or inputs beside it")
        inputs = {f"inp{letter.lower()}": name for letter, name in zip(LETTERS, names, strict=False)}
        return {**data, **inputs, "calc": "+".join(LETTERS[: len(names)])}


_INPUTS = {f"inp{letter}": (Link | None, None) for letter in LETTERS.lower()}
_CONSTANTS = dict.fromkeys(LETTERS.lower(), (float, 0))
Calc = _derived("Calc", Calculated, **_INPUTS, **_CONSTANTS)


class State(Model):
    label: Label
    """The name of the state, which clients show and put."""
    code: Code | None = None
    """For an `mbbi` or `mbbo`, the number that the device has for this state. By default it is its position, from 0."""
    severity: SeverityName = "NO_ALARM"
    """The alarm that the record has while it is in this state."""


def _state(value: object) -> object:
    return {"label": value} if isinstance(value, str) else value


class Enumerated(Fields):
    states: tuple[Annotated[State, BeforeValidator(_state, json_schema_input_type=State | str)], ...] = ()
    """The states in order. Each is a label, or a mapping that also gives its code or severity."""
    cosv: SeverityName = "NO_ALARM"
    """The severity of the alarm that a change of state raises."""

    def _complete(self) -> None:
        if len(self.states) > len(self.state_fields):
            raise ValueError(f"{len(self.states)} states; a {self.type} record has {len(self.state_fields)} at most")
        coded = any(state.code is not None for state in self.states)
        for index, (state, (label, severity, code)) in enumerate(zip(self.states, self.state_fields, strict=False)):
            given: dict[str, object] = {label: state.label, severity: state.severity}
            if coded and not code:
                raise ValueError(f"the states of a {self.type} record have no codes; use an mbbi or mbbo")
            if coded and code:
                given[code] = index if state.code is None else state.code
            self.__dict__.update({key: value for key, value in given.items() if key not in self.model_fields_set})

    def _value_type(self) -> ValueType:
        labels = [getattr(self, label) for label, _, _ in self.state_fields]
        while labels and not labels[-1]:
            labels.pop()
        if len(self.state_fields) == 2:
            return ValueType("enum", size=2, labels=tuple(labels) or ("", ""))
        return ValueType("enum", size=len(labels) or MAX_STATES, labels=tuple(labels))


class Bi(Enumerated):
    state_fields = (("znam", "zsv", None), ("onam", "osv", None))

    znam: Label = ""
    """The label of state 0, if you do not give `states`."""
    onam: Label = ""
    """The label of state 1, if you do not give `states`."""
    zsv: SeverityName = "NO_ALARM"
    """The alarm severity of state 0."""
    osv: SeverityName = "NO_ALARM"
    """The alarm severity of state 1."""


class Bo(Output, Bi):
    pass


class MultiBit(Enumerated):
    state_fields = tuple((f"{prefix}st", f"{prefix}sv", f"{prefix}vl") for prefix in STATE_PREFIXES)


_STATES = {
    prefix + suffix: definition
    for prefix in STATE_PREFIXES
    for suffix, definition in (("st", (Label, "")), ("sv", (SeverityName, "NO_ALARM")), ("vl", (Code, 0)))
}
Mbbi = _derived("Mbbi", MultiBit, **_STATES)


class Mbbo(Output, Mbbi):  # type: ignore[misc, valid-type]
    pass


class Posted(Fields):
    mpst: Posting = "On Change"
    """Whether monitors are told of every value, or only of one that has changed."""
    apst: Posting = "On Change"
    """Whether archivers are told of every value, or only of one that has changed."""


class Stringin(Posted):
    def _value_type(self) -> ValueType:
        return ValueType("string")


class Stringout(Output, Stringin):
    pass


class Lsi(Posted):
    sizv: Annotated[Integer, Field(ge=16, le=32767)] = 1024
    """The room for text, in bytes. One of them is for the closing NUL."""

    def _value_type(self) -> ValueType:
        return ValueType("string", size=self.sizv - 1)


class Lso(Output, Lsi):
    pass


class Waveform(Displayed, Posted):
    ftvl: Annotated[str, one_of("element type", ELEMENTS), choices_schema(ELEMENTS)] = "DOUBLE"
    """The type of the elements."""
    nelm: Annotated[Integer, Field(ge=1)]
    """The most elements that the array can hold."""
    prec: Precision = 0
    """The number of decimals that clients should show."""
    mpst: Posting = "Always"
    apst: Posting = "Always"

    def _complete(self) -> None:
        size = MAX_STRING + 1 if self.ftvl == "STRING" else np.dtype(ELEMENTS[self.ftvl]).itemsize
        if (size := size * (self._value_type().capacity or 1)) > MAX_ARRAY_BYTES:
            needed = math.ceil(size / 2**20)
            raise ValueError(f"nelm makes {needed} MiB; the limit for an array is {MAX_ARRAY_BYTES // 2**20} MiB")

    def _value_type(self) -> ValueType:
        return ValueType(ELEMENTS[self.ftvl], capacity=self.nelm)


class Aao(Output, Waveform):
    pass


RECORD_TYPES: dict[str, type[Fields]] = {
    model.__name__.lower(): model
    for model in (
        *(Ai, Ao, Bi, Bo, Mbbi, Mbbo, Longin, Longout, Int64in, Int64out),
        *(Stringin, Stringout, Lsi, Lso, Waveform, Aao, Calc),
    )
}


def fields_of(
    definition: Mapping[str, object], extend: Callable[[type[Fields]], type[Fields]] = lambda model: model
) -> Fields:
    return extend(RECORD_TYPES[str(definition["type"])]).model_validate(definition)
