"""What clients have changed: setpoints, fields and device configurations. It outlasts a reload."""

import logging
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from stationioc.errors import Refused
from stationioc.layout.expression import compile_expression
from stationioc.layout.plan import Plan, Record
from stationioc.records.channel import Channel
from stationioc.records.table import VAL, Table

log = logging.getLogger(__name__)


def plain(value: Any) -> Any:
    """As JSON can hold it exactly."""
    if isinstance(value, np.ndarray):
        return [plain(item) for item in value.tolist()]
    return repr(value) if isinstance(value, float) and not math.isfinite(value) else value


class Settings:
    def __init__(self) -> None:
        # By record: its "type", and for each field the "value" that was put and what the "file" said at the time.
        self.records: dict[str, dict[str, Any]] = {}
        self.configs: dict[str, str] = {}
        self.findings: dict[str, Any] = {}
        self.changes = 0

    def remember(self, channel: Channel) -> None:
        table, row = channel.table, channel.row
        record = table.records[row]
        if record is None or record.housekeeping:
            return
        entries = {}
        if channel.field not in (VAL, "PROC"):
            key = channel.field.lower()
            value = record.scan if key == "scan" else getattr(table.fields[row], key)
            entries[channel.field] = {"value": plain(value), "file": plain(getattr(record.fields, key))}
        if _has_setpoint(record) and not (channel.about and table.columns.udf[row]):
            entries[VAL] = {"value": table.value(row)}
        if entries:
            # A new dictionary each time, as the thread that saves may be reading the old one.
            self.records[record.name] = {**self._of(record), "type": record.fields.type, **entries}
            self.changes += 1

    def configure(self, plan: Plan) -> None:
        self.configs, self.findings = dict(plan.configs), dict(plan.findings)
        self.changes += 1

    def _of(self, record: Record) -> dict[str, Any]:
        entry = self.records.get(record.name, {})
        return entry if entry.get("type") == record.fields.type else {}

    def setpoint(self, record: Record) -> Any:
        """The value last put, else the file's; None if there is neither."""
        if record.name in self.records and VAL in (entry := self._of(record)) and _has_setpoint(record):
            try:
                return record.fields.value_type.convert(entry[VAL]["value"])
            except Refused as error:
                log.warning("the saved value of %s is not restored: %s", record.name, error)
        return record.fields.val

    def fields(self, table: Table, row: int) -> dict[str, Any]:
        """The fields that were put and still stand. Where the file has changed one since, the file wins."""
        record, found = table.records[row], {}
        for name, entry in self._of(record).items():
            channel = Channel.find(table, f"{record.name}.{name}") if name not in ("type", VAL, "PROC") else None
            if not (channel and channel.about and channel.about.writable):
                continue
            try:
                if plain(getattr(record.fields, name.lower())) == entry.get("file"):
                    found[name.lower()] = field_value(channel, channel.kind.convert(entry["value"]))
                    continue
            except Refused as error:
                log.warning("the saved %s.%s is not restored: %s", record.name, name, error)
            self.records[record.name] = {key: value for key, value in self._of(record).items() if key != name}
            self.changes += 1
        return found

    def to_save(self, plan: Plan) -> Iterator[tuple[str, dict[str, Any]]]:
        """Settings of records that the file does not have now are kept, in case that is a mistake."""
        for name, entry in self.records.items():
            if (record := plan.records.get(name)) and (wanted := _autosave(record, plan)) is not True:
                entry = {key: value for key, value in entry.items() if key == "type" or key in (wanted or ())}
            if len(entry) > 1:
                yield name, entry


def field_value(channel: Channel, value: Any) -> Any:
    """A value of a field's own type, as the record's key holds it. Raises `Refused`."""
    if channel.field == "CALC":
        try:
            compile_expression(value)
        except ValueError as error:
            raise Refused(str(error)) from None
    return channel.kind.labels[value] if channel.kind.element == "enum" else value


def _autosave(record: Record, plan: Plan) -> Any:
    given = "autosave" in record.fields.model_fields_set and not record.derived
    return record.fields.autosave if given else getattr(plan.file, "autosave", True)


def _has_setpoint(record: Record) -> bool:
    fields = record.fields
    if record.device is not None:
        return bool(fields.output and record.io is not None and not fields.command)
    if getattr(fields, "command", False):
        return False
    asked = "autosave" in fields.model_fields_set and (fields.autosave is True or VAL in (fields.autosave or ()))
    return bool(fields.output or asked)
