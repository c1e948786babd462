"""What a site's processes, and the IOCs that it watches, say of themselves; and when they were last heard."""

import time
from collections.abc import Mapping

from stationioc.cells import Json
from stationioc.clients.reports import said, status_row
from stationioc.clients.sink import Watch
from stationioc.epics import Severity, Status
from stationioc.records.rules import NO_ALARM
from stationioc.serve.pva.extras import TablePv
from stationioc.site.child import Child
from stationioc.site.model import STATES
from stationioc.station.service import Host
from stationioc.times import SECOND, format_time

COLUMNS = dict.fromkeys(("name", "kind", "prefix", "address", "state", "status", "description", "last_seen"), "s")
COLUMNS |= {"restarts": "i", "severity": "i"}


class _Registered:
    def __init__(self, host: Host, prefix: str | None) -> None:
        self.prefix = prefix
        self.seen = ""
        self.quiet = 0  # ticks
        self.about: Json = {}
        self.severity = 0
        heard = {} if prefix is None else {"HEARTBEAT": self._beat, "status": self._announced}
        self.watches = [host.clients.watch(f"{prefix}ioc:{key}", on_change) for key, on_change in heard.items()]

    def _beat(self, watch: Watch) -> None:
        if watch.connected:
            self.seen, self.quiet = format_time(int(time.time()) * SECOND), 0

    def _announced(self, watch: Watch) -> None:
        if watch.latest and (about := said(watch)):
            self.about, self.severity = about, watch.latest.severity


class Registry:
    def __init__(self, host: Host) -> None:
        self.table = TablePv(COLUMNS)
        self._host = host
        self._members: dict[str, _Registered] = {}

    def follow(self, prefixes: Mapping[str, str | None]) -> None:
        for name, member in list(self._members.items()):
            if name not in prefixes or prefixes[name] != member.prefix:
                self._host.clients.drop(*self._members.pop(name).watches)
        self._members = {name: self._members.get(name) or _Registered(self._host, p) for name, p in prefixes.items()}

    def look_for(self, name: str) -> None:
        """It has just started, and a client's own next search may be a while."""
        for watch in self._members[name].watches:
            if not watch.connected:
                self._host.clients.renew(watch)

    def tick(self) -> None:
        for member in self._members.values():
            member.quiet += 1

    def show(self, children: Mapping[str, Child], timeout: float) -> None:
        rows = [self._row(name, member, children.get(name), timeout) for name, member in self._members.items()]
        self.table.post(
            [[row[key] for row in rows] for key in COLUMNS], max((row["severity"] for row in rows), default=0)
        )

    def _row(self, name: str, member: _Registered, child: Child | None, timeout: float) -> Json:
        row, health = status_row(member.about), self._host.health
        state = "Silent" if member.quiet > timeout else "Running" if member.seen else "Starting"
        status, severity = row["status"], min(member.severity, Severity.MAJOR)
        if child and child.state != "Running":
            state, status, member.quiet = child.state, child.cause, 0
        if state in ("Silent", "Restarting"):
            status, severity = status if state == "Restarting" else "not heard from", Severity.MAJOR
        health.set(f"member:{name}:state", STATES.index(state))
        health.set(f"member:{name}:status", status, (int(severity), int(Status.SOFT)) if severity else NO_ALARM)
        health.set(f"member:{name}:seen", member.seen)
        if child:
            health.count_losses(f"member:{name}:restarts", child.restarts, Severity.MINOR)
        row |= {"name": name, "prefix": member.prefix or "", "state": state, "status": status, "last_seen": member.seen}
        return row | {"restarts": child.restarts if child else 0, "severity": int(severity)}
