"""The alarms that are active, since when, and who has acknowledged them. Each change goes to the alarm store."""

import asyncio
import time
from collections.abc import Iterable
from dataclasses import dataclass, field

from stationioc.cells import Json
from stationioc.console.alarm_store import AlarmStore, Standing, Update
from stationioc.console.members import Member
from stationioc.epics import Severity
from stationioc.errors import StationError
from stationioc.station.service import Host
from stationioc.times import SECOND

FIRST_CONTACT = 15.0  # seconds for which a process that has not been heard yet is no alarm

_CLEARED = {"severity": 0, "status": "NO_ALARM"}


@dataclass
class _Report:
    """What a process said last. One that is away keeps it."""

    alarms: list[Json] = field(default_factory=list)
    more: bool = False
    heard: bool = False
    asking: "asyncio.Task[None] | None" = None


class Alarms:
    def __init__(self, host: Host, store: AlarmStore) -> None:
        self.active: dict[str, Json] = {}
        self.more = False
        self._host, self._store = host, store
        self._standing, self._cursors = store.standing, store.cursors
        self._reports: dict[str, _Report] = {}
        self._started = time.monotonic()

    def update(self, members: Iterable[Member]) -> None:
        self.active, self.more = {}, False
        for member in members:
            report = self._reports.setdefault(member.prefix, _Report())
            self.more |= report.more
            for alarm in [*self._silence(member, report), *report.alarms]:
                standing = self._standing.get(alarm["pv"]) or Standing(member.prefix, time.time_ns())
                self.active[alarm["pv"]] = alarm | {
                    "ioc": member.prefix,
                    "since": standing.since / SECOND,
                    "by": standing.user,
                }
            # A process with nothing to tell is not asked, which spares its link.
            has_news = member.severity or report.alarms or member.alarm_cursor != self._cursors.get(member.prefix, "")
            if member.answers and (has_news or not report.heard) and not (report.asking and not report.asking.done()):
                report.asking = self._host.spawn(self._fetch(member, report))

    async def acknowledge(self, pvs: Iterable[str], user: str) -> None:
        """It lasts until the alarm ends, or gets worse."""
        changed, notes = {}, []
        for alarm in filter(None, map(self.active.get, pvs)):
            pv, now, alarm["by"] = alarm["pv"], time.time_ns(), user
            since = self._standing[pv].since if pv in self._standing else now
            changed[pv] = self._standing[pv] = Standing(alarm["ioc"], since, user, alarm["severity"])
            notes.append({key: alarm[key] for key in ("pv", "severity", "status", "by")} | {"time": now})
        try:
            await self._save(Update(changed, notes=notes))
        except StationError as error:
            raise StationError(f"acknowledged, but that is not in the history: {error}") from None

    def _silence(self, member: Member, report: _Report) -> list[Json]:
        pv, now = f"{member.prefix}ioc:HEARTBEAT", time.time_ns()
        if member.answers:
            if self._standing.pop(pv, None):
                self._host.spawn(
                    self._save(Update({pv: None}, [{"pv": pv, "time": now, "value": "Answering"} | _CLEARED]))
                )
            return []
        if not report.heard and time.monotonic() - self._started < FIRST_CONTACT:
            return []
        alarm: Json = {"pv": pv, "value": "Silent", "severity": int(Severity.INVALID), "status": "COMM"}
        if pv not in self._standing:
            self._standing[pv] = standing = Standing(member.prefix, now)
            self._host.spawn(self._save(Update({pv: standing}, [alarm | {"time": now}])))
        return [alarm | {"desc": f"{member.name} is not answering", "ack": False, "numeric": False}]

    async def _fetch(self, member: Member, report: _Report) -> None:
        prefix = member.prefix
        reply = await member.ask({"ask": "alarms", "after": self._cursors.get(prefix, "")})
        # A process of the first release tells of no changes, so they are found by comparing.
        changes, now = reply.get("changes", []), reply.get("now", time.time_ns())
        standing = {
            pv: each for pv, each in self._standing.items() if each.ioc == prefix and pv != f"{prefix}ioc:HEARTBEAT"
        }
        before = dict(standing)
        for change in changes:
            if change["severity"]:
                standing[change["pv"]] = _after(standing.get(change["pv"]), change, prefix, change["time"])
            else:
                standing.pop(change["pv"], None)
        if reply.get("caught_up", True):
            changes += _reconcile(standing, reply, report.alarms, prefix, now)
        report.alarms, report.more, report.heard = reply["alarms"], reply["more"], True
        changed = {pv: standing.get(pv) for pv in before.keys() | standing.keys() if before.get(pv) != standing.get(pv)}
        for pv in before.keys() - standing.keys():
            del self._standing[pv]
        self._standing.update(standing)
        lost = [{"pv": f"{prefix}*", "time": now, "lost": reply["lost"]}] if reply.get("lost") else []
        if self._cursors.get(prefix, "") != (cursor := reply.get("cursor", "")) or changed or changes:
            self._cursors[prefix] = cursor
            await self._save(Update(changed, changes, lost, {prefix: cursor}))

    async def _save(self, update: Update) -> None:
        try:
            await self._store.write(update)
        except StationError as error:
            self._host.health.report("alarm history", f"the alarm history has a hole: {error}")
            raise
        self._host.health.report("alarm history", self._store.trouble)


def _reconcile(standing: dict[str, Standing], reply: Json, previous: list[Json], ioc: str, now: int) -> list[Json]:
    """Bring `standing` into line with the alarms that a process lists. Returns the changes that it had not told of."""
    active, was = ({alarm["pv"]: alarm for alarm in each} for each in (reply["alarms"], previous))
    changes: list[Json] = []
    for pv in [] if reply["more"] else standing.keys() - active.keys():
        del standing[pv]
        changes.append({"pv": pv, "time": now} | _CLEARED)
    for pv, alarm in active.items():
        if pv not in standing and alarm["status"] != "UDF":  # which is only the wait for a first reading
            changes.append({key: alarm[key] for key in ("pv", "severity", "status", "value", "egu")} | {"time": now})
        again = alarm["value"] == "Alert" and was.get(pv, {}).get("value") in ("Acknowledged", "Latched")
        standing[pv] = _after(standing.get(pv), alarm, ioc, now, again)
    return changes


def _after(standing: Standing | None, alarm: Json, ioc: str, time: int, again: bool = False) -> Standing:
    """An alarm that gets worse, or an alert that is raised `again`, must be acknowledged anew."""
    if standing is None:
        return Standing(ioc, time)
    return Standing(ioc, standing.since) if again or alarm["severity"] > standing.accepted else standing
