"""A plan while it is being made: what its parts share, and giving each PV name to one record."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from stationioc.epics import MAX_NAME
from stationioc.layout.definitions import Definitions
from stationioc.layout.plan import Plan
from stationioc.layout.record import Record
from stationioc.layout.record_types import Fields, fields_of
from stationioc.yamlfile.faults import FaultyFile, Place
from stationioc.yamlfile.model import Extension, M, extended
from stationioc.yamlfile.nodes import MAX_RECORDS
from stationioc.yamlfile.section import Section

NOT_IN_NAMES = re.compile(r"""[^!-~]|[."'$]""")


class Leaves(NamedTuple):
    """Records that are written in a branch."""

    path: str  # of the branch, with a colon at the end
    records: Section


class Draft:
    def __init__(self, plan: Plan, top: Section, macros: Mapping[str, str], extensions: Sequence[Extension]) -> None:
        self.plan = plan
        self.top = top
        self.macros = macros
        self.levels = {"": top}  # each `Level` of the file, by the path of its records
        self.leaves: dict[str | None, list[Leaves]] = defaultdict(list)  # by device
        self.later: list[Callable[[], None]] = []  # what names records, and so is done once they all exist
        self.places: dict[str, Place] = {}
        self.linked: dict[str, Section] = {}  # where each linked record is written
        self.found_devices: set[str] = set()  # those that a driver has added, and no file
        self.expected = 0  # records that have been read, and will be claimed later
        self._extensions = tuple(extensions)
        self._fields: dict[str, Fields] = {}

    def model(self, model: type[M]) -> type[M]:
        """With the keys that parts add to it."""
        return extended(model, self._extensions)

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

    def claim(self, name: str, section: Section, may_be_field: bool = False) -> bool:
        _check_count(len(self.places) + 1, section)
        record = re.sub(r"\.(?!VAL$)\w+$", "", name, flags=re.ASCII) if may_be_field else name
        if name in self.places:
            other = self.places[name]
            section.fault(f"the name {name} is already taken at {other.file}:{other.line}")
        elif bad := NOT_IN_NAMES.search(record):
            section.fault(f"a PV's name cannot hold {bad[0]!r}")
        elif not 0 < len(record) <= MAX_NAME:
            section.fault(f"the name {record!r} has {len(record)} characters; Channel Access carries 1 to {MAX_NAME}")
        else:
            self.places[name] = section.place
            return True
        return False

    def derive(self, prefix: str, definitions: Definitions, section: Section) -> None:
        """Add records that the IOC itself keeps up to date. Clients can put only to the outputs among them."""
        for key, definition in definitions.items():
            if (fields := self._fields.get(repr(definition))) is None:
                fields = self._fields[repr(definition)] = fields_of(definition)
            if self.claim(prefix + key, section):
                self.plan.records[prefix + key] = Record(prefix + key, key, fields, derived=True)


def _origin(part: tuple[str, Section]) -> object:
    """What the repeats of a range have in common."""
    return part[1].place, re.sub("[0-9]+", "", part[0])


def _check_count(count: int, section: Section) -> None:
    if count > MAX_RECORDS:
        raise FaultyFile(f"{section.place.file}:{section.place.line}: more than {MAX_RECORDS:,} records")
