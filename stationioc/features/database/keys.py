"""One record of a database, as the keys that YAML has for it."""

import re

from stationioc.dbfiles.database import DbRecord
from stationioc.dbfiles.values import constant, number
from stationioc.epics import BASE_SCANS, IO_INTR, PASSIVE
from stationioc.errors import unknown
from stationioc.features.database.casts import whole
from stationioc.features.database.dbf import LONG
from stationioc.features.database.lacks import Lacks
from stationioc.features.database.model import SOFT
from stationioc.features.database.resolver import UNSERVED
from stationioc.features.database.types import NAMES, support_of
from stationioc.layout.values import INTEGER_RANGES
from stationioc.records.fields import plain_field
from stationioc.yamlfile.faults import Faults, Place
from stationioc.yamlfile.nodes import Entries, as_tree

_STAND_IN = "other"
_SOFT_RECORD = "it is served as a soft record"
_PERIOD = re.compile(r"([0-9]*\.?[0-9]+) (seconds?|minutes?|hours?|Hertz|Hz)")
_STANDARD = ("DESC", "EGU", "PREC", "HOPR", "LOPR", "FLNK", "PINI", "ASG", "SCAN")  # mean the same in any type


class RecordKeys:
    def __init__(self, record: DbRecord, lacks: Lacks, faults: Faults) -> None:
        self.keys = Entries()
        self._record = record
        self._lacks = lacks
        self._faults = faults
        is_known = NAMES.get(record.type.lower()) == record.type and record.type != _STAND_IN
        self._support = support_of(record.type.lower() if is_known else _STAND_IN)
        self._others = Entries()
        self.put("type", record.type if is_known else _STAND_IN, record.place)
        self.put("base", True, record.place)
        if not is_known:
            lacks.add(record.place, record.name, f"record type {record.type}", _SOFT_RECORD)
            self.put("stands_for", record.type, record.place)
        self.is_stream = is_known and record.text("DTYP").lower() == "stream" and not self._support.model.computed
        self._is_soft = not is_known or (not self.is_stream and self._has_soft_device())
        for name, (text, place) in record.fields.items():
            if not self.set(name, text, place):
                valid = (key.upper() for key in self._support.model.model_fields if self.has(key.upper()))
                faults.add(place, (record.name,), unknown(f"field of {record.type}", name, valid))
        if record.aliases:
            self.put("alias", list(record.aliases), next(iter(record.aliases.values())))

    def put(self, key: str, value: object, place: Place) -> None:
        self.keys.put(key, as_tree(value, place), place)

    def has(self, name: str) -> bool:
        support = self._support
        is_field = name in ("VAL", "SCAN") or name in support.abouts or plain_field(support.model, name)
        return bool(is_field) and name.lower() in support.model.model_fields

    def _has_soft_device(self) -> bool:
        device, about = self._record.text("DTYP") or SOFT, self._support.abouts.get("DTYP")
        if device.lower() in map(str.lower, about.kind.labels if about and about.kind else (SOFT,)):
            return True
        self._lacks.add(self._record.fields["DTYP"].place, self._record.name, f"device type {device}", _SOFT_RECORD)
        return False

    def set(self, name: str, text: str | list[str], place: Place) -> bool:
        """Returns False if the record has no such field."""
        if self._support.has_any_field and name not in _STANDARD and (name != "VAL" or constant(str(text)) is None):
            self._others.put(name, as_tree(str(text), place), place)
            self.keys.put("others", self._others, place)
        elif isinstance(text, list):
            self.put(name.lower(), text, place)
        elif name == "SSCN" and text.strip() not in ("", "65535"):
            self._lacks.add(place, self._record.name, "field SSCN", "it keeps its SCAN while it is simulated")
        elif name == "LINR" and self._is_table(text):
            self._lacks.add(place, self._record.name, "breakpoint table", "its raw value is not converted")
        elif name.lower() in self._support.directions and (
            link := re.match(r"""\s*\{\s*["']?(?!const\b|pva\b)(\w+)""", text)
        ):
            self._lacks.add(place, self._record.name, f"link type {link[1]}", f"{name} is left out")
        elif (name == "DTYP" and not self.has(name)) or (name in ("DTYP", "INP", "OUT") and not self._is_soft):
            pass
        elif name.lower() in self._support.directions and text.lstrip().startswith(("@", "#")):
            self._faults.warn(place, (self._record.name, name), "left out, as in base; only a device takes an address")
        elif not self.has(name):
            return name in UNSERVED or name == "NAME"
        elif (value := self._value(name, text, place)) is not None:
            self.put(name.lower(), value, place)
        return True

    def _is_table(self, text: str) -> bool:
        return self.has("LINR") and text.strip().upper() not in ("", "0", "1", "2", "NO CONVERSION", "SLOPE", "LINEAR")

    def _value(self, name: str, text: str, place: Place) -> object:
        """As our files write it; None for the default."""
        model = self._support.model
        if name == "SCAN":
            return self._scan(text.strip(), place)
        if name == "VAL":
            return self._first_value(text)
        about = self._support.abouts.get(name) or plain_field(model, name)
        annotation = model.model_fields[name.lower()].annotation
        if labels := about.kind.labels if about and about.kind else ():
            text = text.strip()
            text = labels[int(text)] if re.fullmatch("[0-9]{1,2}", text) and int(text) < len(labels) else text
            return "USHORT" if text == "ENUM" else text or None
        if annotation not in (int, float, bool):
            return None if name in ("CALC", "OCAL") and not text.strip() else text
        text = number(text, whole=annotation is not float)
        kind = (about and about.kind) or (None if self._record.type.startswith("int64") else LONG)
        given = _integer(text) if annotation is int else None
        if given is not None and kind and kind.element in INTEGER_RANGES and (wrapped := whole(given, kind)) != given:
            self._faults.warn(place, (self._record.name, name), f"{text} does not fit; as in base, it is {wrapped}")
            text = str(wrapped)
        least, most = {"NELM": (1, 2**32), "SIZV": (16, 32767)}.get(name, (0, 0))
        return min(max(int(text), least), most) if most and re.fullmatch("[0-9]{1,10}", text) else text

    def _first_value(self, text: str) -> object:
        fields = self._support.model.model_fields
        if "nelm" in fields or "nsam" in fields:
            return constant(text) or text or None
        if "mpst" in fields and "egu" not in fields:
            return text
        return number(text, whole="prec" not in fields)

    def _scan(self, text: str, place: Place) -> str | None:
        text = BASE_SCANS[int(text)] if re.fullmatch("[0-9]", text) else text or PASSIVE
        if text not in BASE_SCANS and (period := _PERIOD.fullmatch(text)):  # from a site's own menu
            amount, unit = float(period[1]), period[2]
            return f"{(amount and 1 / amount) if unit[0] == 'H' else amount * {'s': 1, 'm': 60, 'h': 3600}[unit[0]]:g}s"
        if text not in BASE_SCANS:
            self._faults.add(place, (self._record.name, "SCAN"), unknown("choice", text, BASE_SCANS))
            return None
        # A soft record has no interrupts, and base makes it Passive.
        return None if text in (PASSIVE, IO_INTR) or (text == "Event" and not self._record.text("EVNT")) else text


def _integer(text: str) -> int | None:
    return int(text, 0) if re.fullmatch(r"[-+]?(0|[1-9][0-9]{0,18}|0[xX][0-9a-fA-F]{1,16})", text) else None
