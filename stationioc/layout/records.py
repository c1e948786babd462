"""Reading the records that a file writes."""

import math
from typing import NamedTuple

from stationioc.epics import BASE_PERIODS, IO_INTR, PASSIVE
from stationioc.errors import unknown
from stationioc.layout.checks import check_fields
from stationioc.layout.configs import refuse_free_text
from stationioc.layout.draft import Draft
from stationioc.layout.driver import Driver
from stationioc.layout.files import MAX_POLLERS
from stationioc.layout.inputs import check_loops, resolve_inputs
from stationioc.layout.part import Part
from stationioc.layout.record import Record
from stationioc.layout.record_types import RECORD_TYPES, Fields
from stationioc.times import format_duration, parse_duration
from stationioc.yamlfile.model import Model
from stationioc.yamlfile.section import Section


class Unknown(Driver):
    """Stands for a driver that could not be found, so that its records are still checked."""


class _Valid(NamedTuple):
    fields: Fields
    io: Model | None
    scan: str


class RecordReader:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._plan = draft.plan
        self._parts = draft.plan.every(Part)
        self._calcs: dict[Record, Section] = {}
        draft.later.append(self._resolve)

    def _resolve(self) -> None:
        for calc, section in self._calcs.items():
            resolve_inputs(self._plan, calc, section)
        check_loops(self._calcs)

    def add(self, records: Section, prefix: str, driver: type[Driver] | None, branch: str = "") -> list[Record]:
        """Add them all to the plan, and return those that belong to the driver."""
        driven = []
        has_fields = driver is not None and driver._has_defaults()
        validated: dict[int, _Valid | None] = {}
        for key, section in records.children():
            if id(section.data) not in validated:
                validated[id(section.data)] = self._validate(section, driver)
            valid = validated[id(section.data)]
            name = key if (valid.fields.as_base if valid else section.child("base").data) else prefix + branch + key
            if not self._draft.claim(name, section, has_fields) or valid is None:
                self._plan.faulty.add(name)
                continue
            fields, io, scan = valid
            record = self._plan.records[name] = Record(name, branch + key, fields, io, scan=scan, branch=branch)
            for alias in fields.alias:
                if self._draft.claim(alias, section.child("alias")):
                    self._plan.aliases[alias] = name
            if fields.linked:
                self._draft.linked[name] = section
            elif fields.type == "calc":
                self._calcs[record] = section
            if io is not None:
                driven.append(record)
        return driven

    def _validate(self, section: Section, driver: type[Driver] | None) -> _Valid | None:
        kind = section.child("type").data
        if not isinstance(kind, str):
            section.fault(f"a record needs a type (with a space after the colon), one of {', '.join(RECORD_TYPES)}")
            return None
        if not (model := self._model(kind.lower(), section)):
            others = (name for part in self._parts for name in part.record_types())
            section.fault(unknown("record type", kind, dict.fromkeys([*RECORD_TYPES, *others])), "type")
            return None
        if (fields := section.validate(self._draft.model(model))) is None:
            return None
        check_fields(section, fields)
        if driver is Unknown:
            return _Valid(fields, None, self._scan(section, fields.scan or PASSIVE))
        for part in self._parts:
            part.check_record(section, fields, bool(driver), bool(driver) and not fields.is_soft)
        if driver is None or fields.is_soft:
            for key, value in (("io", fields.io), ("calibration", fields.curve)):
                if value is not None:
                    section.fault(f"only a record that a driver reads or writes has {key}", key)
            return _Valid(fields, None, self._scan(section, fields.scan or PASSIVE))
        scan = self._scan(
            section, fields.scan or (PASSIVE if fields.output or fields.as_base or fields.expression else driver.scan)
        )
        io = section.child("io").validate(driver.Io)
        if io and self._plan.sources.configs:
            refuse_free_text(section.child("io"), io)
        return None if io is None else _Valid(fields.changed(io=None), io, scan)

    def _model(self, kind: str, section: Section) -> type[Fields] | None:
        for part in self._parts:
            if (make := part.record_types().get(kind)) and (kind not in RECORD_TYPES or part.wants(section)):
                return make()
        return RECORD_TYPES.get(kind)

    def _scan(self, section: Section, scan: str) -> str:
        valid = [*self._plan.pollers, PASSIVE, IO_INTR, *BASE_PERIODS, *["Event"] * bool(section.child("evnt").data)]
        if scan in valid:
            return str(scan)
        if spelt := [choice for choice in valid if choice.lower() == scan.lower()]:
            return spelt[0]
        try:
            if scan[-1:].isalpha():
                return self._poller_for(parse_duration(scan), section)
        except ValueError:
            pass
        section.fault(unknown("poller", scan, [*valid, "a period such as 5s"]), "scan")
        return PASSIVE

    def _poller_for(self, period: float, section: Section) -> str:
        """One of base's that has this period, or else a new one that is named after it."""
        pollers, name = self._plan.pollers, format_duration(period)
        if found := next((key for key, value in BASE_PERIODS.items() if math.isclose(value, period)), None):
            return found
        name = f"{period * 1000:.0f}ms" if "." in name or "e" in name else name
        if not 0.001 <= period <= 366 * 86_400:
            section.fault("a period is from 1ms to 366d", "scan")
        elif name not in pollers and len(pollers) >= MAX_POLLERS:
            section.fault(f"this period would need another poller, and the limit is {MAX_POLLERS}", "scan")
        else:
            pollers.setdefault(name, period)
            return name
        return PASSIVE
