"""The stage of the table that integrates readings, and keeps each detector's vector up to date."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from stationioc.epics import Severity, Status
from stationioc.features.detectors.integration import GOOD, Integral, Integrator
from stationioc.features.detectors.model import Detector, Integration
from stationioc.layout.values import Array
from stationioc.records.batch import Batch
from stationioc.records.rules import NO_ALARM
from stationioc.records.table import Table

_DOUBTFUL = int(Severity.MINOR), int(Status.SOFT)


class Vector(NamedTuple):
    """One line of a detector's data."""

    time: int
    duration: float
    quality: str
    values: Array


class Detectors:
    def __init__(self, table: Table, on_vector: Callable[[Detector, Vector], None]) -> None:
        self._on_vector = on_vector
        self._table = table
        self._integrators: list[Integrator] = []
        self._vectors: dict[str, tuple[Detector, Array]] = {}  # by prefix, with the rows of its entries
        self._plain: list[tuple[Detector, Array]] = []  # those with no integration
        self._owner: Array = np.zeros((2, 0), np.intp)  # by row: its integrator or -1, and its column there

    def build(self, integrations: Mapping[str, Integration], detectors: Mapping[str, Detector]) -> None:
        """Both are by device. An integration that has not changed keeps its period's readings."""
        rows: Mapping[str, int] = self._table.rows
        before = {(old.plan, *old.outputs.tolist()): old for old in self._integrators}
        self._integrators, self._vectors, self._plain = [], {}, []
        for integration in integrations.values():
            new = Integrator(integration, rows, self._table.fields)
            self._integrators.append(before.get((new.plan, *new.outputs.tolist()), new))
        for device, detector in detectors.items():
            self._vectors[detector.prefix] = detector, np.array([rows[name] for name in detector.entries])
            self._plain += [] if device in integrations else [self._vectors[detector.prefix]]
        self._owner = np.full((2, self._table.columns.size if self._integrators else 0), -1, np.intp)
        for number, integrator in enumerate(self._integrators):
            self._owner[0, integrator.rows], self._owner[1, integrator.rows] = number, np.arange(len(integrator.rows))

    def take(self, batch: Batch) -> Batch:
        """Returns what is not integrated. That a device is lost is shown at once."""
        if not self._integrators:
            return batch
        owners, columns = self._owner[:, batch.rows]
        owners[(batch.status == Status.COMM) | (batch.status == Status.DISABLE)] = -1
        if owners.max(initial=-1) < 0:
            return batch
        for number in np.unique(owners[owners >= 0]).tolist():
            integrator, chosen = self._integrators[number], owners == number
            for period in integrator.add(columns[chosen], batch.select(chosen)):
                self._publish(integrator, period)
        return batch.select(owners < 0)

    def after(self, batch: Batch) -> None:
        for detector, rows in self._plain:
            if (own := np.isin(batch.rows, rows)).any():
                time = int(batch.times[own].max())
                invalid = (self._table.columns.severity[rows] == Severity.INVALID).sum()
                self._table.write(self._table.rows[f"{detector.prefix}duration"], detector.interval or 0.0, time)
                quality = f"Invalid: {invalid} of {len(rows)} channels" if invalid else GOOD
                self._finish(detector.prefix, self._table.rows[f"{detector.prefix}quality"], quality, time)

    def tick(self) -> None:
        for integrator in self._integrators:
            for period in integrator.overdue():
                self._publish(integrator, period)

    def _publish(self, integrator: Integrator, period: Integral) -> None:
        self._table.process_values(period.batch)
        self._finish(integrator.plan.prefix, integrator.quality_row, period.quality, period.end)

    def _finish(self, prefix: str, quality_row: int, quality: str, time: int) -> None:
        table, columns = self._table, self._table.columns
        table.write(quality_row, quality, time, NO_ALARM if quality == GOOD else _DOUBTFUL)
        if prefix not in self._vectors:
            return
        detector, rows = self._vectors[prefix]
        # A record that is INVALID keeps its last value, which is no datum of this line unless it is a short count.
        is_datum = (columns.severity[rows] < Severity.INVALID) | (columns.status[rows] == Status.SOFT)
        values = np.where(is_datum & ~columns.udf[rows], columns.numbers.val[rows], np.nan)
        values.flags.writeable = False
        alarm = {GOOD: NO_ALARM, "Simulated": _DOUBTFUL}.get(quality, (int(Severity.INVALID), int(Status.SOFT)))
        table.write(table.rows[f"{prefix}vector"], values, time, alarm)
        duration = columns.numbers.val.item(table.rows[f"{prefix}duration"])
        self._on_vector(detector, Vector(time, duration, quality, values))
