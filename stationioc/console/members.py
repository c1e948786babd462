"""The processes that a console shows, asking them things, and their alarms."""

import asyncio
import json
import time
from typing import Any

from stationioc.cells import Json
from stationioc.clients.reports import said, status_row, table_rows
from stationioc.clients.sink import Watch
from stationioc.errors import StationError
from stationioc.serve.pva.extras import as_bytes, bytes_of
from stationioc.station.service import Host

QUIET = 5.0  # seconds with no heartbeat, after which a process's values are marked as stale
LONGEST_QUESTION = 30.0


class Member:
    def __init__(self, host: Host, prefix: str) -> None:
        self.prefix = prefix
        self.alarms: list[Json] = []
        self.more_alarms = False
        self._host = host
        self._heard = -QUIET
        self._asking: asyncio.Task[None] | None = None
        self._beat = host.clients.watch(f"{prefix}ioc:HEARTBEAT", self._heartbeat)
        self._status, self._severity = (
            host.clients.watch(f"{prefix}ioc:{key}", lambda _: None) for key in ("status", "severity")
        )

    @property
    def answers(self) -> bool:
        return self._beat.connected and time.monotonic() - self._heard < QUIET

    @property
    def starts(self) -> tuple[str, ...]:
        """Of the names of its records."""
        others = said(self._status).get("others")
        return self.prefix, *map(str, others if isinstance(others, list) else ())

    def describe(self) -> Json:
        about, state = said(self._status), "Running" if self.answers else "Silent"
        own = {"name": str(about.get("name", self.prefix)), "prefix": self.prefix, "starts": self.starts}
        return status_row(about) | own | {"state": state}

    @property
    def severity(self) -> int:
        value = self._severity.latest and self._severity.latest.value
        return int(value) if self.answers and isinstance(value, int | float) else 3

    async def ask(self, question: Json, timeout: float = LONGEST_QUESTION) -> Any:
        """Raises `StationError`."""
        if not self.answers:
            raise StationError(f"{self.describe()['name']} is not answering")
        reply = await self._host.clients.call(
            f"{self.prefix}ioc:browse", as_bytes(json.dumps(question).encode()), timeout
        )
        try:
            return json.loads(bytes_of(reply))
        except ValueError:
            raise StationError(f"{self.prefix} has given a malformed answer") from None

    def tick(self) -> None:
        """A process with nothing in alarm is not asked, which spares its link. One that is away keeps its last."""
        if self.answers and not self.severity:
            self.alarms, self.more_alarms = [], False
        elif self.answers and not (self._asking and not self._asking.done()):
            self._asking = self._host.spawn(self._fetch_alarms())

    def close(self) -> None:
        self._host.clients.drop(self._beat, self._status, self._severity)

    def _heartbeat(self, watch: Watch) -> None:
        if watch.connected:
            self._heard = time.monotonic()
        else:
            self._host.clients.forget(f"{self.prefix}ioc:browse")

    async def _fetch_alarms(self) -> None:
        reply = await self.ask({"ask": "alarms"})
        self.alarms, self.more_alarms = reply["alarms"], reply["more"]


class Members:
    def __init__(self, host: Host, site: str | None, others: tuple[str, ...]) -> None:
        self.by_prefix: dict[str, Member] = {}
        self.summary: Json = {"site": None, "members": []}
        self._host = host
        self._site, self._others = site, others
        self._registry = None if site is None else host.clients.watch(f"{site}ioc:registry", lambda _: self.update())
        self._rows: list[Json] = []
        self.update()

    def has(self, pv: str) -> bool:
        return pv.startswith(tuple(self.by_prefix)) or any(
            pv.startswith(each.starts) for each in self.by_prefix.values()
        )

    def get(self, prefix: str) -> Member:
        if prefix not in self.by_prefix:
            raise StationError(f"this console shows no process with the prefix {prefix}")
        return self.by_prefix[prefix]

    def of_kind(self, kind: str) -> list[Member]:
        return [member for member in self.by_prefix.values() if member.describe()["kind"] == kind]

    def update(self) -> None:
        if self._registry and (table := said(self._registry).get("value")):
            self._rows = table_rows(table)
        rows = {row["prefix"]: row for row in self._rows}
        wanted = dict.fromkeys([*rows, *self._others, *([] if self._site is None else [self._site])])
        for prefix in self.by_prefix.keys() - wanted.keys():
            self.by_prefix[prefix].close()
        self.by_prefix = {prefix: self.by_prefix.get(prefix) or Member(self._host, prefix) for prefix in wanted}
        described = []
        for prefix, member in self.by_prefix.items():
            row = member.describe() | rows.get(prefix, {}) | {"answers": member.answers, "severity": member.severity}
            described.append(row | ({"state": "Silent"} if row["state"] == "Running" and not member.answers else {}))
        site = next((row for row in described if row["prefix"] == self._site), None)
        self.summary = {"site": site, "members": [row for row in described if row is not site]}

    def tick(self) -> None:
        self.update()
        for member in self.by_prefix.values():
            member.tick()
