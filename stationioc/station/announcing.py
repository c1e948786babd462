"""What a process says of itself, for a site's registry."""

import json
import socket
import time

from stationioc.epics import Severity, Status
from stationioc.layout.kinds import kind_of
from stationioc.layout.plan import Plan
from stationioc.records.rules import NO_ALARM
from stationioc.serve.network import ANY, Network
from stationioc.station.service import Host, Service
from stationioc.text import cut

INTERVAL = 10.0  # a change is announced at once


class Announcer(Service):
    def __init__(self, host: Host, network: Network) -> None:
        super().__init__(host)
        address = network.pva.addresses[0]
        address = socket.gethostname() if address == ANY else address
        self._about = {"address": address, "ca": network.ca_port, "pva": network.pva_port}
        self._last, self._due = "", 0.0

    def apply(self, plan: Plan) -> None:
        self._about |= {"name": plan.name, "kind": kind_of(plan.file), "description": plan.file.description}
        own = (record for record in plan.records.values() if record.housekeeping and record.key != "status")
        self._rows = [self.host.table.rows[record.name] for record in own if not record.key.endswith("severity")]

    def tick(self) -> None:
        """Its status is the worst alarm among its housekeeping PVs."""
        table = self.host.table
        severities = table.columns.severity[self._rows] * ~table.columns.udf[self._rows]
        worst, severity = self._rows[int(severities.argmax())], min(int(severities.max()), Severity.MAJOR)
        value = table.fields[worst].value_type.label(table.value(worst))
        trouble = f"{table.records[worst].key}: {f'{value:.4g}' if isinstance(value, float) else value}"
        status = cut(trouble.partition("\n")[0], 200) if severity else "OK"
        text = json.dumps(self._about | {"status": status}, ensure_ascii=False)
        if (key := f"{severity} {text}") != self._last or time.monotonic() >= self._due:
            self.host.health.set("status", text, (int(severity), int(Status.SOFT)) if severity else NO_ALARM)
            self._last, self._due = key, time.monotonic() + INTERVAL
