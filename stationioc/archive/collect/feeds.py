"""The IOCs that an archiver follows by their journals."""

import asyncio
import math
from collections.abc import Callable

from stationioc.archive.collect.follower import Follower
from stationioc.archive.collect.intake import Intake
from stationioc.archive.collect.roster import Enrolment, Roster
from stationioc.archive.store.interface import Store
from stationioc.station.service import Host
from stationioc.times import EARLIEST, LATEST, parse_time


class Feeds:
    def __init__(self, host: Host, store: Store, intake: Intake, name: str, on_monitored: Callable[[], None]) -> None:
        self.by_prefix: dict[str, Follower] = {}
        self._host = host
        self._on_monitored = on_monitored
        self._store = store
        self._intake = intake
        self._name = f"{name}/{store.identity[:8]}"
        self._leaving: dict[str, asyncio.Task[None]] = {}
        self._roster: Roster | None = None
        self._stored = 0

    @property
    def stored(self) -> int:
        return self._stored + sum(follower.ledger.counts["stored"] for follower in self.by_prefix.values())

    @property
    def journalled(self) -> list[Follower]:
        """With those that have not been seen."""
        return [follower for follower in self.by_prefix.values() if follower.fallback.pvs is None]

    @property
    def monitored(self) -> dict[str, Enrolment]:
        """The PVs of the IOCs that have no journal."""
        followers = self.by_prefix.values()
        return {pv: Enrolment(each.ledger.group, "pva") for each in followers for pv in each.fallback.pvs or ()}

    def of(self, group: str) -> list[Follower]:
        return [follower for follower in self.journalled if follower.ledger.group == group]

    def follow(self, roster: Roster) -> None:
        self._roster = roster
        wanted = {prefix: name for name, group in roster.groups.items() if not group.paused for prefix in group.iocs}
        for prefix in self.by_prefix.keys() - wanted.keys():
            follower = self.by_prefix.pop(prefix)
            self._stored += follower.ledger.counts["stored"]
            self._leaving[prefix] = asyncio.create_task(follower.stop())
        self._leaving = {prefix: task for prefix, task in self._leaving.items() if not task.done()}
        for prefix in wanted.keys() - self._leaving.keys():  # two at once would each have a cursor
            if prefix not in self.by_prefix:
                self.by_prefix[prefix] = Follower(
                    self._store, self._host.clients, prefix, self._name, self._on_monitored
                )
            follower, group = self.by_prefix[prefix], roster.groups[wanted[prefix]]
            follower.ledger.group, follower.ledger.listed = wanted[prefix], roster.pvs
            start, end = (parse_time(date) if date else None for date in (group.start, group.end))
            follower.ledger.window = (start or EARLIEST, end - 1 if end else LATEST)
            follower.tally, follower.rate = self._intake.tallies[wanted[prefix]], group.backfill or math.inf

    def tick(self) -> None:
        if self._leaving and self._roster:
            self.follow(self._roster)

    async def stop(self) -> None:
        self._roster = None
        await asyncio.gather(*self._leaving.values(), *(follower.stop() for follower in self.by_prefix.values()))
