"""The fields of one record, as keys that mean what they meant in base."""

import re
from typing import Any

from pydantic import ValidationError

from stationioc.dbfiles.database import DbRecord
from stationioc.dbfiles.values import constant, is_zero, number
from stationioc.epics import BASE_PERIODS, BASE_SCANS, ELEMENTS, PASSIVE, Severity
from stationioc.expression import LETTERS
from stationioc.layout.record_types import LIMITS, POSTING, RECORD_TYPES

from .tags import carry_tags
from .translation import Translation

_NEAREST = {"calcout": "calc", "aai": "waveform", "aao": "waveform"}
_NOT_FIELDS = ("type", "alias", "autosave", "archive", "io", "states", "form")
_PINI = ("NO", "YES", "RUN", "RUNNING", "PAUSE", "PAUSED")
# The keys that shape a record, with base's defaults, which are not ours.
_SHAPES = {
    "waveform": {"ftvl": "STRING", "nelm": "1"},
    "lsi": {"sizv": "41"},
    "lso": {"sizv": "41"},
    "calc": {"calc": "0"},
}
# Fields that we lack do no harm at base's default: these values, and for any other field zero or a menu's first choice.
_IDLE_VALUES = {"ACKT": "YES", "ASLO": "1", "DISV": "1", "ESLO": "1", "SDLY": "-1", "UDF": "1", "UDFS": "INVALID"}
_IDLE_CHOICES = {
    *("NO", "NO_ALARM", "NO CONVERSION", "LOW", "Full", "supervisory"),
    *("Continue normally", "Every Time", "Use CALC", "Soft Channel"),
}
# The types that count as defined once processed, though nothing gave them a value.
_DEFINED_BY_PROCESSING = ("ai", "ao", "bi", "mbbi", "longin", "int64in", "stringin", "lsi", "waveform")


def scan_of(record: DbRecord) -> str:
    return _choice(record.text("SCAN"), BASE_SCANS)


def starts_processed(record: DbRecord) -> bool:
    return _choice(record.text("PINI"), _PINI) in ("YES", "RUN", "RUNNING")


def is_soft(record: DbRecord) -> bool:
    return record.text("DTYP") in ("", "Soft Channel")


def translate(record: DbRecord) -> Translation:
    draft = Translation(record)
    kind = _NEAREST.get(record.type, record.type)
    if kind not in RECORD_TYPES:
        draft.drop(f"there is no {record.type} record type")
        return draft
    if kind != record.type:
        draft.note("", f"this {record.type} becomes a {kind} record")
    known = {key: info for key, info in RECORD_TYPES[kind].model_fields.items() if key not in _NOT_FIELDS}
    keys = draft.keys = {"type": kind}
    for name, value in record.fields.items():
        key = name.lower()
        if key in ("val", "pini", "scan") or (draft.is_calc and name[:-1] == "INP" and name[-1] in LETTERS):
            continue
        if key in known:
            keys[key] = _value(key, value.text, known[key].annotation, kind)
        elif why := _lacking(record, name):
            draft.note(name, f"left out; {why}")
    keys.update({key: default for key, default in _SHAPES.get(kind, {}).items() if not keys.get(key)})
    _carry_scan(draft)
    carry_tags(draft, [key.upper() for key in known])
    _validate(draft)
    if draft.keys:
        _carry_limits(draft)
        _carry_value(draft)
    return draft


def _choice(text: str, menu: tuple[str, ...]) -> str:
    """A menu takes the number of a choice too."""
    return {str(index): choice for index, choice in enumerate(menu)}.get(text or "0", text)


def _value(key: str, text: str, annotation: Any, kind: str) -> str:
    if annotation is bool:
        return "false" if is_zero(text) else "true"
    if annotation in (int, float):
        text = number(text, whole=annotation is int)
        if key in ("nelm", "sizv") and re.fullmatch("[0-9]{1,10}", text):
            return str(max(int(text), 1) if key == "nelm" else min(max(int(text), 16), 32767))
        return text
    if key.endswith("sv"):
        return _choice(text, tuple(Severity.__members__))
    if key in ("mpst", "apst"):
        return _choice(text, POSTING[::-1] if kind == "waveform" else POSTING)
    return _choice(text, tuple(ELEMENTS)) if key == "ftvl" else text


