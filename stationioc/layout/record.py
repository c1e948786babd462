"""A record in a plan."""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

from typing_extensions import TypeVar

from stationioc.epics import PASSIVE
from stationioc.layout.record_types import Fields

IoT = TypeVar("IoT", default=Any)  # a driver that names no types is not checked


class Input(NamedTuple):
    """A calc record's link to another record."""

    letter: str
    source: str
    severity: str  # NMS, MS, MSI or MSS, as in base
    triggers: bool


class Reference(NamedTuple):
    """That a record depends on a PV, or acts on it."""

    record: str
    role: str  # the field of a link, or a few words
    target: str


@dataclass(slots=True, eq=False)
class Record(Generic[IoT]):
    """A record, as a driver or a simulator sees it. The IOC makes these."""

    name: str
    """The whole name of its PV."""
    key: str
    """Its name in the file, without any prefix."""
    fields: Fields
    """Its fields as the file gives them, such as `fields.type` and `fields.egu`."""
    io: IoT = None  # type: ignore[assignment]
    """Its `io` from the file, as an instance of the driver's `Io`. It is None for one of the driver's `own_records`."""
    index: int = 0
    """Its position in the driver's `records`."""
    scan: str = PASSIVE
    """The name of the poller that reads it, or `Passive` or `I/O Intr`."""
    inputs: tuple[Input, ...] = ()
    """For a calc record, its links to the records that it reads."""
    device: str | None = None
    """The name of the device whose driver reads or writes it, or None for a soft record."""
    housekeeping: bool = False
    """Whether it is one of the records with which the IOC reports on itself, under `<prefix>ioc:`."""
    derived: bool = False
    """Whether the IOC has made it and keeps it up to date, as for an alert or a sequence."""
    branch: str = ""
    """The path of its branch in the detector's tree, with which its `key` starts. It is empty outside the tree."""

    @property
    def archived(self) -> bool:
        """Whether it goes into the IOC's journal, if there is one."""
        return bool(self.fields.archive and not self.housekeeping)

    @property
    def is_echo(self) -> bool:
        """Whether its alarm only repeats those of other records, as the severity of a device does."""
        return (self.housekeeping or self.derived) and (self.key.endswith("severity") or self.key == "status")

    @property
    def beside(self) -> str:
        """The prefix that it shares with the records that are written next to it in the file."""
        return self.name.removesuffix(self.key) + self.branch
