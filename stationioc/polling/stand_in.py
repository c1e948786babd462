"""Running any IOC file with no hardware: one driver stands in for all."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from stationioc.epics import IO_INTR, Severity, Status
from stationioc.layout.driver import Driver, Readings, Transaction
from stationioc.layout.part import Part
from stationioc.layout.plan import Plan
from stationioc.layout.record import Record
from stationioc.layout.record_types import Displayed, Fields
from stationioc.layout.values import PvValue, to_number

MOST_TRANSACTIONS = 100  # for a device and poller; more records than this share them


def normal(fields: Fields) -> tuple[PvValue, float]:
    """A record's usual value, and a scatter that keeps it clear of its limits."""
    kind = fields.value_type
    if kind.element in ("string", "enum") or not isinstance(fields, Displayed):
        given = fields.val if fields.normal is None else fields.normal
        return given if given is not None else "simulated" if kind.element == "string" else kind.zero, 0
    limits = {side: [limit for limit, s, *_ in fields.alarm_limits if s == side] for side in (-1, 1)}
    low = max(limits[-1], default=fields.lopr if fields.hopr > fields.lopr else None)
    high = min(limits[1], default=fields.hopr if fields.hopr > fields.lopr else None)
    if fields.normal is not None:
        value = float(fields.normal)
    elif fields.val is not None and not kind.capacity:
        value = to_number(fields.val)
    elif low is not None and high is not None:
        value = (low + high) / 2
    else:
        value = low + (abs(low) or 2) / 2 if low is not None else high - (abs(high) or 2) / 2 if high is not None else 0
    margins = [abs(value - limit) / 10 for limit in (low, high) if limit is not None and limit != value]
    return value, min([abs(value) / 100 or 0.01, *margins])


def scattered(fields: Fields, value: PvValue, sigma: float, random: np.random.Generator) -> PvValue:
    kind = fields.value_type
    if kind.element == "enum":
        return fields.codes[int(value)] if fields.codes else value
    if kind.element == "string":
        return value
    values = random.normal(to_number(value), sigma, kind.capacity)
    return values if kind.element.startswith("float") else np.rint(values)


class Simulated(Driver):
    def prepare(self) -> None:
        self._random = np.random.default_rng()

    def transactions(self, records: Sequence[Record]) -> Iterable[Transaction]:
        inputs = [record for record in records if not record.fields.output]
        parts = [inputs[start::MOST_TRANSACTIONS] for start in range(min(len(inputs), MOST_TRANSACTIONS))]
        return [Transaction(part, partial(self._scatter, part, [normal(r.fields) for r in part])) for part in parts]

    def _scatter(self, records: list[Record], normals: list[tuple[PvValue, float]]) -> Readings:
        return _marked([scattered(r.fields, *usual, self._random) for r, usual in zip(records, normals, strict=True)])

    def write(self, record: Record, value: PvValue) -> Readings:
        return _marked(value)

    def send(self, text: str, reply: str | None) -> None:
        pass


def _marked(values: object) -> Readings:
    return Readings(values, status=Status.SIMM, severity=Severity.MINOR)


def simulate(plan: Plan) -> None:
    """Values are made up as they would be after calibration, and a calc inherits their mark."""
    plan.links = {}
    for record in plan.records.values():
        record.inputs = tuple(
            link._replace(severity="MSS") if link.severity == "MSI" else link for link in record.inputs
        )
    for device in plan.devices.values():
        for record in device.records:
            if record.fields.curve:
                record.fields = record.fields.changed(calibration=None)
            if record.scan == IO_INTR and record.io is not None:
                record.scan = "slow"
        device.keys = device.keys.model_copy(update={"link": None})
        device.driver = Simulated(device.driver.options, device.records, lambda *fault: None)
        device.driver.prepare()
    for part in plan.every(Part):
        part.simulate(plan)
