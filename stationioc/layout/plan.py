"""What a valid file asks for, with every name resolved."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from stationioc.epics import PASSIVE
from stationioc.layout.control import Control
from stationioc.layout.files import DeviceKeys, ServerFile
from stationioc.layout.links import LinkKeys


class Input(NamedTuple):
    """A calc record's link to another record."""

    letter: str
    source: str
    severity: str  # NMS, MS, MSI or MSS, as in base
    triggers: bool


@dataclass(slots=True, eq=False)
class Record:
    """A record, as its driver sees it."""

    name: str
    """The PV's name."""
    key: str
    """Its key in the file."""
    fields: Any
    """Its fields as the file gives them: `fields.type`, `fields.egu` and so on."""
    io: Any = None
    """Its `io`, as the driver's `Io` model. None for one of the driver's own records."""
    index: int = 0
    """Its position in the driver's `records`."""
    scan: str = PASSIVE
    inputs: tuple[Input, ...] = ()
    device: str | None = None
    housekeeping: bool = False
    derived: bool = False  # made and kept up to date by the IOC, for an alert, a sequence or the like
    branch: str = ""  # its path in the tree, with which its key starts

    @property
    def archived(self) -> bool:
        return bool(self.fields.archive and not self.housekeeping)

    @property
    def beside(self) -> str:
        """The prefix that it shares with the records written next to it."""
        return self.name.removesuffix(self.key) + self.branch


class Integration(NamedTuple):
    prefix: str  # of its device's records
    period: float
    interval: float
    records: tuple[str, ...]
    variances: tuple[tuple[str, str], ...]  # the PV, and that which it is of
    correlations: tuple[tuple[str, str, str], ...]


class Detector(NamedTuple):
    prefix: str
    entries: tuple[str, ...]  # the PVs of its vector
    interval: float | None  # of each reading, if it has no integration
    texts: dict[str, str]  # its installation, geometry, layout and version, as served


@dataclass(eq=False)
class DevicePlan:
    key: str
    prefix: str
    keys: DeviceKeys
    driver: Any  # a Driver, prepared and not yet opened
    records: list[Record]
    config: str
    integration: Integration | None = None
    detector: Detector | None = None


@dataclass(eq=False)
class Plan:
    path: Path
    file: ServerFile
    name: str
    macros: dict[str, str]
    configs: dict[str, str]  # by device: what clients have laid over the file
    texts: dict[Path, str]  # of each YAML file that was read
    drivers: dict[str, Any]  # beside those with entry points
    findings: dict[str, Any] = field(default_factory=dict)
    links: dict[str, LinkKeys] = field(default_factory=dict)
    soft_devices: dict[str, str] = field(default_factory=dict)  # those with no driver, and their prefixes
    branches: dict[str, str] = field(default_factory=dict)  # by path, each before those under it: its description
    tables: dict[str, list[str]] = field(default_factory=dict)  # the records of each of an IOC's groups
    control: Control = field(default_factory=Control)
    triggers: list[str] = field(default_factory=list)  # of a post-mortem
    groups: list[str] = field(default_factory=list)
    secrets: list[str] = field(default_factory=list)  # to be left out wherever the file is shown
    pollers: dict[str, float] = field(default_factory=dict)
    devices: dict[str, DevicePlan] = field(default_factory=dict)
    records: dict[str, Record] = field(default_factory=dict)  # all of them, by PV name
    aliases: dict[str, str] = field(default_factory=dict)
    faulty: set[str] = field(default_factory=set)  # the names of records that could not be made
    warnings: list[str] = field(default_factory=list)
    unused_macros: set[str] = field(default_factory=set)

    def find(self, name: str, beside: str = "") -> Record | None:
        """The record that a file means: under a nearer prefix, then under the IOC's, then by its whole name."""
        names = (prefix + name.removesuffix(".VAL") for prefix in (beside or self.file.prefix, self.file.prefix, ""))
        return next(filter(None, (self.records.get(self.aliases.get(full, full)) for full in names)), None)

    def own(self, key: str) -> str:
        """The name of a housekeeping PV."""
        return f"{self.file.prefix}ioc:{key}"
