"""The detector's tree: branches that nest and repeat, with records that are wired to devices."""

from collections import ChainMap, defaultdict
from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from stationioc.errors import unknown
from stationioc.features.tree.groups import add_groups
from stationioc.layout.definitions import SEVERITY
from stationioc.layout.draft import Draft, Leaves
from stationioc.layout.files import IocFile, Level, Name
from stationioc.layout.layouts import warn_of_unused, with_layout
from stationioc.layout.part import Part
from stationioc.yamlfile.macros import Given
from stationioc.yamlfile.model import Model, OneOrMore, entries, fits
from stationioc.yamlfile.nodes import Entries
from stationioc.yamlfile.section import Section

MAX_DEPTH = 12


class BranchKeys(Level):
    description: Annotated[str, fits(1023)] = ""
    """What this part of the detector is."""
    layout: str | None = None
    """A file with more of the branch's keys."""
    macros: dict[str, str] = Field(default_factory=dict)
    """The values of the macros in that layout, and in every layout under it."""
    device: str | None = None
    """The device of all records under the branch that have an `io`. A record can name another with its own `device`."""
    branches: dict[str, object] = entries("BranchKeys")
    """The branches under this one, by name. They nest up to 12 deep."""


class TreeFile(Model):
    tree: dict[str, object] = entries("BranchKeys")
    """Branches that give records names which follow the detector and not the wiring."""
    groups: dict[Name, Annotated[tuple[str, ...], OneOrMore]] = Field(default_factory=dict)
    """Sets of records to serve together as `<prefix>group:<name>`. Each lists names, which may hold ranges or globs."""


class TreePart(Part[TreeFile]):
    keys = ((IocFile, TreeFile),)
    entries = (BranchKeys,)

    def prepare(self, draft: Draft) -> None:
        _BranchReader(draft).add(draft.top.child("tree"), draft.macros)

    def read(self, draft: Draft) -> None:
        self.groups = add_groups(draft, self.file.groups, draft.top.child("groups"))


class _BranchReader:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._keys = draft.model(BranchKeys)
        self._devices = [key for key, _ in draft.top.child("devices").children()]

    def add(self, branches: Section, macros: Mapping[str, str], path: str = "", device: str | None = None) -> None:
        plan = self._draft.plan
        for name, written in self._draft.each(branches):
            if path.count(":") >= MAX_DEPTH or not name or ":" in name:
                written.fault(f"a branch's name has no colon, and branches nest up to {MAX_DEPTH} deep")
                return
            written.data = Entries() if written.data is None else written.data
            own = written.validate(self._keys)
            given = Given(own.macros if own else {})
            section = own and with_layout(written, own.layout, given, macros, plan.sources)
            if not own or not section or not (keys := section.validate(self._keys)):
                continue
            plan.branches[here := f"{path}{name}:"] = keys.description
            self._draft.derive(plan.file.prefix + here, {"severity": SEVERITY}, section)
            self._draft.levels[here] = section
            wired = self._device(section, device)
            self._add_leaves(section.child("records"), here, wired)
            self.add(section.child("branches"), ChainMap(given, macros), here, wired)  # type: ignore[arg-type]
            warn_of_unused(written, given)

    def _device(self, section: Section, inherited: str | None) -> str | None:
        if (name := section.child("device").data) is not None and name not in self._devices:
            section.fault(unknown("device", name, self._devices), "device")
            return ""
        return name or inherited

    def _add_leaves(self, records: Section, path: str, inherited: str | None) -> None:
        """A record with neither `io` nor a device of its own is a soft one."""
        by_device: dict[str | None, Entries] = defaultdict(Entries)
        for key, record in records.children():
            device = self._device(record, inherited if record.child("io").data is not None else None)
            data = record.without(["device"]).data if record.child("device").data is not None else record.data
            by_device[device].put(key, data, record.place)
            self._draft.expected += 1
        for device, own in by_device.items():
            self._draft.leaves[device].append(Leaves(path, Section(own, records.place, records.keys, records.faults)))
