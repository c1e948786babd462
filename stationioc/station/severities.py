"""The worst severity of the process, and of each device and branch."""

import asyncio
import time
from collections import defaultdict

import numpy as np

from stationioc.layout.plan import Plan
from stationioc.layout.values import Array
from stationioc.records.table import Table
from stationioc.station.service import Host, Service

PERIOD = 0.2


def members(plan: Plan) -> dict[str, list[str]]:
    """The records under each severity PV."""
    found: dict[str, list[str]] = defaultdict(list)
    prefix, devices = plan.file.prefix, {device.prefix: key for key, device in plan.devices.items()}
    summaries = {f"{prefix}{path}severity" for path in plan.branches}
    for name, record in plan.records.items():
        if name in summaries or (record.housekeeping and record.key.endswith("severity")):
            found.setdefault(name, [])
            continue
        found[plan.own("severity")].append(name)
        if device := record.device or (record.beside != prefix and devices.get(record.beside)):
            found[plan.own(f"device:{device}:severity")].append(name)
        for path in plan.paths_of(name) if summaries else ():
            found[f"{prefix}{path}severity"].append(name)
    return found


def read_rows(table: Table) -> Array:
    return np.array([record.io is not None and not record.fields.output for record in table.records])


def counted_severity(table: Table, read: Array) -> Array:
    """A record that merely has not been put to is no trouble; an input that has not been read is."""
    severity: Array = table.columns.severity * (read | ~table.columns.udf)
    return severity


class Severities(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._task: asyncio.Task[None] | None = None

    def apply(self, plan: Plan) -> None:
        table, found = self.host.table, members(plan)
        self._summaries = np.array([table.rows[pv] for pv in found], np.intp)
        # Each starts with the summary's own row, whose severity is not counted, so that none is empty.
        self._rows: Array = np.array(
            [table.rows[name] for pv, names in found.items() for name in (pv, *names)], np.intp
        )
        self._starts = np.cumsum([0, *(len(names) + 1 for names in found.values())])[:-1]
        self._read = read_rows(table)
        self._update()
        self._task = self._task or self.host.repeat(PERIOD, self._update)

    def _update(self) -> None:
        table, columns = self.host.table, self.host.table.columns
        severity = counted_severity(table, self._read)
        severity[self._summaries] = 0
        worst = np.maximum.reduceat(severity[self._rows], self._starts)
        changed = (worst != columns.numbers.val[self._summaries]) | columns.udf[self._summaries]
        for row, level in zip(self._summaries[changed].tolist(), worst[changed].tolist(), strict=True):
            table.write(row, level, time.time_ns())
