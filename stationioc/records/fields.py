"""The fields that clients can name after a dot: their types, and what a put to each does."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stationioc.epics import ELEMENTS, MAX_LABEL, MAX_NAME, Severity, Status
from stationioc.expression import LETTERS
from stationioc.layout.record_types import POSTING, STATE_PREFIXES
from stationioc.layout.values import PvValue, ValueType, to_number
from stationioc.records.table import Table


def _menu(*choices: str) -> ValueType:
    return ValueType("enum", size=len(choices), labels=choices)


def _text(size: int) -> ValueType:
    return ValueType("string", size=size)


class Field(NamedTuple):
    kind: ValueType | None  # None: that of the record's value
    writable: bool = True
    processes: bool = False  # a put processes a Passive record
    is_property: bool = False  # a put is an event for DBE_PROPERTY
    in_range: bool = False  # it has the value's display and control limits, not those of its type
    read: Callable[[Table, int], PvValue] | None = None  # for one that is not a key of the record


def _state(read: Callable[[Table, int], PvValue], kind: ValueType | None) -> Field:
    return Field(kind, writable=False, read=read)


def _last(name: str) -> Field:
    field = _state(lambda table, row: getattr(table.columns.values(table.fields[row]), name).item(row), None)
    return field._replace(in_range=True)


def _raw(table: Table, row: int) -> PvValue:
    return table.calibrations.raw[row] if table.calibrations.has(row) else table.value(row)


def _length(table: Table, row: int) -> int:
    return 0 if table.columns.udf[row] else len(str(table.value(row)).encode()) + 1


_SEVERITY = _menu(*Severity.__members__)
_BYTE = ValueType("uint8")
_LIMIT = Field(None, processes=True, is_property=True)
_LABEL = Field(_text(MAX_LABEL), processes=True, is_property=True)

_COMMON = {
    "NAME": _state(lambda table, row: table.records[row].name, _text(MAX_NAME)),
    "RTYP": _state(lambda table, row: table.fields[row].type, _text(39)),
    "SEVR": _state(lambda table, row: table.columns.severity.item(row), _SEVERITY),
    "STAT": _state(lambda table, row: table.columns.status.item(row), _menu(*Status.__members__)),
    "UDF": _state(lambda table, row: table.columns.udf.item(row), _BYTE),
    "FLAGS": _state(lambda table, row: table.flags.text(row), _text(39)),
    "PROC": Field(_BYTE, read=lambda table, row: 0),
    "DESC": Field(_text(40)),
    "DISP": Field(_BYTE),
}
# Each of these belongs to the records that have the key it names.
_KEYED = {
    "EGU": Field(_text(15), is_property=True),
    "PREC": Field(ValueType("int16"), is_property=True),
    **dict.fromkeys(("HOPR", "LOPR"), Field(None, is_property=True)),
    **dict.fromkeys(("HIHI", "HIGH", "LOW", "LOLO"), _LIMIT._replace(in_range=True)),
    **dict.fromkeys(("DRVH", "DRVL"), _LIMIT),
    **dict.fromkeys(("HYST", "MDEL", "ADEL"), Field(None)),
    **dict.fromkeys(("HHSV", "HSV", "LSV", "LLSV"), Field(_SEVERITY, processes=True, is_property=True)),
    **dict.fromkeys(("ZSV", "OSV", "COSV"), Field(_SEVERITY, processes=True)),
    **dict.fromkeys(("ZNAM", "ONAM"), _LABEL),
    **{f"{prefix.upper()}ST": _LABEL for prefix in STATE_PREFIXES},
    **{f"{prefix.upper()}SV": Field(_SEVERITY, processes=True) for prefix in STATE_PREFIXES},
    **{f"{prefix.upper()}VL": Field(ValueType("uint32"), processes=True) for prefix in STATE_PREFIXES},
    **dict.fromkeys(("MPST", "APST"), Field(_menu(*POSTING))),
    "SIZV": Field(ValueType("uint16"), writable=False),
    "NELM": Field(ValueType("uint32"), writable=False),
    "CALC": Field(_text(159), processes=True),
    **dict.fromkeys(LETTERS, Field(ValueType("float64"), processes=True)),
    **{f"INP{letter}": Field(_text(200), writable=False) for letter in LETTERS},
}
_DERIVED = {
    "MLST": ("mdel", _last("mlst")),
    "ALST": ("adel", _last("alst")),
    "LALM": ("hyst", _last("lalm")),
    "RVAL": ("calibration", _state(_raw, ValueType("float64"))),
    "NORD": ("nelm", _state(lambda table, row: np.size(table.value(row)), ValueType("uint32"))),
    "LEN": ("sizv", _state(_length, ValueType("uint32"))),
}


def find_field(table: Table, row: int, name: str) -> Field | None:
    fields = table.fields[row]
    if name == "SCAN":
        return Field(_menu(*table.scans), read=lambda table, row: table.records[row].scan)
    if name in _COMMON:
        return _COMMON[name]
    key, field = _DERIVED.get(name) or (name.lower(), _KEYED.get(name))
    if field is None or key not in type(fields).model_fields:
        return None
    if fields.type == "waveform" and name == "FTVL":  # a multi-bit record has one too: its fifteenth value
        return Field(_menu(*ELEMENTS, "ENUM"), writable=False)
    if fields.type == "waveform" and field.kind is None:
        return field._replace(kind=ValueType("float64"))
    if fields.type == "waveform" and name in ("MPST", "APST"):
        return field._replace(kind=_menu(*reversed(POSTING)))
    return field


def read_field(table: Table, row: int, name: str, field: Field) -> PvValue:
    value: PvValue | None
    if field.read:
        value = field.read(table, row)
    elif len(name) != 1 or (value := table.calcs.variable(row, name)) is None:
        value = getattr(table.fields[row], name.lower())
    kind = field.kind or table.fields[row].value_type
    if kind.element == "string":
        return str(value or "")
    if kind.element == "enum" and isinstance(value, str):
        return kind.labels.index(value)
    return (float if kind.element == "float64" else int)(to_number(value))
