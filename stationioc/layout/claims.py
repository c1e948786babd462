"""Giving each PV name to one record, and making the records that a file implies."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from stationioc.epics import MAX_NAME
from stationioc.layout.plan import Plan, Record
from stationioc.layout.records import RECORD_TYPES, Fields
from stationioc.layout.section import Section
from stationioc.layout.tree import MAX_RECORDS, FaultyFile, Place

NOT_IN_NAMES = re.compile(r"""[^!-~]|[."'$]""")


class Claims:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.places: dict[str, Place] = {}
        self.expected = 0  # records that have been read, and will be claimed later
        self._fields: dict[str, Fields] = {}

    def each(self, parts: Section) -> Iterator[tuple[str, Section]]:
        """Devices or branches. The first of a range shows how many records the rest will make, with their layouts."""
        sections = list(parts.children())
        alike = Counter(map(_origin, sections))
        for key, section in sections:
            before = len(self.places) + self.expected
            yield key, section
            rest = alike.pop(_origin((key, section)), 1) - 1
            after = len(self.places) + self.expected
            _check_count(max(len(self.places), self.expected) + rest * (after - before), section)

    def claim(self, name: str, section: Section) -> bool:
        _check_count(len(self.places) + 1, section)
        if name in self.places:
            other = self.places[name]
            section.fault(f"the name {name} is already taken at {other.file}:{other.line}")
        elif bad := NOT_IN_NAMES.search(name):
            section.fault(f"a PV's name cannot hold {bad[0]!r}")
        elif not 0 < len(name) <= MAX_NAME:
            section.fault(f"the name {name!r} has {len(name)} characters; Channel Access carries 1 to {MAX_NAME}")
        else:
            self.places[name] = section.place
            return True
        return False

    def derive(self, prefix: str, definitions: dict[str, dict[str, Any]], section: Section) -> None:
        """Add records that the IOC itself keeps up to date. Clients can put only to the outputs among them."""
        for key, definition in definitions.items():
            if (fields := self._fields.get(repr(definition))) is None:
                fields = self._fields[repr(definition)] = RECORD_TYPES[definition["type"]].model_validate(definition)
            if self.claim(prefix + key, section):
                self.plan.records[prefix + key] = Record(prefix + key, key, fields, derived=True)


def _origin(part: tuple[str, Section]) -> object:
    """What the repeats of a range have in common."""
    return part[1].place, re.sub("[0-9]+", "", part[0])


def _check_count(count: int, section: Section) -> None:
    if count > MAX_RECORDS:
        raise FaultyFile(f"{section.place.file}:{section.place.line}: more than {MAX_RECORDS:,} records")


def button(desc: str) -> dict[str, Any]:
    return {"type": "bo", "desc": desc, "val": 0, "command": True}


def text(desc: str, size: int = 1024) -> dict[str, Any]:
    return {"type": "lsi", "desc": desc, "sizv": size, "val": ""}
