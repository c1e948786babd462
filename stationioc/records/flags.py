"""Each record's FLAGS: missing, disabled, pending, error."""

from collections import Counter
from typing import Protocol

from stationioc.epics import Severity, Status
from stationioc.layout.record import Record
from stationioc.layout.record_types import Fields
from stationioc.records.columns import Columns

_FAILED_READ = (Status.READ, Status.TIMEOUT)


class Flagged(Protocol):
    records: list[Record]
    fields: list[Fields]
    columns: Columns
    field_watchers: Counter[int]

    def post_field(self, row: int, field: str) -> None: ...


class Flags:
    def __init__(self, table: Flagged) -> None:
        self.connected: set[str] = set()  # devices
        self.halted = ""  # why no device takes puts
        self.held: dict[int, str] = {}  # by row: the interlock that alone may put to it
        self.disabled: dict[int, str] = {}  # by row: why that command cannot run now
        self._table = table
        self._pending: Counter[int] = Counter()
        self._failed: set[int] = set()
        self._shown: dict[int, str] = {}

    def refusal(self, row: int) -> str:
        halted = self.halted if self._table.records[row].device is not None and self._table.fields[row].output else ""
        return self.held.get(row) or self.disabled.get(row) or halted

    def begin(self, row: int) -> None:
        self._pending[row] += 1
        self.show(row)

    def end(self, row: int, failed: bool) -> None:
        self._pending[row] -= 1
        if not self._pending[row]:
            del self._pending[row]
        (self._failed.add if failed else self._failed.discard)(row)
        self.show(row)

    def text(self, row: int) -> str:
        record, fields, columns = self._table.records[row], self._table.fields[row], self._table.columns
        missing = record.device is not None and record.device not in self.connected
        unread = (
            not fields.output
            and columns.given_severity[row] == Severity.INVALID
            and columns.given_status[row] in _FAILED_READ
        )
        flags = (missing, fields.disp or self.refusal(row), row in self._pending, unread or row in self._failed)
        return "".join("01"[bool(flag)] for flag in flags)

    def note(self, row: int) -> None:
        """A monitor has just been given this row's."""
        self._shown[row] = self.text(row)

    def show(self, row: int) -> None:
        if row in self._table.field_watchers:
            before, self._shown[row] = self._shown.get(row), self.text(row)
            if before != self._shown[row]:
                self._table.post_field(row, "FLAGS")

    def show_all(self) -> None:
        for row in list(self._table.field_watchers):
            self.show(row)