def _lacking(record: DbRecord, name: str) -> str | None:
    """Why a field that we do not have matters, if it does."""
    text = record.text(name)
    if name in _IDLE_VALUES:
        if re.sub(r"\.0*$", "", text) == _IDLE_VALUES[name]:
            return None
    elif is_zero(text) or text in _IDLE_CHOICES or name == _constant_link(record):
        return None
    if name == "DTYP":
        return "the record is soft until a driver takes it"
    if name in ("INP", "OUT", "DOL"):
        return "a soft record has no link"
    return "only a calc's inputs set off other records" if name == "FLNK" else "there is no such field here"


def _constant_link(record: DbRecord) -> str | None:
    """The link that gives the record its first value."""
    names = ("DOL", "INP") if is_soft(record) else ("DOL",)
    return next((name for name in names if constant(record.text(name)) is not None), None)


def _carry_scan(draft: Translation) -> None:
    scan = scan_of(draft.source)
    if scan in BASE_PERIODS:
        draft.keys["scan"] = scan
    elif scan != PASSIVE:
        draft.note("SCAN", "left out; a soft record is Passive or has one of base's periods")
    if _choice(draft.source.text("PINI"), _PINI) not in _PINI[:4]:
        draft.note("PINI", "left out; a record is processed at start or not at all")


def _validate(draft: Translation, origin: str = "VAL") -> Any:
    """Take out each key that a file could not have, and give the fields that remain. `val` came from `origin`."""
    keys = draft.keys
    faults = {key: "a YAML file would take $( for a macro" for key, value in keys.items() if "$(" in str(value)}
    while True:
        for key, why in faults.items():
            if key in _SHAPES.get(keys["type"], ()) or key not in keys:
                return draft.drop(f"{key.upper()}: {why}")
            draft.note(origin if key == "val" else key.upper(), f"left out; {why}")
            for gone in (key, *_depending_on(key)):
                keys.pop(gone, None)
        try:
            return RECORD_TYPES[keys["type"]].model_validate(keys)
        except ValidationError as error:
            messages = [(detail["loc"], detail["msg"].removeprefix("Value error, ")) for detail in error.errors()]
        # A fault of several keys together starts with the name of one.
        faults = {str(loc[0]) if loc else re.split(r"\W", text)[0]: text for loc, text in messages}


def _depending_on(key: str) -> list[str]:
    """The keys that would mean something else without this one."""
    return {"drvl": ["drvh"], "drvh": ["drvl"]}.get(key) or [sv for limit, sv, _, _ in LIMITS if limit == key]


def _carry_limits(draft: Translation) -> None:
    keys = draft.keys
    for limit, severity, usual, _ in LIMITS:
        if limit in keys and keys.setdefault(severity, "NO_ALARM") == usual.name:
            del keys[severity]


def _carry_value(draft: Translation) -> None:
    record, keys = draft.source, draft.keys
    kind = RECORD_TYPES[keys["type"]].model_validate(keys).value_type
    origin = _constant_link(record) or "VAL"
    value = constant(record.text(origin)) if origin != "VAL" else None
    if isinstance(value, list) and kind.capacity is None:
        value = value[0] if value else None
    if value is None and "VAL" in record.fields:
        value = record.fields["VAL"].text
        value = value if kind.element == "string" else number(value, whole=kind.element != "float64")
    processed = starts_processed(record) or "scan" in keys
    unfed = is_soft(record) and not record.text("INP") and not record.text("DOL")
    if value is None and processed and unfed and record.type in _DEFINED_BY_PROCESSING:
        value = [] if kind.capacity else "" if kind.element == "string" else "0"
    if value is None:
        return
    if kind.capacity and value == record.text(origin):
        value = [value]  # a bare number, which an array of char would take for text
    if kind.element == "enum" and value in kind.labels and re.fullmatch("[0-9]{1,2}", value):
        # Base means the state of this number, and our files would mean the state of this label.
        value = next(value.zfill(width) for width in range(3, 21) if value.zfill(width) not in kind.labels)
    keys["val"] = value
    if _validate(draft, origin) and "val" in keys and not processed:
        keys["pini"] = "false"
