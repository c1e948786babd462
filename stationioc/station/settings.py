"""What clients have changed: setpoints, fields and device configurations. It outlasts a reload."""

import logging
import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from stationioc.errors import Refused
from stationioc.layout.findings import Findings
from stationioc.layout.plan import Plan
from stationioc.layout.record import Record
from stationioc.layout.values import PvValue
from stationioc.records.channel import Channel
from stationioc.records.table import VAL, Table
from stationioc.station.meaning import as_meant, meaning

log = logging.getLogger(__name__)


_MOMENTARY = ("PROC", "UDF", "ACKS", "RES", "ABORT")  # a put to one is an action, and no setting

Saved = dict[str, Any]  # a record's entry in the file of settings, or one field's in that


def plain(value: object) -> object:
    """As JSON can hold it exactly."""
    if isinstance(value, np.ndarray):
        return [plain(item) for item in value.tolist()]
    return repr(value) if isinstance(value, float) and not math.isfinite(value) else value


class Settings:
    def __init__(self) -> None:
        # By record: its "type", and for each field the "value" that was put, what the "file" said, and what it meant.
        self.records: dict[str, Saved] = {}
        self.unrestored: dict[str, str] = {}  # by PV: why its saved value can no longer mean the same
        self.configs: dict[str, str] = {}
        self.findings: Findings = {}
        self.changes = 0

    def remember(self, channel: Channel) -> None:
        table, row = channel.table, channel.row
        record = table.records[row]
        if channel.is_removed or record.housekeeping:
            return
        entries: dict[str, Saved] = {}
        if (
            channel.field not in (VAL, *_MOMENTARY)
            and (key := channel.field.lower()) in type(record.fields).model_fields
        ):
            value = record.scan if key == "scan" else getattr(table.fields[row], key)
            if row in table.processors and (now := table.processors[row].read(channel.field)) is not None:
                value = channel.kind.label(now)
            entries[channel.field] = {"value": plain(value), "file": plain(getattr(record.fields, key))}
        if _has_setpoint(record) and not (channel.about and table.columns.udf[row]):
            entries[VAL] = {"value": table.value(row)}
        if entries:
            self._keep(record, entries)

    def _keep(self, record: Record, entries: dict[str, Saved]) -> None:
        before = self._of(record)
        noted = {name: entry | meaning(record.fields, name, entry["value"]) for name, entry in entries.items()}
        # A new dictionary each time, as the thread that saves may be reading the old one.
        self.records[record.name] = {**before, "type": record.fields.type, **noted}
        for name in entries if before else (*entries, VAL):
            self.unrestored.pop(_pv(record, name), None)
        self.changes += 1

    def configure(self, plan: Plan) -> None:
        self.configs, self.findings = dict(plan.sources.configs), dict(plan.sources.findings)
        self.changes += 1

    def _of(self, record: Record) -> Saved:
        entry = self.records.get(record.name, {})
        return entry if entry.get("type") == record.fields.type else {}

    def setpoint(self, record: Record) -> PvValue | None:
        """The value last put, else the file's. None if there is neither, or the one put can no longer mean the same."""
        entry = self.records.get(record.name, {})
        if VAL not in entry or not _has_setpoint(record):
            return record.fields.val
        try:
            if entry.get("type") != record.fields.type:
                raise Refused(f"the type has changed from {entry.get('type')} to {record.fields.type}")
            value = record.fields.value_type.convert(as_meant(record.fields, VAL, entry[VAL]))
        except Refused as error:
            self._refuse(record, VAL, error)
            return None
        self._restored(record, VAL, {"value": value})
        return value

    def fields(self, table: Table, row: int) -> dict[str, PvValue]:
        """The fields that were put and still stand. Where the file has changed one since, the file wins."""
        record, found = table.records[row], {}
        for name, entry in self._of(record).items():
            channel = Channel.find(table, f"{record.name}.{name}") if name not in ("type", VAL, "PROC") else None
            if not (channel and channel.about and channel.about.writable):
                continue
            if plain(getattr(record.fields, name.lower())) != entry.get("file"):
                self.records[record.name] = {key: value for key, value in self._of(record).items() if key != name}
                self.changes += 1
                continue
            try:
                found[name.lower()] = field_value(channel, channel.kind.convert(as_meant(record.fields, name, entry)))
            except Refused as error:
                self._refuse(record, name, error)
            else:
                self._restored(record, name, {key: entry[key] for key in ("value", "file")})
        return found

    def _restored(self, record: Record, name: str, entry: Saved) -> None:
        """What it means is noted afresh, for a file may have been saved without that."""
        noted, saved = meaning(record.fields, name, entry["value"]), self.records[record.name][name]
        if any(saved.get(key) != value for key, value in noted.items()):
            self._keep(record, {name: entry})

    def _refuse(self, record: Record, name: str, error: Refused) -> None:
        if (pv := _pv(record, name)) not in self.unrestored:
            log.error("the saved value of %s is not restored: %s", pv, error)
        self.unrestored[pv] = str(error)

    @property
    def trouble(self) -> str:
        shown = "; ".join(f"{pv}: {why}" for pv, why in islice(self.unrestored.items(), 10))
        return shown and f"saved values are not restored, and need a put ({len(self.unrestored)}): {shown}"

    def to_save(self, plan: Plan) -> Iterator[tuple[str, Saved]]:
        """Settings of records that the file does not have now are kept, in case that is a mistake."""
        for name, entry in self.records.items():
            if (record := plan.records.get(name)) and (wanted := _autosave(record, plan)) is not True:
                entry = {key: value for key, value in entry.items() if key == "type" or key in (wanted or ())}
            if len(entry) > 1:
                yield name, entry


def _pv(record: Record, field: str) -> str:
    return record.name if field == VAL else f"{record.name}.{field}"


def field_value(channel: Channel, value: PvValue) -> PvValue:
    """A value of a field's own type, as the record's key holds it. Raises `Refused`."""
    if channel.field == "CALC":
        try:
            type(channel.table.fields[channel.row]).check_calc(str(value))
        except ValueError as error:
            raise Refused(str(error)) from None
    return channel.kind.labels[int(value)] if channel.kind.element == "enum" else value


def _autosave(record: Record, plan: Plan) -> bool | tuple[str, ...]:
    given = "autosave" in record.fields.model_fields_set and not record.derived
    return record.fields.autosave if given else getattr(plan.file, "autosave", True)


def _has_setpoint(record: Record) -> bool:
    fields = record.fields
    if record.device is not None:
        return bool(fields.output and record.io is not None and not fields.is_command)
    if fields.is_command:
        return False
    asked = "autosave" in fields.model_fields_set and (fields.autosave is True or VAL in (fields.autosave or ()))
    return bool(fields.output or asked)
