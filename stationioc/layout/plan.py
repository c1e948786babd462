"""What a valid file asks for, with every name resolved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

from stationioc.dbfiles.suffixes import is_epics_file
from stationioc.layout.code import PlainModule
from stationioc.layout.definitions import Definitions
from stationioc.layout.driver import Driver
from stationioc.layout.files import DeviceKeys, ServerFile
from stationioc.layout.findings import Findings
from stationioc.layout.links import LinkKeys
from stationioc.layout.record import Record

T = TypeVar("T")


class EpicsFlags(NamedTuple):
    """What a command says of the files of a C IOC, which have no keys of ours."""

    soft: bool = False  # what they have and we lack is left out, and no fault
    folders: Sequence[str] = ()  # of templates
    journal: bool = False
    is_epics: bool = False  # the file is one, whatever its name
    keeps_ports: bool = False  # `soft` leaves stream and asyn records as they are


@dataclass(frozen=True)
class Sources:
    """What a plan is made from."""

    path: Path
    parts: Mapping[str, Sequence[str]]  # by kind of file: the `Part`s that read it, as module:Class
    macros: dict[str, str]
    drivers: Mapping[str, type] = field(default_factory=dict)  # beside those with entry points
    texts: dict[Path, str] = field(default_factory=dict)  # of the files that were read; those are not read again
    configs: Mapping[str, str] = field(default_factory=dict)  # by device: what clients have laid over the file
    findings: Findings = field(default_factory=dict)
    flags: EpicsFlags = field(default_factory=EpicsFlags)
    kept: dict[str, str] = field(default_factory=dict)  # what the first load has chosen, which holds for reloads
    text: str | None = None  # what a program has given in place of the file
    modules: dict[Path, PlainModule] = field(default_factory=dict)  # each is run again only if its text has changed
    defaults: dict[str, tuple[object, Definitions]] = field(default_factory=dict)  # by device, with what they came from

    @property
    def is_epics(self) -> bool:
        return self.flags.is_epics or is_epics_file(self.path)


@dataclass(eq=False)
class DevicePlan:
    key: str
    prefix: str
    keys: DeviceKeys
    driver: Driver  # prepared, and not yet opened
    records: list[Record]
    config: str


@dataclass(eq=False)
class Plan:
    sources: Sources
    kind: str
    name: str
    file: ServerFile
    parts: Sequence[object]  # what its kind, and each feature, has made of the file
    links: dict[str, LinkKeys] = field(default_factory=dict)
    soft_devices: dict[str, str] = field(default_factory=dict)  # those with no driver, and their prefixes
    branches: dict[str, str] = field(default_factory=dict)  # by path, each before those under it: its description
    secrets: list[str] = field(default_factory=list)  # to be left out wherever the file is shown
    pollers: dict[str, float] = field(default_factory=dict)
    devices: dict[str, DevicePlan] = field(default_factory=dict)
    records: dict[str, Record] = field(default_factory=dict)  # all of them, by PV name
    aliases: dict[str, str] = field(default_factory=dict)
    faulty: set[str] = field(default_factory=set)  # the names of records that could not be made
    warnings: list[str] = field(default_factory=list)
    unused_macros: set[str] = field(default_factory=set)

    @property
    def path(self) -> Path:
        return self.sources.path

    def every(self, kind: type[T]) -> list[T]:
        return [part for part in self.parts if isinstance(part, kind)]

    def part(self, kind: type[T]) -> T:
        return self.every(kind)[0]

    def find(self, name: str, beside: str = "") -> Record | None:
        """The record that a file means: under a nearer prefix, then under the IOC's, then by its whole name."""
        names = (prefix + name.removesuffix(".VAL") for prefix in (beside or self.file.prefix, self.file.prefix, ""))
        return next(filter(None, (self.records.get(self.aliases.get(full, full)) for full in names)), None)

    def own(self, key: str) -> str:
        """The name of a housekeeping PV."""
        return f"{self.file.prefix}ioc:{key}"

    def paths_of(self, name: str) -> list[str]:
        """Of the branches that a PV is under, from the top."""
        parts = name.removeprefix(self.file.prefix).split(":")[:-1]
        return [path for n in range(len(parts)) if (path := ":".join(parts[: n + 1]) + ":") in self.branches]
