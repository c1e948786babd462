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
    """A record, as its driver sees it."""

    name: str
    """The PV's name."""
    key: str
    """Its key in the file."""
    fields: Fields
    """Its fields as the file gives them: `fields.type`, `fields.egu` and so on."""
    io: IoT = None  # type: ignore[assignment]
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
    def is_echo(self) -> bool:
        """Whether its alarm only repeats those of other records."""
        return (self.housekeeping or self.derived) and (self.key.endswith("severity") or self.key == "status")

    @property
    def beside(self) -> str:
        """The prefix that it shares with the records written next to it."""
        return self.name.removesuffix(self.key) + self.branch
