"""An IOC's groups as tables and arrays, and the request that reads or sets a branch."""

import asyncio
import operator
import time

import numpy as np

from stationioc.features.tree.bulk import Bulk
from stationioc.features.tree.plan import TreePart
from stationioc.features.tree.scale import Scale
from stationioc.layout.plan import Plan
from stationioc.layout.record_types import Fields
from stationioc.records.table import Table
from stationioc.serve.pva.extras import TablePv, close_pv
from stationioc.station.service import Host, Service
from stationioc.station.severities import PERIOD

COLUMNS = {"name": "s", "value": "d", "normalised": "B", "units": "s", "severity": "i"}


class _GroupTable:
    def __init__(self, table: Table, pv: str, names: list[str], served: TablePv) -> None:
        self.served = served
        self._table = table
        self._pv, self._names = pv, names
        self._rows = np.array([table.rows[name] for name in names], np.intp)
        self._fields: list[Fields] = []
        self._seen = b""

    def update(self) -> None:
        table, columns = self._table, self._table.columns
        fields = [table.fields[row] for row in self._rows.tolist()]
        if len(fields) != len(self._fields) or any(map(operator.is_not, fields, self._fields)) or not fields:
            self._fields, self._scale, self._seen = fields, Scale(fields), b"?"
            self._units = [each.units for each in fields]
        values = np.where(columns.udf[self._rows], np.nan, columns.numbers.val[self._rows])
        severity = columns.severity[self._rows]
        if (seen := values.tobytes() + severity.tobytes()) != self._seen and fields:
            self._seen, normalised, now = seen, self._scale.apply(values), time.time_ns()
            self.served.post(
                [self._names, values, normalised.astype(np.uint8), self._units, severity], int(severity.max())
            )
            for key, array in (("values", values), ("normalised", normalised)):
                array.flags.writeable = False
                table.write(table.rows[f"{self._pv}:{key}"], array, now)


class TreeService(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._bulk = Bulk(host)
        self._groups: dict[str, _GroupTable] = {}
        self._task: asyncio.Task[None] | None = None

    def apply(self, plan: Plan) -> None:
        self._bulk.apply(plan)
        before, self._groups, extras = self._groups, {}, self.host.extras
        for name, names in plan.part(TreePart).groups.items():
            pv = f"{plan.file.prefix}group:{name}"
            extras[pv] = served = before[pv].served if pv in before else TablePv(COLUMNS)
            self._groups[pv] = _GroupTable(self.host.table, pv, names, served)
        for pv in before.keys() - self._groups.keys():
            close_pv(extras.pop(pv).pv)
        self._update()
        self._task = self._task or self.host.repeat(PERIOD, self._update)

    def _update(self) -> None:
        for group in self._groups.values():
            group.update()
