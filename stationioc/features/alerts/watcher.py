"""One alert: its delay, its latch and its acknowledgement."""

import math
import time
from collections.abc import Callable
from typing import TypeGuard

from stationioc.epics import Severity, Status
from stationioc.features.alerts.conditions import Finding, Range, condition_of
from stationioc.features.alerts.model import Alert
from stationioc.records.batch import Received, Sample
from stationioc.times import SECOND, format_duration

OK, RAISED, ACKNOWLEDGED, LATCHED = range(4)
FIRST_CONTACT = 10.0  # seconds after the start before a PV that has not been found counts as disconnected

Measured = Callable[[float, int], None]
Changed = Callable[[int, int, str | None], None]  # the state, when, and any news


class Watcher:
    def __init__(self, keys: Alert, state: int, measured: Measured, changed: Changed) -> None:
        self.keys = keys
        self.state = state
        self._measured = measured
        self._changed = changed
        self._condition = condition_of(keys)
        self._finding: Finding | None = None
        self._since: int | None = None  # when the condition began to hold
        self._clock = (time.time_ns(), time.monotonic())  # a sample's time, and when it came
        self._heard = time.monotonic()
        self._connected: bool | None = None

    def take(self, source: int, sample: Sample[Received]) -> None:
        valid = sample.severity < Severity.INVALID
        if self.keys.disconnected:
            self.connection(valid or sample.status not in (Status.COMM, Status.LINK))
        elif self.keys.stale and valid:
            self._heard, self._connected = time.monotonic(), True
            if self.state in (RAISED, ACKNOWLEDGED) or self._since is not None:
                self.tick()
        elif self._condition and valid and _is_number(sample.value):
            self._clock = sample.time, time.monotonic()
            if finding := self._condition.take(source, sample.time, float(sample.value)):
                self._found(finding, sample.time)

    def connection(self, connected: bool) -> None:
        if self.keys.disconnected:
            self._connected = connected
            text = "is connected" if connected else "is disconnected"
            self._found(Finding(not connected, not connected, text), time.time_ns())

    def tick(self) -> None:
        silence = time.monotonic() - self._heard
        if self.keys.stale:
            stale = silence > self.keys.stale
            text = f"has had no valid sample for {format_duration(self.keys.stale)}" if stale else "has a sample again"
            if stale or self._connected is not None:  # a restart is no sign that it has recovered
                self._found(Finding(silence, stale, text), time.time_ns())
        elif self.keys.disconnected:
            if self._connected is not None or silence > FIRST_CONTACT:
                self.connection(bool(self._connected))
        elif self._finding and self._since is not None and isinstance(self._condition, Range):
            # A value holds until the next.
            self._judge(self._finding, self._clock[0] + round((time.monotonic() - self._clock[1]) * SECOND))

    def acknowledge(self) -> None:
        if self.state in (RAISED, LATCHED):
            self._enter(ACKNOWLEDGED if self.state == RAISED else OK, time.time_ns(), None)

    def _found(self, finding: Finding, now: int) -> None:
        self._finding = finding
        self._measured(float(finding.value), now)
        self._judge(finding, now)

    def _judge(self, finding: Finding, now: int) -> None:
        self._since = min(now, now if self._since is None else self._since) if finding.holds else None
        if self._since is not None and self.state in (OK, LATCHED) and now - self._since >= self.keys.delay * SECOND:
            self._enter(RAISED, now, f"{self.keys.pv} {finding.text}")
        elif self._since is None and self.state in (RAISED, ACKNOWLEDGED):
            self._enter(
                LATCHED if self.keys.latch and self.state == RAISED else OK, now, f"{self.keys.pv} {finding.text}"
            )

    def _enter(self, state: int, now: int, news: str | None) -> None:
        self.state = state
        self._changed(state, now, news)


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and math.isfinite(value)
