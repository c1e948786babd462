"""What is kept up to date over many records at once: each branch's worst severity, and the groups' tables."""

import asyncio
import operator
import time
from collections import defaultdict

import numpy as np

from stationioc.layout.plan import Plan
from stationioc.records.batch import Array
from stationioc.records.normalised import Scale
from stationioc.records.table import Table
from stationioc.serve.extras import TablePv, close_pv
from stationioc.station.service import Host, Service

PERIOD = 0.2
COLUMNS = {"name": "s", "value": "d", "normalised": "B", "units": "s", "severity": "i"}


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
        for path in paths_of(plan, name) if summaries else ():
            found[f"{prefix}{path}severity"].append(name)
    return found


def paths_of(plan: Plan, name: str) -> list[str]:
    """Of the branches that a PV is under, from the top."""
    parts = name.removeprefix(plan.file.prefix).split(":")[:-1]
    return [path for n in range(len(parts)) if (path := ":".join(parts[: n + 1]) + ":") in plan.branches]


def read_rows(table: Table) -> Array:
    return np.array([bool(record and record.io is not None and not record.fields.output) for record in table.records])


def counted_severity(table: Table, read: Array) -> Array:
    """A record that merely has not been put to is no trouble; an input that has not been read is."""
    severity: Array = table.columns.severity * (read | ~table.columns.udf)
    return severity


class _Group:
    def __init__(self, table: Table, pv: str, names: list[str], served: TablePv) -> None:
        self.served = served
        self._table = table
        self._pv, self._names = pv, names
        self._rows = np.array([table.rows[name] for name in names], np.intp)
        self._fields: list[object] = []
        self._seen = b""

    def update(self) -> None:
        table, columns = self._table, self._table.columns
        fields = [table.fields[row] for row in self._rows.tolist()]
        if len(fields) != len(self._fields) or any(map(operator.is_not, fields, self._fields)) or not fields:
            self._fields, self._scale, self._seen = fields, Scale(fields), b"?"
            self._units = [getattr(each, "egu", "") for each in fields]
        values, severity = (
            np.where(columns.udf[self._rows], np.nan, columns.numbers.val[self._rows]),
            columns.severity[self._rows],
        )
        if (seen := values.tobytes() + severity.tobytes()) != self._seen and fields:
            self._seen, normalised, now = seen, self._scale.apply(values), time.time_ns()
            self.served.post(
                [self._names, values, normalised.astype(np.uint8), self._units, severity], int(severity.max())
            )
            for key, array in (("values", values), ("normalised", normalised)):
                array.flags.writeable = False
                table.write(table.rows[f"{self._pv}:{key}"], array, now)


class Overviews(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._groups: dict[str, _Group] = {}
        self._task: asyncio.Task[None] | None = None

    def apply(self, plan: Plan) -> None:
        table, extras = self.host.table, self.host.extras
        found = members(plan)
        self._summaries = np.array([table.rows[pv] for pv in found], np.intp)
        # Each starts with the summary's own row, whose severity is not counted, so that none is empty.
        self._rows: Array = np.array(
            [table.rows[name] for pv, names in found.items() for name in (pv, *names)], np.intp
        )
        self._starts = np.cumsum([0, *(len(names) + 1 for names in found.values())])[:-1]
        self._read = read_rows(table)
        before, self._groups = self._groups, {}
        for name, names in plan.tables.items():
            pv = f"{plan.file.prefix}group:{name}"
            self._groups[pv] = _Group(table, pv, names, before[pv].served if pv in before else TablePv(COLUMNS))
            extras[pv] = self._groups[pv].served
        for pv in before.keys() - self._groups.keys():
            close_pv(extras.pop(pv).pv)
        self._update()
        self._task = self._task or self.host.spawn(self._keep_updating())

    async def _keep_updating(self) -> None:
        while True:
            await asyncio.sleep(PERIOD)
            self._update()

    def _update(self) -> None:
        table, columns = self.host.table, self.host.table.columns
        severity = counted_severity(table, self._read)
        severity[self._summaries] = 0
        worst = np.maximum.reduceat(severity[self._rows], self._starts)
        changed = (worst != columns.numbers.val[self._summaries]) | columns.udf[self._summaries]
        for row, level in zip(self._summaries[changed].tolist(), worst[changed].tolist(), strict=True):
            table.write(row, level, time.time_ns())
        for group in self._groups.values():
            group.update()
