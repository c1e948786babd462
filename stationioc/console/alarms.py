"""The alarms that are active, since when, and who has acknowledged them."""

import time
from collections.abc import Iterable

from stationioc.cells import Json
from stationioc.console.members import Member
from stationioc.epics import Severity

FIRST_CONTACT = 15.0  # seconds for which a process that has not been heard yet is no alarm


class Alarms:
    def __init__(self) -> None:
        self.active: dict[str, Json] = {}
        self.more = False
        self._started = time.monotonic()
        self._heard: set[str] = set()

    def update(self, members: Iterable[Member]) -> None:
        """An acknowledgement lasts until its alarm ends, or gets worse."""
        before, self.active, self.more = self.active, {}, False
        for member in members:
            self.more |= member.more_alarms
            for alarm in [*self._silence(member), *member.alarms]:
                old = before.get(alarm["pv"], {"since": time.time(), "by": None, "accepted": 0})
                kept = {key: old[key] for key in ("since", "by", "accepted")}
                if alarm["severity"] > old["accepted"] or (
                    alarm["value"] == "Alert" and old.get("value") in ("Acknowledged", "Latched")
                ):
                    kept |= {"by": None, "accepted": 0}
                self.active[alarm["pv"]] = alarm | kept | {"ioc": member.prefix}

    def acknowledge(self, pv: str, user: str) -> None:
        if alarm := self.active.get(pv):
            alarm |= {"by": user, "accepted": alarm["severity"]}

    def _silence(self, member: Member) -> list[Json]:
        if member.answers:
            self._heard.add(member.prefix)
        if member.answers or (member.prefix not in self._heard and time.monotonic() - self._started < FIRST_CONTACT):
            return []
        about = {"pv": f"{member.prefix}ioc:HEARTBEAT", "desc": f"{member.describe()['name']} is not answering"}
        alarm = {"value": "Silent", "severity": int(Severity.INVALID), "status": "COMM", "ack": False, "numeric": False}
        return [about | alarm]
