"""A channel: the view of one field of one record that a server gives its client."""

import math
import re
from typing import NamedTuple

import numpy as np

from stationioc.layout.record_types import LIMITS, Displayed, Fields
from stationioc.layout.values import INTEGER_RANGES, ValueType
from stationioc.records.batch import Sample
from stationioc.records.fields import find_field, read_field
from stationioc.records.filters import Filter, parse_filters
from stationioc.records.processor import Field
from stationioc.records.table import VAL, Table

_FILTERS_START = re.compile(r"[\[{]")


class Metadata(NamedTuple):
    description: str
    units: str = ""
    precision: int = 0
    form: str = "Default"
    display: tuple[float, float] = (0, 0)
    control: tuple[float, float] = (0, 0)
    alarm: tuple[float, float] = (math.nan, math.nan)  # LOLO and HIHI
    warning: tuple[float, float] = (math.nan, math.nan)  # LOW and HIGH
    labels: tuple[str, ...] = ()


class Channel:
    __slots__ = ("about", "field", "long", "name", "row", "table")

    def __init__(self, table: Table, name: str, row: int, field: str, about: Field | None, long: bool) -> None:
        self.table = table
        self.name = name  # of the record, or the alias that the client used
        self.row = row
        self.field = field
        self.about = about  # None for VAL
        self.long = long  # the client asked for a string as an array of characters

    @classmethod
    def find(cls, table: Table, pv: str) -> "Channel | None":
        name, _, field = pv.partition(".")
        if field and (start := _FILTERS_START.search(field)):
            return _filtered(cls.find(table, f"{name}.{field[: start.start()]}"), field[start.start() :])
        long = field.endswith("$")
        field = field.removesuffix("$") or VAL
        row = table.rows.get(name)
        # A driver may serve a field as a record of its own.
        if field != VAL and (own := f"{name if row is None else table.records[row].name}.{field}") in table.rows:
            name, row, field = own, table.rows[own], VAL
        if row is None or not table.has(row):
            return None
        about = None
        if field != VAL and not (about := find_field(table, row, field)):
            return None
        channel = cls(table, name, row, field, about, long)
        if long and (channel.kind.element != "string" or channel.kind.capacity):
            return None
        return channel

    @property
    def unfiltered(self) -> "Channel":
        """A put takes no notice of filters."""
        return self

    def event(self, sample: Sample | None, mask: int | None) -> Sample | None:
        """What a monitor is sent, if anything. With no sample it reads one; with no mask it holds nothing back."""
        return sample or self.read()

    @property
    def is_removed(self) -> bool:
        return not self.table.has(self.row)

    @property
    def kind(self) -> ValueType:
        if self.field == "SCAN":
            self.about = find_field(self.table, self.row, self.field)  # a reload may have changed the menu
        return (self.about and self.about.kind) or self.table.fields[self.row].value_type

    def read(self) -> Sample:
        sample = self.table.sample(self.row)
        if self.about:
            about = self.about._replace(kind=self.kind)
            return sample._replace(value=read_field(self.table, self.row, self.field, about))
        return sample

    def watch(self, change: int) -> None:
        """Count a monitor in or out, for the table posts other fields than VAL only where they have one."""
        if self.about:
            watchers = self.table.field_watchers
            if not watchers[self.row] and not self.is_removed:
                self.table.flags.note(self.row)
            watchers[self.row] += change
            if not watchers[self.row]:
                del watchers[self.row]

    def metadata(self) -> Metadata:
        return describe(self.table.fields[self.row], self.kind, self.about)


class FilteredChannel(Channel):
    __slots__ = ("_filters", "_source")

    def __init__(self, source: Channel, filters: list[Filter]) -> None:
        super().__init__(source.table, source.name, source.row, source.field, source.about, False)
        self._source, self._filters = source, filters

    @property
    def unfiltered(self) -> Channel:
        return self._source

    @property
    def kind(self) -> ValueType:
        kind = self._source.kind
        kind = ValueType("uint8", kind.size + 1) if self._source.long else kind
        for each in self._filters:
            kind = each.kind(kind)
        return kind

    def event(self, sample: Sample | None, mask: int | None) -> Sample | None:
        sample = sample or self._source.read()
        return None if mask and not all(each.admits(sample, mask) for each in self._filters) else self._shown(sample)

    def read(self) -> Sample:
        return self._shown(self._source.read())

    def _shown(self, sample: Sample) -> Sample:
        if self._source.long:
            text = str(sample.value).encode().ljust(self._source.kind.size + 1, b"\0")
            sample = sample._replace(value=np.frombuffer(text, np.uint8))
        for each in self._filters:
            sample = each.apply(sample)
        if self._source.long and isinstance(part := sample.value, np.ndarray) and part.dtype == np.uint8 and len(part):
            sample = sample._replace(value=np.append(part[:-1], np.uint8(0)))  # as in base, text ends in a NUL
        return sample


def _filtered(source: Channel | None, text: str) -> Channel | None:
    try:
        filters = parse_filters(text)
    except ValueError:
        return None
    return FilteredChannel(source, filters) if source and filters else source


def describe(fields: Fields, kind: ValueType, about: Field | None = None) -> Metadata:
    if kind.element in ("enum", "string"):
        return Metadata(fields.desc, labels=kind.labels, control=(0, 65535 * (fields.type == "bo" and not about)))
    precision = fields.precision if kind.element.startswith("float") else 0
    if about and not about.in_range:
        whole = INTEGER_RANGES.get(kind.element, (-1e300, 1e300))
        return Metadata(fields.desc, "" if about.kind else fields.units, precision, display=whole, control=whole)
    if not isinstance(fields, Displayed):
        return Metadata(fields.desc)
    display, drive = (fields.lopr, fields.hopr), fields.drive_limits
    control = drive if fields.type == "ao" or drive[1] > drive[0] else display
    metadata = Metadata(fields.desc, fields.egu, precision, "Default", display, control)
    if about:
        return metadata
    hihi, lolo, high, low = (
        getattr(fields, limit) if getattr(fields, severity, "NO_ALARM") != "NO_ALARM" else math.nan
        for limit, severity, *_ in LIMITS
    )
    return metadata._replace(form=fields.form, alarm=(lolo, hihi), warning=(low, high))


def archived_metadata(fields: Fields) -> dict[str, object]:
    """A record's type and metadata, under the keys that an archive has for them."""
    kind = fields.value_type
    about = describe(fields, kind)
    found: dict[str, object] = {
        "type": kind.element + "[]" * bool(kind.capacity),
        "nelm": kind.capacity or 1,
        "desc": about.description,
    }
    if kind.element in ("enum", "string"):
        return found | ({"states": list(about.labels)} if kind.element == "enum" else {})
    limits = (*about.display, *about.control, *about.alarm, *about.warning)
    named = zip(("lopr", "hopr", "drvl", "drvh", "lolo", "hihi", "low", "high"), limits, strict=True)
    return found | {"egu": about.units, "prec": about.precision} | {k: v for k, v in named if math.isfinite(v)}
