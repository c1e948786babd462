"""What the table asks of whatever processes a linked record, one at a time. It stores the results in the table."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from stationioc.layout.record_types import Fields
from stationioc.layout.values import PvValue, ValueType
from stationioc.records.rules import Alarm


class Field(NamedTuple):
    """One that clients can name after a dot."""

    kind: ValueType | None  # None: that of the record's value
    writable: bool = True
    processes: bool = False  # a put processes a Passive record
    is_property: bool = False  # a put is an event for DBE_PROPERTY
    in_range: bool = False  # it has the value's display and control limits, not those of its type


class Put(NamedTuple):
    name: str
    about: Field | None  # None for VAL
    value: PvValue
    wait: bool = True  # it is done only when all that it sets off is
    urgent: bool = False  # it is an interlock's
    process: bool | None = None  # whether it processes the record; None leaves that to the field and the scan


class Processor(Protocol):
    def configure(self, fields: Fields) -> None: ...

    def scan(self) -> None: ...

    def deliver(self, raw: object, time: int, alarm: Alarm) -> None:
        """A reading of its device."""

    def show(self, value: PvValue | None, time: int, alarm: Alarm) -> None:
        """A value that the hardware is known to have, or an alarm. No link is followed."""

    def about(self, name: str) -> Field | None:
        """None for a field that plain records have too."""

    def read(self, name: str) -> PvValue | None:
        """None for a field that is only a key of the record."""

    def put(self, put: Put) -> None:
        """Set a field, and process nothing. Raises `Refused`."""

    def take_put(self, put: Put, done: Callable[[str | None], None]) -> None:
        """Raises `Refused`, or calls `done`."""
