"""Making the table hold what a plan says, at start and at a reload, with the settings laid over it."""

import time
from collections.abc import Callable

from stationioc.epics import BASE_SCANS, PASSIVE, Severity, Status
from stationioc.errors import Refused
from stationioc.layout.plan import Plan
from stationioc.layout.record import Record
from stationioc.layout.record_types import (
    RECORD_TYPES,
    Fields,
)
from stationioc.records import rules
from stationioc.records.channel import describe
from stationioc.records.table import VAL, Table
from stationioc.station.meaning import as_meant, meaning
from stationioc.station.settings import Settings

UNCONFIRMED = (int(Severity.MINOR), int(Status.UDF))  # a saved value that the hardware is not known to have


def update_table(table: Table, plan: Plan, settings: Settings, attach: Callable[[], None]) -> None:
    """`attach` gives the linked records their processors, which know what fields they have."""
    table.scans = (*BASE_SCANS, *plan.pollers)
    settings.unrestored.clear()
    old_records, old_fields = list(table.records), list(table.fields)
    added = table.update(plan.records, plan.aliases)
    attach()
    for row in added:
        if table.records[row].name in settings.records:
            table.configure(row, _with_settings(table, row, settings))
    compared: dict[tuple[int, int], list[str]] = {}  # the records of a range share their fields
    changed = []
    for row, (old, fields) in enumerate(zip(old_records, old_fields, strict=True)):
        if not table.has(row):
            continue
        record = table.records[row]
        table.fields[row] = new = _with_settings(table, row, settings)
        if (keys := compared.get((id(fields), id(new)))) is None:
            keys = compared[id(fields), id(new)] = _differences(fields, new)
        if keys:
            _announce(table, row, fields, keys)
        if record.name in settings.records or (keys and fields.value_type.element == "enum"):
            _keep_meaning(table, row, old, settings)
        if old.scan != record.scan:
            table.post_field(row, "SCAN")
        if new.linked:
            continue  # processing it could move hardware
        if (keys and record.scan == PASSIVE and not table.columns.udf[row]) or old.inputs != record.inputs:
            changed.append(row)
    table.build_calcs()
    _initialise(table, [row for row in added if not table.fields[row].linked], settings)
    table.process_again(changed, time.time_ns())


def _keep_meaning(table: Table, row: int, old: Record, settings: Settings) -> None:
    """A reload may move the state that a record is in, or leave its value with no meaning."""
    record, columns, now = table.records[row], table.columns, time.time_ns()
    kind, setpoint = record.fields.value_type, settings.setpoint(record)
    meaningless = record.name in settings.unrestored
    if kind.element == "enum" and not meaningless and not columns.udf[row]:
        value = table.value(row)
        try:
            if (meant := as_meant(record.fields, VAL, {"value": value} | meaning(old.fields, VAL, value))) != value:
                table.write(row, kind.convert(meant), now, table.given_alarm(row))
        except Refused:
            meaningless = kind.size != old.fields.value_type.size  # or else its state has only been renamed
    if meaningless:
        table.write(row, kind.zero if kind.element == "enum" else None, now, rules.UNDEFINED)
        columns.udf[row] = True
    elif columns.udf[row] and setpoint is not None and setpoint is not record.fields.val:  # the edit has been undone
        _initialise(table, [row], settings)


def _with_settings(table: Table, row: int, settings: Settings) -> Fields:
    record = table.records[row]
    put = settings.fields(table, row) if record.name in settings.records else {}
    record.scan = str(put.pop("scan", record.scan))
    return record.fields.changed(**put) if put else record.fields


def _differences(old: Fields, new: Fields) -> list[str]:
    unseen = ("val", "normal", "io", "scan", "autosave", "archive", "alias")
    keys = (key for key in (type(new) if new.linked else RECORD_TYPES[new.type]).model_fields if key not in unseen)
    return [key for key in keys if repr(getattr(old, key, None)) != repr(getattr(new, key))]


def _announce(table: Table, row: int, old: Fields, keys: list[str]) -> None:
    table.configure(row, table.fields[row])
    if repr(describe(old, old.value_type)) != repr(describe(table.fields[row], table.fields[row].value_type)):
        table.post_properties(row)
    for key in keys:
        table.post_field(row, key.upper())


def _initialise(table: Table, rows: list[int], settings: Settings) -> None:
    now, undefined = time.time_ns(), table.columns.udf
    calcs = []
    for row in rows:
        record, fields = table.records[row], table.fields[row]
        value = settings.setpoint(record)
        if record.name in settings.unrestored:
            continue  # it stays undefined, and so in alarm
        if value is not None and value is not record.fields.val:
            table.write(row, rules.clamp(fields, value), now, UNCONFIRMED if record.io else rules.NO_ALARM)
        elif record.io is None and fields.pini and value is not None:
            table.write(row, rules.clamp(fields, value), now)
        elif record.io is None and value is not None:  # as in base: it has a value, and has not been processed
            undefined[row], table.columns.severity[row] = False, Severity.NO_ALARM
        elif fields.type == "calc" and fields.pini and record.scan == PASSIVE:
            calcs.append(row)
    # Those that no input has set off: calcs of constants, and new calcs of old records.
    ready = [row for row in calcs if not any(undefined[table.rows[link.source]] for link in table.records[row].inputs)]
    table.process_again([row for row in ready if undefined[row]], now)
