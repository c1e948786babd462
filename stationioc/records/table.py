"""The record table. One thread owns it; servers listen to it."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Protocol, cast

import numpy as np

from stationioc.epics import DBE_ALARM, DBE_LOG, DBE_VALUE
from stationioc.layout.record import Record
from stationioc.layout.record_types import Enumerated, Fields, Numeric, Posted, Stringin
from stationioc.layout.values import PvValue
from stationioc.records import rules
from stationioc.records.batch import Batch, Events, Sample
from stationioc.records.calc import Calcs
from stationioc.records.calibration import Calibrations
from stationioc.records.columns import Columns
from stationioc.records.flags import Flags
from stationioc.records.processor import Processor
from stationioc.records.rules import NO_ALARM, Alarm

FEWEST_FOR_COLUMNS = 16  # below this, numpy's cost for each call outweighs what it saves

VAL = "VAL"
# Stands in the row of a record that a reload has removed. A row is never used again, so a late batch is harmless.
REMOVED: Record = Record("", "", Stringin.model_construct(type="stringin"))


class Listener(Protocol):
    def post(self, row: int, field: str, mask: int, sample: Sample | None) -> None:
        """One field has an event. With no sample, read the field."""

    def post_many(self, events: Events) -> None:
        """The values of numeric records have events."""

    def post_properties(self, row: int) -> None:
        """A record's metadata has changed."""

    def withdraw(self, rows: set[int], names: set[str]) -> None:
        """These records and aliases are gone."""


class Stage(Protocol):
    """A step on the way of readings, between their calibration and their records."""

    def take(self, batch: Batch) -> Batch:
        """Returns those that go on. The records are all different."""

    def after(self, batch: Batch) -> None:
        """These have been processed."""


