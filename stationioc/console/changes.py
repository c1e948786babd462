"""The console's routes that change things, and the login that they need."""

import json
import logging
from collections.abc import Callable
from contextlib import suppress
from types import UnionType
from typing import Any

from aiohttp import web

from stationioc.cells import Json
from stationioc.console.alarms import Alarms
from stationioc.console.live import Live
from stationioc.console.logins import LIFETIME, WINDOW, Logins, TooMany
from stationioc.console.members import Members
from stationioc.errors import Refused, StationError
from stationioc.layout.names import plain_name

LONGEST_PUT = 600.0

log = logging.getLogger(__name__)


class Changes:
    def __init__(
        self, name: str, members: Members, alarms: Alarms, logins: Logins, live: Live, changed: Callable[[], None]
    ) -> None:
        self.secure = False
        self.setpoints: set[str] = set()  # of the dashboards
        self._live = live
        self._cookie = f"stationioc-{name}"
        self._members, self._alarms, self._logins, self._changed = members, alarms, logins, changed

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/session", self._session),
            web.post("/api/login", self._log_in),
            web.post("/api/logout", self._log_out),
            web.post("/api/put", self._put),
            web.post("/api/acknowledge", self._acknowledge),
        ]

    def _user(self, request: web.Request) -> str:
        if not (user := self._logins.user_of(request.cookies.get(self._cookie, ""))):
            raise web.HTTPUnauthorized(text="log in to change things")
        return user

    async def _session(self, request: web.Request) -> web.Response:
        user = self._logins.user_of(request.cookies.get(self._cookie, ""))
        return web.json_response({"user": user, "logins": bool(self._logins.users)})

    async def _log_in(self, request: web.Request) -> web.Response:
        user, password = await _fields(request, user=str, password=str)
        try:
            token = await self._logins.log_in(user[:100], password[:1000], request.remote or "")
        except TooMany:
            raise web.HTTPTooManyRequests(text=f"too many attempts; wait {WINDOW / 60:g} minutes") from None
        shown = user if user in self._logins.users else "?"
        log.info("login peer=%s user=%.100r %s", request.remote, shown, "ok" if token else "failed")
        if not token:
            raise web.HTTPForbidden(text="wrong name or password")
        response = web.json_response({"user": user, "logins": True})
        response.set_cookie(
            self._cookie, token, max_age=int(LIFETIME), httponly=True, samesite="Strict", secure=self.secure
        )
        return response

    async def _log_out(self, request: web.Request) -> web.Response:
        self._logins.log_out(request.cookies.get(self._cookie, ""))
        return await self._session(request)

    async def _put(self, request: web.Request) -> web.Response:
        """With an `ioc` of null, to a setpoint of a dashboard that is no record of ours."""
        user = self._user(request)
        prefix, pv, value = await _fields(request, ioc=str | None, pv=str, value=str | int | float)
        return web.json_response(await self._put_as(request, user, prefix, pv, value))

    async def _put_as(self, request: web.Request, user: str, prefix: str | None, pv: str, value: object) -> object:
        outcome = "not known"
        try:
            if prefix is None:
                result = await self._put_elsewhere(pv, value)
            else:
                question = {"ask": "put", "pv": pv, "value": value, "user": user}
                result = await self._members.get(prefix).ask(question, LONGEST_PUT)
            outcome = "ok"
            return result
        except StationError as error:
            outcome = f"failed: {error}"
            raise
        finally:
            log.info("put peer=%s user=%r pv=%.100s new=%.300r %s", request.remote, user, pv, value, outcome)

    async def _put_elsewhere(self, pv: str, value: object) -> Json:
        """Such a put bears the console's own name, so it must not reach a record whose IOC could ask for the user's."""
        if pv not in self.setpoints:
            raise Refused("a PV of another IOC can be set only if a dashboard lists it among its setpoints")
        for owner in self._members.owners(name := plain_name(pv).partition(".")[0]):
            if await owner.ask({"ask": "record", "pv": name}):
                raise Refused(f"{pv} is of {owner.name}, which must be named as its ioc")
        if value == "":
            raise Refused("give a value")
        return {"value": await self._live.put(pv, value, LONGEST_PUT)}

    async def _acknowledge(self, request: web.Request) -> web.Response:
        user = self._user(request)
        (pvs,) = await _fields(request, pvs=list)
        done = []
        try:
            for pv in [pv for pv in pvs if isinstance(pv, str)]:
                if alarm := self._alarms.active.get(pv):
                    if alarm["ack"]:
                        await self._put_as(request, user, alarm["ioc"], f"{pv}:ack", 1)
                    done.append(pv)
                    log.info("acknowledged peer=%s user=%r pv=%s", request.remote, user, pv)
        finally:
            await self._alarms.acknowledge(done, user)
            self._changed()
        return web.json_response({})


async def _fields(request: web.Request, **kinds: type | UnionType) -> list[Any]:
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        body = json.loads(await request.read())
        if all(isinstance(body[key], kind) for key, kind in kinds.items()):
            return [body[key] for key in kinds]
    raise Refused(f"the body is a JSON object with {', '.join(kinds)}")
