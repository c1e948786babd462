"""A process's alarms, for consoles: those that are active, and each recent change, however short."""

import time

import numpy as np

from stationioc.cells import Json, json_value
from stationioc.epics import DBE_ALARM, EPOCH, Status, status_name
from stationioc.layout.plan import Plan
from stationioc.layout.record import Record
from stationioc.layout.values import Array
from stationioc.records.batch import Events, Sample
from stationioc.records.table import VAL
from stationioc.serve.gate import Client
from stationioc.station.outline import entry
from stationioc.station.service import Host, Service
from stationioc.station.severities import counted_severity, read_rows

MAX_ALARMS = 500
MAX_TEXT = 300
KEPT = 20_000  # changes
AT_ONCE = 2000  # in one answer

_CHANGE = np.dtype(
    [("row", np.intp), ("time", np.int64), ("severity", np.uint8), ("status", np.uint8), ("value", float)]
)


class AlarmLog(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        host.answers["alarms"] = self._answer
        host.table.listeners.append(self)
        self._run, self._count = time.time_ns(), 0
        self._changes: Array = np.zeros(KEPT, _CHANGE)  # a ring
        self._noted: Array = np.zeros(0, np.uint16)  # by row: the severity and status of its last change
        self._read: Array = np.zeros(0, bool)
        self._own: Array = np.zeros(0, bool)  # by row: whether its alarm is more than an echo of others'

    @property
    def cursor(self) -> str:
        """Differs whenever there is a change to fetch."""
        return f"{self._run} {self._count}"

    def apply(self, plan: Plan) -> None:
        table = self.host.table
        self._read, self._own = read_rows(table), np.array([not _repeats(record) for record in table.records])
        self._noted = np.pad(self._noted, (0, len(table.records) - len(self._noted)))

    def severities(self) -> Array:
        """By row, without those that only repeat others."""
        return np.asarray(counted_severity(self.host.table, self._read) * self._own)

    def post(self, row: int, field: str, mask: int, sample: Sample | None) -> None:
        if mask & DBE_ALARM and sample and field == VAL and row < len(self._own) and self._own[row]:
            severity = sample.severity if self._read[row] or not self.host.table.columns.udf[row] else 0
            if (state := severity and severity << 8 | sample.status) != self._noted[row]:
                value = sample.value if isinstance(sample.value, int | float) else np.nan
                self._noted[row] = state
                self._changes[self._count % KEPT] = row, sample.time, severity, sample.status, value
                self._count += 1

    def post_many(self, events: Events) -> None:
        if not (masks := events.masks & DBE_ALARM).any():
            return
        at = np.flatnonzero((masks > 0) & (events.rows < len(self._own)))
        rows = events.rows[at]
        severity = events.severity[at] * (self._read[rows] | ~self.host.table.columns.udf[rows])
        states = (severity.astype(np.uint16) << 8 | events.status[at]) * (severity > 0)
        changed = (states != self._noted[rows]) & self._own[rows]
        self._noted[rows], self._count = states, self._count + int(changed.sum())
        at, severity = at[changed][-KEPT:], severity[changed][-KEPT:]
        places = np.arange(self._count - len(at), self._count) % KEPT
        columns = events.rows[at], events.times[at], severity, events.status[at], events.values[at]
        for name, column in zip(_CHANGE.names or (), columns, strict=True):
            self._changes[name][places] = column

    def post_properties(self, row: int) -> None:
        pass

    def withdraw(self, rows: set[int], names: set[str]) -> None:
        pass

    async def _answer(self, question: Json, client: Client) -> Json:
        answer = self._active() | {"now": time.time_ns()}
        return answer | self._since(str(question["after"])) if "after" in question else answer

    def _active(self) -> Json:
        table, severities, alarms = self.host.table, self.severities(), list[Json]()
        rows = np.flatnonzero(severities)
        for row in rows[np.argsort(-severities[rows].astype(int), kind="stable")].tolist():
            record = table.records[row]
            if len(alarms) == MAX_ALARMS:
                return {"alarms": alarms, "more": True}
            if table.has(row):
                (value, _, severity, status), kind = table.sample(row), table.fields[row].value_type
                value = "" if kind.capacity else kind.label(value)
                about = {
                    "value": json_value(value[:MAX_TEXT] if isinstance(value, str) else value),
                    "severity": severity,
                }
                about |= {"status": Status(status).name, "egu": table.fields[row].units}
                alarms.append(entry(record) | about | {"ack": f"{record.name}:ack" in self.host.puts.commands})
        return {"alarms": alarms, "more": False}

    def _since(self, cursor: str) -> Json:
        """`lost` counts the changes that the ring no longer has."""
        run, _, count = cursor.partition(" ")
        asked = min(int(count), self._count) if run == str(self._run) and count.isdecimal() else 0
        first = max(asked, self._count - KEPT)
        until, table, changes = min(first + AT_ONCE, self._count), self.host.table, []
        for row, at, severity, status, value in self._changes[np.arange(first, until) % KEPT].tolist():
            if table.has(row):
                fields = table.fields[row]
                shown = fields.value_type.label(int(value)) if fields.state_fields and value == value else value
                about = {"severity": severity, "status": status_name(status), "value": json_value(shown)}
                changes.append(
                    {
                        "pv": table.records[row].name,
                        "time": at if at > EPOCH else self._run,
                        "egu": fields.units,
                        "prec": fields.precision,
                    }
                    | about
                )
        caught_up = until == self._count
        return {"changes": changes, "cursor": f"{self._run} {until}", "lost": first - asked, "caught_up": caught_up}


def _repeats(record: Record) -> bool:
    """Whether its alarm is only that of other records, or for a site that of a process, which tells of its own."""
    return record.is_echo or (record.housekeeping and record.key.endswith(":status"))
