"""The records that a device's `integrate` and `detector` bring."""

import hashlib
import json
import math

from stationioc.epics import BASE_PERIODS
from stationioc.errors import unknown
from stationioc.features.detectors.model import (
    ChannelKeys,
    Detector,
    DetectorFile,
    DetectorKeys,
    Installation,
    Integrate,
    IntegratedKeys,
    Integration,
    Meaning,
    integration_of,
    meaning_of,
)
from stationioc.layout.definitions import Definitions, text
from stationioc.layout.definitions import record as definition
from stationioc.layout.draft import Draft
from stationioc.layout.files import DeviceKeys, IocFile
from stationioc.layout.part import Part
from stationioc.layout.plan import DevicePlan, Plan
from stationioc.layout.record import Record
from stationioc.layout.record_types import Fields, Numeric
from stationioc.times import format_duration
from stationioc.yamlfile.section import Section

FORMAT = 1
MAX_READINGS = 5_000_000  # that a device keeps for one period
LONGEST_TEXT = 32_766
DESCRIPTION = "detector:"  # then installation, geometry, layout or version

_ALWAYS = {"mdel": -1, "adel": -1}
_VARIANCE = definition("ai", "Variance of its short intervals", prec=2, **_ALWAYS)
_CORRELATION = definition("ai", "Correlation of their short intervals", prec=3, lopr=-1, hopr=1, **_ALWAYS)
_TIMING: Definitions = {
    "duration": {"type": "ai", "desc": "Time that was counted", "egu": "s", "prec": 1, **_ALWAYS},
    "quality": text("Good, or what went wrong", 128, mpst="Always", apst="Always"),
}


class DetectorPart(Part[DetectorFile]):
    keys = ((IocFile, DetectorFile), (DeviceKeys, DetectorKeys), (Fields, ChannelKeys), (Numeric, IntegratedKeys))

    def prepare(self, draft: Draft) -> None:
        self.integrations: dict[str, Integration] = {}  # by device
        self.detectors: dict[str, Detector] = {}

    def check_record(self, section: Section, fields: Fields, on_device: bool, driven: bool) -> None:
        if meaning_of(fields) and not on_device:
            section.fault("only a device's record is a channel of a detector", "channel")
        if integration_of(fields) and not driven:
            section.fault("only a record that a driver reads or writes has integrate", "integrate")

    def read_device(self, draft: Draft, device: DevicePlan, section: Section) -> None:
        keys = device.keys
        assert isinstance(keys, DetectorKeys)
        names = (device.prefix + key for key, _ in section.child("records").children())
        records = list(filter(None, map(draft.plan.records.get, names)))
        integrated = [record for record in records if integration_of(record.fields)]
        channels = {record: meaning for record in records if (meaning := meaning_of(record.fields))}
        if keys.integrate and not integrated:
            section.fault("no record says `integrate: sum` or `integrate: mean`", "integrate")
        if bool(keys.detector) != bool(channels):
            section.fault("a `detector` and records with a `channel` go together", "detector")
        if integrated or keys.detector:
            draft.derive(device.prefix, _TIMING, section)
        if integrated and (found := _integration(draft, device, keys.integrate or Integrate(), integrated, section)):
            self.integrations[device.key] = found
        if keys.detector and channels:
            if any(other.id == keys.detector.id for other in self.detectors.values()):
                section.fault(f"another device is {keys.detector.id} too", "detector", "id")
            integration = self.integrations.get(device.key)
            self.detectors[device.key] = _detector(draft, device, keys.detector, channels, integration, section)

    def simulate(self, plan: Plan) -> None:
        for key, integration in self.integrations.items():
            interval = (plan.pollers | BASE_PERIODS).get(plan.records[integration.records[0]].scan, 1.0)
            self.integrations[key] = integration._replace(interval=min(interval, integration.period))


def _interval(draft: Draft, device: DevicePlan, records: list[Record]) -> float | None:
    periods = {(draft.plan.pollers | BASE_PERIODS).get(record.scan) for record in records if record.io is not None}
    return device.driver.interval or (periods.pop() if len(periods) == 1 else None)


