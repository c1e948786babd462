"""Passwords, attempts at them, and who is logged in."""

import asyncio
import hashlib
import hmac
import secrets
import time
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from pydantic import SecretStr

WINDOW = 300.0  # seconds in which failures are counted
BY_ADDRESS, BY_USER, IN_ALL = 5, 20, 1000
LIFETIME = 12 * 3600.0
MAX_SESSIONS = 1000


def hash_password(password: str, salt: bytes | None = None) -> str:
    """The 1 is the version of these costs."""
    salt = salt or secrets.token_bytes(16)
    key = hashlib.scrypt(password.encode(errors="replace"), salt=salt, n=2**15, r=8, p=1, maxmem=2**26, dklen=32)
    return f"scrypt:1:{salt.hex()}:{key.hex()}"


class TooMany(Exception):
    pass


class _Attempt(NamedTuple):
    time: float
    address: str
    user: str


class _Login(NamedTuple):
    user: str
    hash: str  # a new password ends it
    until: float


class Logins:
    def __init__(self) -> None:
        self.users: Mapping[str, SecretStr] = {}
        self._failures: deque[_Attempt] = deque()
        self._sessions: dict[str, _Login] = {}
        self._hashing = asyncio.Lock()

    async def log_in(self, user: str, password: str, address: str) -> str | None:
        """A session's token; None for a wrong name or password. Raises `TooMany`."""
        attempt, failures = _Attempt(time.monotonic(), address, user), self._failures
        while failures and failures[0].time < attempt.time - WINDOW:
            failures.popleft()
        from_there = [each for each in failures if each.address == address]
        for count, limit in (
            (sum(each.user == user for each in from_there), BY_ADDRESS),
            (len(from_there), BY_USER),
            (sum(each.user == user for each in failures), BY_USER),
            (len(failures), IN_ALL),
        ):
            if count >= limit:
                raise TooMany
        failures.append(attempt)  # at once, so that attempts sent together are counted
        known = self.users[user].get_secret_value() if user in self.users else f"scrypt:1:{'0' * 32}:"
        async with self._hashing:
            found = await asyncio.to_thread(hash_password, password, bytes.fromhex(known.split(":")[2]))
        if not hmac.compare_digest(found, known):
            return None
        self._failures = deque(each for each in self._failures if each[1:] != attempt[1:])
        token = secrets.token_urlsafe(32)
        self._sessions = dict(
            [*self._sessions.items(), (token, _Login(user, known, attempt.time + LIFETIME))][-MAX_SESSIONS:]
        )
        return token

    def log_out(self, token: str) -> None:
        self._sessions.pop(token, None)

    def user_of(self, token: str) -> str | None:
        session = self._sessions.get(token)
        if session and time.monotonic() < session.until and self.users.get(session.user) == SecretStr(session.hash):
            return session.user
        return None
