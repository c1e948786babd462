"""Turns at summarising and deleting in an archiver's part of the store, between the archiver and imports.

ClickHouse has no locks. Each process writes its claim and then reads the others', so of two that claim at once at
least one sees the other, and withdraws.
"""

import json
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from stationioc.archive.store.clickhouse.hosts import Hosts
from stationioc.errors import StationError
from stationioc.times import SECOND

LEASE = 900 * SECOND  # after this, a process that has given no sign of life is taken to be dead
RENEWAL = 60 * SECOND


def this_process() -> list[str | int]:
    return [socket.gethostname(), os.getpid()]


def may_live(host: str, pid: int) -> bool:
    return host != socket.gethostname() or Path(f"/proc/{pid}").exists()


class Claim:
    def __init__(self, hosts: Hosts, archiver: str, name: str, version: Callable[[int, int], int]) -> None:
        self._hosts, self._archiver, self._key, self._version = hosts, archiver, f"turn {name}", version
        self._since = 0

    def take(self) -> bool:
        if self._is_contested():
            return False
        self._write(time.time_ns())
        if contested := self._is_contested():
            self._write(0)
        return not contested

    def renew(self) -> None:
        """Before each step."""
        if (age := time.time_ns() - self._since) > LEASE - 5 * RENEWAL:
            raise StationError(f"{self._hosts.server.url}: summarising was held up for so long that its turn is over")
        if age > RENEWAL:
            self._write(time.time_ns())

    def release(self) -> None:
        with suppress(StationError):  # then it lapses
            self._write(0)

    def _write(self, since: int) -> None:
        value = json.dumps([*this_process(), since] if since else None)
        row = (self._archiver, self._key, value)
        self._hosts.server.insert_rows("state", ("archiver", "key", "value"), [row], self._version(1, 0))
        self._since = since

    def _is_contested(self) -> bool:
        self._hosts.catch_up(["state"])
        found = self._hosts.server.rows(
            "SELECT argMax(value, version) AS claim, key = %(key)s AS own, max(version) FROM {db}.state"
            " WHERE archiver = %(me)s AND key >= 'turn ' AND key < 'turn!' GROUP BY key",
            me=self._archiver,
            key=self._key,
        )
        # What we write must replace what the last holder wrote, whatever the clock of its host said.
        self._version(0, max((version for _, _, version in found), default=0))
        claims = [json.loads(text) for text, own, _ in found if not own and text != "null"]
        return any(time.time_ns() - since < LEASE and may_live(host, pid) for host, pid, since in claims)
