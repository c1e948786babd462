"""What a process says of itself, for a site's registry."""

import json
import socket
import time

import numpy as np

from stationioc.epics import Severity, Status
from stationioc.layout.plan import Plan
from stationioc.records.rules import NO_ALARM
from stationioc.serve.network import ANY, Network
from stationioc.station.alarm_log import AlarmLog
from stationioc.station.service import Host, Service
from stationioc.station.severities import counted_severity, read_rows
from stationioc.text import cut

INTERVAL = 10.0  # a change is announced at once
MOST_STARTS = 20


class Announcer(Service):
    def __init__(self, host: Host, network: Network, alarms: AlarmLog) -> None:
        super().__init__(host)
        self._alarms = alarms
        address = network.pva.addresses[0]
        address = socket.gethostname() if address == ANY else address
        self._about = {"address": address, "ca": network.ca_port, "pva": network.pva_port}
        self._last, self._due = "", 0.0

    def apply(self, plan: Plan) -> None:
        self._about |= {"name": plan.name, "kind": plan.kind, "description": plan.file.description}
        # A database's records keep their names, whatever the prefix.
        starts = {"".join(name.partition(":")[:2]) for name in plan.records if not name.startswith(plan.file.prefix)}
        self._others = {"others": sorted(starts) if len(starts) <= MOST_STARTS else [""]} if starts else {}
        records = sorted(plan.records.values(), key=lambda record: not record.housekeeping)
        self._rows = np.array([self.host.table.rows[record.name] for record in records if not record.is_echo])
        self._read = read_rows(self.host.table)

    def tick(self) -> None:
        """Its status is the worst alarm among its records; of equals, the housekeeping PVs' comes first."""
        table = self.host.table
        severities = np.minimum(counted_severity(table, self._read)[self._rows], Severity.MAJOR)
        worst, severity = int(self._rows[severities.argmax()]), int(severities.max())
        record, (value, _, level, cause) = table.records[worst], table.sample(worst)
        if record.housekeeping:
            value = table.fields[worst].value_type.label(value)
            trouble = f"{record.key}: {f'{value:.4g}' if isinstance(value, float) else value}"
        else:  # with its value, each reading would be announced
            trouble = f"{record.name}: {Severity(level).name} {Status(cause).name}"
        status = cut(trouble.partition("\n")[0], 200) if severity else "OK"
        text = json.dumps(
            self._about | self._others | {"status": status, "alarms": self._alarms.cursor}, ensure_ascii=False
        )
        if (key := f"{severity} {text}") != self._last or time.monotonic() >= self._due:
            self.host.health.set("status", text, (int(severity), int(Status.SOFT)) if severity else NO_ALARM)
            self._last, self._due = key, time.monotonic() + INTERVAL
