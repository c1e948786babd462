"""What a record needs of the things around it."""

from collections.abc import Callable, Sequence
from typing import Protocol

from stationioc.features.database.completion import Completion
from stationioc.features.database.engine import Steps
from stationioc.layout.values import PvValue, ValueType
from stationioc.records.table import Table
from stationioc.serve.gate import Done


class Origin(Protocol):
    """The record that a link belongs to."""

    row: int
    nsev: int
    nsta: int
    namsg: str
    putf: int
    completions: Sequence[Completion]

    def inherit(self, word: str, severity: int, status: int, message: str) -> None: ...

    def fail(self, error: str) -> None: ...

    def notice(self, time: int | None) -> None: ...


class LinkEnd(Protocol):
    """The far end of a link. Where a method returns steps, the origin must yield them."""

    pulls: bool  # it says PP
    is_direct: bool  # it goes by no protocol, nor as if it did

    @property
    def kind(self) -> ValueType | None:
        """None while it is not connected."""

    @property
    def time(self) -> int: ...

    def get(self, kind: ValueType) -> PvValue:
        """Raises `Refused`."""

    def put(self, value: PvValue) -> Steps[None] | None:
        """Raises `Refused`."""

    def check(self) -> None:
        """After its steps. Raises `Refused` if they have failed."""

    def put_and_tell(self, value: PvValue, done: Done) -> None:
        """As a client's put with completion."""

    def process_and_tell(self, done: Done) -> None: ...

    def forward(self) -> Steps[None] | None: ...

    def close(self) -> None: ...


class Surroundings(Protocol):
    table: Table

    def set_field(self, row: int, name: str, value: PvValue) -> None:
        """One that is a key of the record, and no state of its processing. Raises `Refused`."""

    def read_device(self, row: int, polled: bool, done: Done) -> None: ...

    def write_device(self, row: int, value: PvValue, urgent: bool, done: Done) -> None:
        """Before `done` is called, the record is shown what the device took, or an alarm."""

    def soon(self, action: Callable[[], None]) -> None:
        """Once the records that are being processed are done, and before the next reading."""

    def post_event(self, name: str) -> None: ...