def _integration(
    draft: Draft, device: DevicePlan, keys: Integrate, records: list[Record], section: Section
) -> Integration | None:
    prefix, place = device.prefix, section.child("integrate")
    if not (interval := keys.interval or _interval(draft, device, records)):
        place.fault("say what each reading covers, as the records have no one poller", "interval")
        return None
    count, period = keys.period / interval, format_duration(keys.period)
    if not _is_whole(count) or not _is_whole(86_400 / keys.period):
        place.fault(f"{period} must divide a day, and be whole intervals of {format_duration(interval)}", "period")
    elif count * len(records) > MAX_READINGS:
        place.fault(f"{period} would hold more than {MAX_READINGS:,} readings", "period")
    by_key = {record.key: record for record in records}
    for record in records:
        if record.fields.output or record.fields.value_type.element not in ("float64", "int32"):
            section.fault("only an ai or a longin is integrated", "records", record.key, "integrate")
        if not record.fields.model_fields_set & _ALWAYS.keys():  # a count that equals the last is news too
            record.fields = record.fields.changed(**_ALWAYS)
    summed = [record for record in records if keys.variances and integration_of(record.fields) == "sum"]
    draft.derive(prefix, {f"{record.key}:var": _VARIANCE for record in summed}, place)
    pairs = []
    for index, pair in enumerate(keys.correlations):
        if missing := [key for key in pair if key not in by_key]:
            place.fault(unknown("integrated record", missing[0], by_key), "correlations", index)
        else:
            pairs.append((f"corr:{pair[0]}:{pair[1]}", *pair))
    draft.derive(prefix, {key: _CORRELATION for key, *_ in pairs}, place)
    names = tuple(record.name for record in records)
    variances = tuple((f"{record.name}:var", record.name) for record in summed)
    correlations = tuple((prefix + key, prefix + a, prefix + b) for key, a, b in pairs)
    return Integration(prefix, keys.period, interval, names, variances, correlations)


def _is_whole(number: float) -> bool:
    return number > 0.5 and math.isclose(number, round(number), rel_tol=1e-9)


def _detector(
    draft: Draft,
    device: DevicePlan,
    keys: Installation,
    channels: dict[Record, Meaning],
    integration: Integration | None,
    section: Section,
) -> Detector:
    prefix, records = device.prefix, section.child("records")
    entries = [_channel(each, meaning, keys, records.child(each.key)) for each, meaning in channels.items()]
    for number, record in enumerate(channels, 1):
        if record.key != f"ch{number}" and draft.claim(f"{prefix}ch{number}", records.child(record.key)):
            draft.plan.aliases[f"{prefix}ch{number}"] = record.name
    ids = {record.name: record.key for record in channels}
    for kind, targets, found in (
        ("Variance", ("targetid",), integration.variances if integration else ()),
        ("Correlation", ("targetid1", "targetid2"), integration.correlations if integration else ()),
    ):
        entries += [
            {"kind": kind, "id": name.removeprefix(prefix), **dict(zip(targets, map(ids.get, sources), strict=True))}
            for name, *sources in found
            if all(source in ids for source in sources)
        ]
    geometry = keys.geometry.model_dump(exclude_none=True)
    geometry = {"id": _version(geometry), **geometry}
    layout = {"geometry": geometry["id"], "entries": entries}
    layout = {"format": FORMAT, "id": _version(layout), "installation": keys.id, **layout}
    installation = keys.model_dump(exclude_none=True, exclude={"geometry"})
    parts = {"installation": installation, "geometry": geometry, "layout": layout}
    texts = {part: as_json(content) for part, content in parts.items()} | {"version": layout["id"]}
    if any(len(content.encode()) > LONGEST_TEXT for content in texts.values()):
        section.fault(f"its description takes more than {LONGEST_TEXT} bytes; make it two detectors", "detector")
    described = {f"{DESCRIPTION}{part}": text(f"Its {part}, as JSON", LONGEST_TEXT + 1) for part in parts}
    described[f"{DESCRIPTION}version"] = {"type": "stringin", "desc": "Changes when its layout does"}
    vector = {"type": "waveform", "desc": "All its numbers, in its layout's order", "nelm": len(entries), "prec": 2}
    draft.derive(prefix, described | {"vector": vector}, section.child("detector"))
    names = tuple(f"{prefix}{entry['id']}" for entry in entries)
    return Detector(keys.id, prefix, names, _interval(draft, device, list(channels)), texts)


def _channel(record: Record, meaning: Meaning, keys: Installation, section: Section) -> dict[str, object]:
    fields, layers = record.fields, keys.geometry.layers
    if fields.value_type.element not in ("float64", "int32") or fields.value_type.capacity:
        section.fault("a channel is one number: an ai, a longin or a calc", "channel")
    if bool(meaning.particle) == bool(meaning.type):
        section.fault("give either a particle or a type", "channel")
    if meaning.layer and meaning.layer not in layers:
        section.fault(unknown("layer", meaning.layer, layers), "channel", "layer")
    elif meaning.sensor and meaning.sensor not in (sensors := layers[meaning.layer].sensors if meaning.layer else {}):
        section.fault(unknown("sensor of its layer", meaning.sensor, sensors), "channel", "sensor")
    kind = meaning.type or f"intensity_{meaning.particle}"
    entry: dict[str, object] = {"kind": "Channel", "id": record.key, "type": kind}
    entry |= meaning.model_dump(exclude_none=True, exclude={"particle", "type"})
    entry |= {"units": fields.units, "description": fields.desc}
    entry |= {key: float(getattr(fields, key)) for key in ("low", "high") if key in fields.model_fields_set}
    return {key: value for key, value in entry.items() if value != ""}


def as_json(content: object) -> str:
    return json.dumps(content, separators=(",", ":"), ensure_ascii=False)


def _version(content: object) -> str:
    return hashlib.sha256(as_json(content).encode()).hexdigest()[:10]
