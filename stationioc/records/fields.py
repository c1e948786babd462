"""The fields that clients can name after a dot: their types, and what a put to each does."""

from collections.abc import Callable

import numpy as np

from stationioc.epics import ELEMENTS, MAX_LABEL, MAX_NAME, Severity, Status
from stationioc.expression import LETTERS
from stationioc.layout.record_types import POSTING, STATE_PREFIXES, Fields, Waveform
from stationioc.layout.values import PvValue, ValueType, to_number
from stationioc.records.processor import Field
from stationioc.records.table import Table

Reader = Callable[[Table, int], PvValue]


def _menu(*choices: str) -> ValueType:
    return ValueType("enum", size=len(choices), labels=choices)


def _text(size: int) -> ValueType:
    return ValueType("string", size=size)


def _last(name: str) -> Reader:
    return lambda table, row: getattr(table.columns.values(table.fields[row]), name).item(row)


def _raw(table: Table, row: int) -> PvValue:
    return table.calibrations.raw[row] if table.calibrations.has(row) else table.value(row)


def _length(table: Table, row: int) -> int:
    return 0 if table.columns.udf[row] else len(str(table.value(row)).encode()) + 1


_SEVERITY = _menu(*Severity.__members__)
_BYTE = ValueType("uint8")
_LIMIT = Field(None, processes=True, is_property=True)
_LABEL = Field(_text(MAX_LABEL), processes=True, is_property=True)

_COMMON = {
    "NAME": Field(_text(MAX_NAME), writable=False),
    "RTYP": Field(_text(39), writable=False),
    "SEVR": Field(_SEVERITY, writable=False),
    "STAT": Field(_menu(*Status.__members__), writable=False),
    "UDF": Field(_BYTE, writable=False),
    "FLAGS": Field(_text(39), writable=False),
    "PROC": Field(_BYTE),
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
_LAST = Field(None, writable=False, in_range=True)
_COUNT = Field(ValueType("uint32"), writable=False)
_DERIVED = {
    "MLST": ("mdel", _LAST),
    "ALST": ("adel", _LAST),
    "LALM": ("hyst", _LAST),
    "RVAL": ("calibration", Field(ValueType("float64"), writable=False)),
    "NORD": ("nelm", _COUNT),
    "LEN": ("sizv", _COUNT),
}
# For those that are not keys of the record.
_READERS: dict[str, Reader] = {
    "NAME": lambda table, row: table.records[row].name,
    "RTYP": lambda table, row: table.fields[row].rtyp,
    "SCAN": lambda table, row: table.records[row].scan,
    "SEVR": lambda table, row: table.columns.severity.item(row),
    "STAT": lambda table, row: table.columns.status.item(row),
    "UDF": lambda table, row: table.columns.udf.item(row),
    "FLAGS": lambda table, row: table.flags.text(row),
    "PROC": lambda table, row: 0,
    **{name: _last(name.lower()) for name in ("MLST", "ALST", "LALM")},
    "RVAL": _raw,
    "NORD": lambda table, row: np.size(table.value(row)),
    "LEN": _length,
}


def find_field(table: Table, row: int, name: str) -> Field | None:
    if name == "SCAN":
        return Field(_menu(*table.scans))
    own = table.processors[row].about(name) if row in table.processors else None
    return own or plain_field(type(table.fields[row]), name)


def plain_field(model: type[Fields], name: str) -> Field | None:
    """Any but SCAN that a record has, linked or not."""
    if name in _COMMON:
        return _COMMON[name]
    key, field = _DERIVED.get(name) or (name.lower(), _KEYED.get(name))
    if field is None or key not in model.model_fields:
        return None
    if not issubclass(model, Waveform):
        return field
    if name == "FTVL":  # a multi-bit record has one too: its fifteenth value
        return Field(_menu(*ELEMENTS, "ENUM"), writable=False)
    if name in ("MPST", "APST"):
        return field._replace(kind=_menu(*reversed(POSTING)))
    return field._replace(kind=field.kind or ValueType("float64"))


def read_field(table: Table, row: int, name: str, field: Field) -> PvValue:
    value = table.processors[row].read(name) if row in table.processors else None
    if value is not None:
        return value
    if name in _READERS:
        value = _READERS[name](table, row)
    elif len(name) != 1 or (value := table.calcs.variable(row, name)) is None:
        value = getattr(table.fields[row], name.lower())
    kind = field.kind or table.fields[row].value_type
    if kind.element == "string":
        return str(value or "")
    if kind.element == "enum" and isinstance(value, str):
        return kind.labels.index(value)
    return (float if kind.element == "float64" else int)(to_number(value))
