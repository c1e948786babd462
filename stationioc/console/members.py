"""The processes that a console shows, and asking them things."""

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
        self._host = host
        self._heard = -QUIET
        self._beat = host.clients.watch(f"{prefix}ioc:HEARTBEAT", self._heartbeat)
        self._about: Json = {}
        self._status = host.clients.watch(f"{prefix}ioc:status", self._announced)
        self._severity = host.clients.watch(f"{prefix}ioc:severity", lambda _: None)

    @property
    def answers(self) -> bool:
        return self._beat.connected and time.monotonic() - self._heard < QUIET

    @property
    def starts(self) -> tuple[str, ...]:
        """Of the names of its records."""
        others = self._about.get("others")
        return self.prefix, *map(str, others if isinstance(others, list) else ())

    @property
    def name(self) -> str:
        return str(self._about.get("name", self.prefix))

    @property
    def alarm_cursor(self) -> str:
        return str(self._about.get("alarms", ""))

    def describe(self) -> Json:
        state = "Running" if self.answers else "Silent"
        own = {"name": self.name, "prefix": self.prefix, "starts": self.starts}
        return status_row(self._about) | own | {"state": state}

    @property
    def severity(self) -> int:
        value = self._severity.latest and self._severity.latest.value
        return int(value) if self.answers and isinstance(value, int | float) else 3

    async def ask(self, question: Json, timeout: float = LONGEST_QUESTION) -> Any:
        """Raises `StationError`."""
        if not self.answers:
            raise StationError(f"{self.name} is not answering")
        request = as_bytes(json.dumps(question).encode())
        try:
            reply = await self._host.clients.call(f"{self.prefix}ioc:browse", request, timeout)
        except StationError as error:
            if str(error).startswith("unknown question"):
                raise StationError(f"{self.name} cannot tell this, perhaps as it runs an older release") from None
            raise
        try:
            return json.loads(bytes_of(reply))
        except ValueError:
            raise StationError(f"{self.prefix} has given a malformed answer") from None

    def close(self) -> None:
        self._host.clients.drop(self._beat, self._status, self._severity)

    def _announced(self, watch: Watch) -> None:
        self._about = said(watch)

    def _heartbeat(self, watch: Watch) -> None:
        if watch.connected:
            self._heard = time.monotonic()
        else:
            self._host.clients.forget(f"{self.prefix}ioc:browse")


class Members:
    def __init__(self, host: Host, site: str | None, others: tuple[str, ...]) -> None:
        self.by_prefix: dict[str, Member] = {}
        self.summary: Json = {"site": None, "members": []}
        self._host = host
        self._site, self._others = site, others
        self._registry = None if site is None else host.clients.watch(f"{site}ioc:registry", lambda _: self.update())
        self._rows: list[Json] = []
        self.update()

    def owners(self, pv: str) -> list[Member]:
        """Those that may have a record of this name, the likeliest first."""
        fits = {each: [len(start) for start in each.starts if pv.startswith(start)] for each in self.by_prefix.values()}
        return sorted(filter(fits.get, fits), key=lambda member: -max(fits[member]))

    def get(self, prefix: str) -> Member:
        if prefix not in self.by_prefix:
            raise StationError(f"this console shows no process with the prefix {prefix}")
        return self.by_prefix[prefix]

    def of_kind(self, kind: str) -> list[Member]:
        return [member for member in self.by_prefix.values() if member.describe()["kind"] == kind]

    async def ask_all(
        self, question: Json, timeout: float = LONGEST_QUESTION, kind: str | None = None
    ) -> tuple[dict[Member, Json], dict[str, str]]:
        """The answers; and by name, why any other gave none."""
        members = self.of_kind(kind) if kind else list(self.by_prefix.values())
        outcomes = await asyncio.gather(*(each.ask(question, timeout) for each in members), return_exceptions=True)
        answers, failures = {}, {}
        for member, outcome in zip(members, outcomes, strict=True):
            if isinstance(outcome, BaseException):
                failures[member.name] = str(outcome)
            else:
                answers[member] = outcome
        return answers, failures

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
