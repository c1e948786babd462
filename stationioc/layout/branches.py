"""The detector's tree: branches that nest and repeat, with records that are wired to devices."""

from collections import ChainMap, defaultdict
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from stationioc.errors import unknown
from stationioc.layout.claims import Claims
from stationioc.layout.layouts import warn_of_unused, with_layout
from stationioc.layout.macros import Given
from stationioc.layout.model import Model, fits
from stationioc.layout.section import Section
from stationioc.layout.tree import Branch

MAX_DEPTH = 12
SEVERITY = {
    "type": "mbbi",
    "desc": "The worst severity under it",
    "states": ["OK", *({"label": name, "severity": name} for name in ("MINOR", "MAJOR", "INVALID"))],
    "archive": False,
}


class BranchKeys(Model):
    description: Annotated[str, fits(1023)] = ""
    layout: str | None = None
    """A file with more of these keys."""
    macros: dict[str, str] = Field(default_factory=dict)
    """For the layout, and for every layout under it."""
    device: str | None = None
    """The device of all records under it that name none."""
    records: dict[str, Any] = Field(default_factory=dict)
    branches: dict[str, Any] = Field(default_factory=dict)
    sequences: dict[str, Any] = Field(default_factory=dict)
    machines: dict[str, Any] = Field(default_factory=dict)
    interlocks: dict[str, Any] = Field(default_factory=dict)


class Leaves(NamedTuple):
    path: str  # of their branch, with a colon at the end
    records: Section


class Tree:
    def __init__(self, claims: Claims, devices: list[str]) -> None:
        self.leaves: dict[str | None, list[Leaves]] = defaultdict(list)  # by device
        self.sections: list[tuple[str, Section]] = []  # of each branch, with its path
        self._claims = claims
        self._devices = devices

    def add(self, branches: Section, macros: Mapping[str, str], path: str = "", device: str | None = None) -> None:
        plan = self._claims.plan
        for name, written in self._claims.each(branches):
            if path.count(":") >= MAX_DEPTH or not name or ":" in name:
                written.fault(f"a branch's name has no colon, and branches nest up to {MAX_DEPTH} deep")
                return
            written.data = Branch() if written.data is None else written.data
            own = written.validate(BranchKeys)
            given = Given(own.macros if own else {})
            section = own and with_layout(written, own.layout, given, macros, plan.texts)
            if not own or not section or not (keys := section.validate(BranchKeys)):
                continue
            plan.branches[here := f"{path}{name}:"] = keys.description
            self._claims.derive(plan.file.prefix + here, {"severity": SEVERITY}, section)
            self.sections.append((here, section))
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
        by_device: dict[str | None, Branch] = defaultdict(Branch)
        for key, record in records.children():
            device = self._device(record, inherited if record.child("io").data is not None else None)
            data = record.without(["device"]).data if record.child("device").data is not None else record.data
            by_device[device].put(key, data, record.place)
            self._claims.expected += 1
        for device, own in by_device.items():
            self.leaves[device].append(Leaves(path, Section(own, records.place, records.keys, records.faults)))