class Table:
    def __init__(self) -> None:
        self.processors: dict[int, Processor] = {}  # by row, for the linked records
        self.rows: dict[str, int] = {}  # by name or alias
        self.records: list[Record] = []
        self.fields: list[Fields] = []  # as they are now, which puts may have changed
        self.columns = Columns()
        self.calcs = Calcs(self.columns, self._process_round)
        self.calibrations = Calibrations()
        self.stages: list[Stage] = []
        self.flags = Flags(self)
        self.listeners: list[Listener] = []
        self.scans: tuple[str, ...] = ()
        self.field_watchers: Counter[int] = Counter()

    def has(self, row: int) -> bool:
        return self.records[row] is not REMOVED

    def update(self, records: Mapping[str, Record], aliases: Mapping[str, str]) -> list[int]:
        """Hold these records and no others, and return the new rows. A record keeps its row if it keeps its type.

        Call `build_calcs` next.
        """
        kept, gone = {}, set()
        for row, old in enumerate(self.records):
            if old.name in records and _same_type(old, records[old.name]):
                kept[old.name] = row
            elif old is not REMOVED:
                gone.add(row)
        first = len(self.records)
        added = [record for name, record in records.items() if name not in kept]
        rows = kept | {record.name: row for row, record in enumerate(added, first)}
        rows |= {alias: rows[name] for alias, name in aliases.items()}
        lost = {name for name, row in self.rows.items() if rows.get(name) != row}
        for listener in self.listeners if lost else ():
            listener.withdraw(gone, lost)
        for row in gone:
            self.records[row], self.fields[row], self.columns.objects.val[row] = REMOVED, REMOVED.fields, ""
        self.columns.configure(list(gone), REMOVED.fields)
        for name, row in kept.items():
            self.records[row] = records[name]
        for row in [row for row in self.processors if not self.records[row].fields.linked]:
            del self.processors[row]
            values = self.columns.values(self.records[row].fields)
            values.mlst[row] = values.alst[row] = values.lalm[row] = values.val[row]
        self._append(added)
        self.rows = rows
        self.calibrations.build(self.records, rows)
        return list(range(first, len(self.records)))

    def _append(self, records: list[Record]) -> None:
        alike = defaultdict(list)
        for row, record in enumerate(records, len(self.records)):
            alike[id(record.fields)].append(row)
        self.records += records
        self.fields += [record.fields for record in records]
        self.columns.grow(len(self.records))
        for rows in alike.values():
            fields = self.fields[rows[0]]
            self.columns.configure(rows, fields)
            values = self.columns.values(fields)
            initial = np.empty(1, values.val.dtype)
            initial[0] = fields.value_type.zero if fields.val is None else fields.val
            values.val[rows] = values.mlst[rows] = values.alst[rows] = values.lalm[rows] = initial
            if fields.type.startswith("int64"):
                self.columns.numbers.val[rows] = initial[0]

    def build_calcs(self) -> None:
        calcs = {row: record for row, record in enumerate(self.records) if is_plain_calc(record.fields)}
        self.calcs.build(calcs, self.rows, self.fields)

    def configure(self, row: int, fields: Fields) -> None:
        self.fields[row] = fields
        self.columns.configure(row, fields)
        if row in self.processors:
            self.processors[row].configure(fields)
        self.flags.show(row)

    def sample(self, row: int) -> Sample:
        columns = self.columns
        return Sample(self.value(row), columns.time.item(row), columns.severity.item(row), columns.status.item(row))

    def value(self, row: int) -> PvValue:
        fields = self.fields[row]
        values = self.columns.values(fields)
        if values is self.columns.numbers and fields.value_type.element != "float64":
            return int(values.val.item(row))
        value: PvValue = values.val.item(row)
        return value

    def state(self, row: int) -> int:
        return int(self.columns.numbers.val.item(row))

    def process(self, batch: Batch) -> None:
        for part in batch.rounds():
            part = self.calibrations.apply(part)
            for stage in self.stages:
                part = stage.take(part)
            if len(part.rows):
                self.process_values(part)
                for stage in self.stages:
                    stage.after(part)

    def process_values(self, batch: Batch) -> None:
        """Of records that are all different, after calibration and the stages."""
        self._process_round(batch)
        self.calcs.after(batch.rows[~self.columns.linked[batch.rows]] if self.processors else batch.rows)

    def write(self, row: int, value: PvValue | None, time: int, alarm: Alarm = NO_ALARM) -> None:
        """Process one record, with a value of its own type, or None to keep the one it has."""
        if processor := self.processors.get(row):
            self.note_alarm(row, alarm)
            processor.show(value, time, alarm)
        elif self.has(row):
            self._process_one(row, value, time, alarm)
            self.calcs.after_one(row)

    def given_alarm(self, row: int) -> Alarm:
        """The one that came with the last reading."""
        return self.columns.given_severity.item(row), self.columns.given_status.item(row)

    def note_alarm(self, row: int, alarm: Alarm) -> None:
        self.columns.given_severity[row], self.columns.given_status[row] = alarm

    def store(self, row: int, value: PvValue, time: int, severity: int, status: int, udf: int) -> None:
        """What a processor has made of its record."""
        is_number, numbers, times, severities, statuses, undefined = self.columns.views
        if not is_number[row]:
            self.columns.objects.val[row] = value
        if type(value) is float or type(value) is int:
            numbers[row] = value
        times[row], severities[row], statuses[row], undefined[row] = time, severity, status, udf

    def announce(self, row: int, mask: int, sample: Sample) -> None:
        """A processor has stored its record, and that is an event with this mask, or with 0 none."""
        if row in self.field_watchers:
            self.flags.show(row)
        for listener in self.listeners:
            listener.post(row, VAL, mask, sample)
        self.calcs.after_one(row)

    def process_again(self, rows: Iterable[int], time: int) -> None:
        """Process records with no new reading: calcs are evaluated, and the others' limits are applied anew."""
        calcs = []
        for row in rows:
            if row in self.processors:
                self.processors[row].scan()
            elif self.fields[row].type == "calc":
                calcs.append(row)
            else:
                self.write(row, None, time, self.given_alarm(row))
        if calcs:
            self.calcs.force(calcs, time)

    def post_field(self, row: int, field: str, mask: int = DBE_VALUE | DBE_LOG) -> None:
        if field == VAL or self.field_watchers[row]:
            for listener in self.listeners:
                listener.post(row, field, mask, None)

    def post_properties(self, row: int) -> None:
        for listener in self.listeners:
            listener.post_properties(row)

    def _process_round(self, batch: Batch) -> None:
        if len(batch.rows) >= FEWEST_FOR_COLUMNS:
            values, fit = self.columns.interpret(batch)
            if self.field_watchers:
                fit &= ~np.isin(batch.rows, list(self.field_watchers))
            if fit.any():
                numbers = batch._replace(values=values)
                events = self.columns.process(numbers if fit.all() else numbers.select(fit))
                for listener in self.listeners:
                    listener.post_many(events)
            batch = batch.select(np.flatnonzero(~fit))
        for row, raw, time, severity, status in zip(*(column.tolist() for column in batch), strict=True):
            if row in self.processors:
                self.note_alarm(row, (severity, status))
                self.processors[row].deliver(raw, time, (severity, status))
            elif self.has(row):
                value, alarm = rules.interpret(self.fields[row], raw, (severity, status))
                self._process_one(row, value, time, alarm)

    def _process_one(self, row: int, value: PvValue | None, time: int, alarm: Alarm) -> None:
        columns, fields = self.columns, self.fields[row]
        values = columns.values(fields)
        before = self.sample(row)
        columns.given_severity[row], columns.given_status[row] = alarm
        if value is None:
            value, udf = before.value, columns.udf.item(row)
        else:
            udf = isinstance(value, float) and value != value
        if udf:
            alarm = rules.worst(alarm, rules.UNDEFINED)

        if isinstance(value, str | np.ndarray):
            first_long_string = fields.type in ("lsi", "lso") and columns.udf[row] and not udf
            mask = rules.posting(cast(Posted, fields), None if first_long_string else before.value, value)
        else:
            mask, mdel, adel = 0, 0.0, 0.0
            if fields.state_fields and not udf:
                alarm, values.lalm[row] = rules.check_state(
                    cast(Enumerated, fields), int(value), alarm, values.lalm.item(row)
                )
            elif not fields.state_fields:
                numeric = cast(Numeric, fields)
                mdel, adel = numeric.mdel, numeric.adel
                if not udf:
                    alarm, values.lalm[row] = rules.check_limits(numeric, value, alarm, values.lalm.item(row))
            for posted, deadband, event in ((values.mlst, mdel, DBE_VALUE), (values.alst, adel, DBE_LOG)):
                if rules.distance(posted.item(row), value) > deadband:
                    posted[row] = value
                    mask |= event
            columns.numbers.val[row] = value
        if alarm != (before.severity, before.status):
            mask |= DBE_ALARM
        values.val[row], columns.time[row], columns.udf[row] = value, time, udf
        columns.severity[row], columns.status[row] = alarm

        sample = Sample(value, time, *alarm)
        if row in self.field_watchers:
            self._post_changed_fields(row, before, sample)
            if mask and fields.type in ("ai", "ao"):
                self.post_field(row, "RVAL", mask)
        for listener in self.listeners:
            listener.post(row, VAL, mask, sample)

    def _post_changed_fields(self, row: int, before: Sample, after: Sample) -> None:
        mask = 0
        if after.severity != before.severity:
            mask |= DBE_ALARM
            self.post_field(row, "SEVR", DBE_VALUE)
        if after.status != before.status:
            mask |= DBE_VALUE
        if mask:
            self.post_field(row, "STAT", mask)
            self.flags.show(row)
        if isinstance(after.value, np.ndarray) and len(after.value) != np.size(before.value):
            self.post_field(row, "NORD")
        if isinstance(after.value, str) and len(after.value.encode()) != len(str(before.value).encode()):
            self.post_field(row, "LEN")


def is_plain_calc(fields: Fields) -> bool:
    return fields.type == "calc" and not fields.linked


def _same_type(old: Record, new: Record) -> bool:
    """Whether a connected client would still be right about the record's type and size."""
    before, after = old.fields.value_type, new.fields.value_type
    same_size = before.element == "enum" or before.size == after.size
    return bool(old.fields.type == new.fields.type and before[:2] == after[:2] and same_size)
