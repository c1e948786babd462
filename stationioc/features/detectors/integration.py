"""Summing a device's short intervals into periods that are aligned to the clock."""

import time
import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from stationioc.epics import Severity, Status
from stationioc.features.detectors.model import Integration, integration_of
from stationioc.layout.record_types import Fields
from stationioc.layout.values import Array
from stationioc.records import rules
from stationioc.records.batch import Batch
from stationioc.times import SECOND

GOOD = "Good"
GRACE = 2.0  # seconds, and two intervals, that a period waits for its last readings


class Integral(NamedTuple):
    batch: Batch  # the records, their variances and correlations, and the duration
    quality: str
    end: int


class Integrator:
    def __init__(self, plan: Integration, rows: Mapping[str, int], fields: list[Fields]) -> None:
        self.plan = plan
        self.rows = np.array([rows[name] for name in plan.records], np.intp)
        self.quality_row = rows[f"{plan.prefix}quality"]
        column = {name: index for index, name in enumerate(plan.records)}
        self._summed = np.array([integration_of(fields[row]) == "sum" for row in self.rows])
        self._varied = np.array([column[source] for _, source in plan.variances], np.intp)
        self._pairs = [(column[a], column[b]) for _, a, b in plan.correlations]
        derived = [name for name, *_ in (*plan.variances, *plan.correlations)]
        self.outputs = np.array([*self.rows, *(rows[name] for name in (*derived, f"{plan.prefix}duration"))], np.intp)
        self._period, self._interval = round(plan.period * SECOND), round(plan.interval * SECOND)
        self._expected = round(plan.period / plan.interval)
        # A line for each interval, with one to show that there were too many. NaN is a reading that was not valid.
        self._readings = np.full((self._expected + 1, len(self.rows)), np.nan)
        self._seen = np.zeros(len(self.rows), np.intp)
        self._finished = np.zeros(len(self.rows), bool)  # it has given the period's last interval
        self._alarms = np.zeros((2, len(self.rows)), np.uint8)
        self._end: int | None = None
        self._due = np.inf

    def add(self, columns: Array, batch: Batch) -> Iterator[Integral]:
        """Readings of different records, each stamped at the end of its interval."""
        values = batch.values
        if values.dtype == object:
            values = np.array([rules.number_or_nan(value) for value in values])
        values = np.where(batch.severity < Severity.INVALID, values, np.nan)
        ends = -(-batch.times // self._period) * self._period
        for end in [int(ends[0])] if (ends == ends[0]).all() else np.unique(ends).tolist():
            chosen = ends == end
            newest = int(batch.times[chosen].max())
            if self._end is not None and not end <= self._end <= end + self._period * (newest > end - self._interval):
                yield self._close()
                self._end = None
            # One that just misses its period, as a poller's jitter may make it, counts for the next.
            self._end = self._end or end
            self._store(columns[chosen], values[chosen], batch.select(chosen))
            self._due = time.monotonic() + (self._end - newest + 2 * self._interval) / SECOND + GRACE
            if self._finished.all():
                yield self._close()

    def overdue(self) -> Iterator[Integral]:
        """By the time since the last reading, for the readings' own clock need not be ours."""
        if time.monotonic() > self._due:
            yield self._close()

    def _store(self, columns: Array, values: Array, batch: Batch) -> None:
        assert self._end is not None
        self._readings[np.minimum(self._seen[columns], self._expected), columns] = values
        self._seen[columns] += 1
        self._finished[columns] |= batch.times > self._end - self._interval
        if batch.severity.any():
            worse = (batch.severity > self._alarms[0, columns]) & (batch.severity < Severity.INVALID)
            self._alarms[:, columns[worse]] = batch.severity[worse], batch.status[worse]

    def _close(self) -> Integral:
        assert self._end is not None
        readings, end = self._readings[: max(self._seen.max(), 1)], self._end
        counts = np.isfinite(readings).sum(axis=0)
        with warnings.catch_warnings(action="ignore"):  # of columns with no reading, which rightly give NaN
            values = np.where(self._summed & (counts > 0), np.nansum(readings, axis=0), np.nanmean(readings, axis=0))
            variances = np.nanvar(readings[:, self._varied], axis=0)
            correlations = [_correlation(readings[:, pair]) for pair in self._pairs]
        short = (counts != self._expected) | (self._seen != self._expected)
        severity, status = self._alarms.copy()
        severity[short] = np.where(self._summed | (counts == 0), Severity.INVALID, Severity.MINOR)[short]
        status[short] = np.where(counts == 0, Status.UDF, Status.SOFT)[short]
        counted = int(counts[self._summed if self._summed.any() else slice(None)].min())
        sources = [*self._varied, *(max(pair, key=severity.__getitem__) for pair in self._pairs)]
        alarms = (np.concatenate([each, each[sources], [0]]).astype(np.uint8) for each in (severity, status))
        results = np.concatenate([values, variances, correlations, [counted * self._interval / SECOND]])
        period = Integral(Batch(self.outputs, results, np.full(len(results), end), *alarms), self._quality(counts), end)
        # After a period with no reading at all, nothing more is said until one comes.
        self._end, self._due = None, np.inf
        if self._seen.any():
            self._end = end + self._period
            self._due = time.monotonic() + self.plan.period + 2 * self.plan.interval + GRACE
        self._readings[:], self._seen[:], self._finished[:], self._alarms[:] = np.nan, 0, False, 0
        return period

    def _quality(self, counts: Array) -> str:
        if self._seen.max() > self._expected:
            return f"Too many intervals: {self._seen.max()} of {self._expected}"
        if (short := counts < self._expected).any():
            which = "" if short.all() else f" in {short.sum()} of {len(short)} channels"
            return f"Incomplete: {counts.min()} of {self._expected} intervals{which}"
        return "Simulated" if (self._alarms[1] == Status.SIMM).any() else GOOD


def _correlation(pair: Array) -> float:
    both = pair[np.isfinite(pair).all(axis=1)]
    return float(np.corrcoef(both.T)[0, 1]) if len(both) > 1 else np.nan
