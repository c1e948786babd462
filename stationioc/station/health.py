"""Setting the housekeeping records."""

import os
import socket
import time
from collections.abc import Callable
from datetime import timedelta

from stationioc.epics import Severity, Status
from stationioc.layout.values import PvValue, to_number
from stationioc.records.rules import NO_ALARM, Alarm
from stationioc.records.table import Table
from stationioc.text import cut
from stationioc.times import SECOND, format_time

TROUBLE: Alarm = (int(Severity.MAJOR), int(Status.SOFT))
LOSS_ALARM = 60.0  # seconds for which a counter of losses stays in alarm after it rises


class Health:
    def __init__(self, table: Table, name: Callable[[str], str]) -> None:
        self.errors: dict[str, str] = {}  # by what they are about
        self._table = table
        self._name = name
        self._started = self._last_tick = time.monotonic()
        self._last_cpu = time.process_time()
        self._rose: dict[str, float] = {}

    def get(self, key: str) -> PvValue:
        return self._table.value(self._table.rows[self._name(key)])

    def count(self, key: str) -> int:
        return int(to_number(self.get(key)))

    def set(self, key: str, value: PvValue | None, alarm: Alarm = NO_ALARM) -> None:
        """With a value of None, set only the alarm."""
        row = self._table.rows[self._name(key)]
        if isinstance(value, str):
            value = cut(value.replace("\0", " "), self._table.fields[row].value_type.size)
        self._table.write(row, value, time.time_ns(), alarm)

    def report(self, about: str, error: str) -> None:
        """The record keeps its text when the last error ends, and loses only its alarm."""
        self.errors[about] = error
        text = "\n".join(filter(None, self.errors.values()))
        self.set("error", text or None, TROUBLE if text else NO_ALARM)

    def count_losses(self, key: str, total: int, severity: Severity = Severity.MAJOR) -> None:
        now = time.monotonic()
        if total > self.count(key):
            self._rose[key] = now
        recent = key in self._rose and now - self._rose[key] < LOSS_ALARM
        self.set(key, total, (int(severity), int(Status.SOFT)) if recent else NO_ALARM)

    def start(self) -> None:
        self.set("STARTTOD", _now())
        self.set("HOSTNAME", socket.gethostname())
        self.set("PROCESS_ID", os.getpid())
        self.set("error", "")

    def tick(self) -> None:
        now, cpu = time.monotonic(), time.process_time()
        self.set("HEARTBEAT", (self.count("HEARTBEAT") + 1) % 2**31)
        self.set("UPTIME", str(timedelta(seconds=round(now - self._started))))
        self.set("TOD", _now())
        self.set("IOC_CPU_LOAD", 100 * (cpu - self._last_cpu) / max(now - self._last_tick, 1.0))
        self._last_tick, self._last_cpu = now, cpu


def _now() -> str:
    return format_time(int(time.time()) * SECOND)
