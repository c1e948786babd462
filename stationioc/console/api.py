"""The console's routes. Anyone may look; a change needs a login."""

import asyncio
import json
import logging
from collections.abc import Callable
from contextlib import suppress
from types import UnionType
from typing import Any

from aiohttp import web

from stationioc.cells import Json
from stationioc.console.alarms import Alarms
from stationioc.console.logins import LIFETIME, WINDOW, Logins, TooMany
from stationioc.console.members import Member, Members
from stationioc.errors import Refused, StationError
from stationioc.times import SECOND

LONGEST_PUT = 600.0
MAX_PVS = 12  # in one download


log = logging.getLogger(__name__)


class Api:
    def __init__(
        self, name: str, members: Members, alarms: Alarms, logins: Logins, changed: Callable[[], None]
    ) -> None:
        self.secure = False
        self._cookie = f"stationioc-{name}"
        self._members, self._alarms, self._logins, self._changed = members, alarms, logins, changed

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/session", self._session),
            web.get("/api/{ask:list|form|groups}", self._pass_on),
            web.get("/api/search", self._search),
            web.get("/api/history", self._history),
            web.get("/api/history.csv", self._csv),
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
        user = self._user(request)
        prefix, pv, value = await _fields(request, ioc=str, pv=str, value=str | int | float)
        return web.json_response(await self._put_as(request, user, self._members.get(prefix), pv, value))

    async def _put_as(self, request: web.Request, user: str, member: Member, pv: str, value: object) -> object:
        outcome = "not known"
        try:
            result = await member.ask({"ask": "put", "pv": pv, "value": value, "user": user}, LONGEST_PUT)
            outcome = "ok"
            return result
        except StationError as error:
            outcome = f"failed: {error}"
            raise
        finally:
            log.info("put peer=%s user=%r pv=%.100s new=%.300r %s", request.remote, user, pv, value, outcome)

    async def _acknowledge(self, request: web.Request) -> web.Response:
        user = self._user(request)
        (pvs,) = await _fields(request, pvs=list)
        try:
            for pv in [pv for pv in pvs if isinstance(pv, str)]:
                if alarm := self._alarms.active.get(pv):
                    if alarm["ack"]:
                        await self._put_as(request, user, self._members.get(alarm["ioc"]), f"{pv}:ack", 1)
                    self._alarms.acknowledge(pv, user)
                    log.info("acknowledged peer=%s user=%r pv=%s", request.remote, user, pv)
        finally:
            self._changed()
        return web.json_response({})

    async def _pass_on(self, request: web.Request) -> web.Response:
        member = self._members.get(request.query.get("ioc", ""))
        return web.json_response(await member.ask({"path": "", "offset": 0, **request.query, **request.match_info}))

    async def _search(self, request: web.Request) -> web.Response:
        members = list(self._members.by_prefix.values())
        question = {"ask": "search", "text": request.query.get("text", "")}
        replies = await asyncio.gather(*(member.ask(question, 5) for member in members), return_exceptions=True)
        found: Json = {"records": [], "more": False, "silent": []}
        for member, reply in zip(members, replies, strict=True):
            if isinstance(reply, BaseException):
                found["silent"].append(member.describe()["name"])
            else:
                found["records"] += [record | {"ioc": member.prefix} for record in reply["records"]]
                found["more"] |= reply["more"]
        return web.json_response(found)

    async def _from_archivers(self, question: Json) -> tuple[Member | None, Json | None]:
        """The answer of the first that has the PV."""
        failure = None
        for archiver in self._members.of_kind("archiver"):
            try:
                if reply := await archiver.ask(question):
                    return archiver, reply
            except StationError as error:
                failure = error
        if failure:
            raise failure
        return None, None

    async def _history(self, request: web.Request) -> web.Response:
        question = {"ask": "history", "pv": request.query.get("pv", ""), "points": request.query.get("points", "1000")}
        return web.json_response((await self._from_archivers(question | _range(request)))[1])

    async def _csv(self, request: web.Request) -> web.StreamResponse:
        headers = {
            "Content-Type": "text/csv; charset=utf-8",
            "Content-Disposition": 'attachment; filename="history.csv"',
        }
        questions = [{"ask": "csv", "pv": pv} | _range(request) for pv in request.query.getall("pv", [])[:MAX_PVS]]
        firsts = [await self._from_archivers(question) for question in questions]
        response = web.StreamResponse(headers=headers)
        await response.prepare(request)
        with suppress(ConnectionError, TimeoutError, StationError):
            await response.write(b"pv,time,value,severity,status\n")
            for question, (archiver, page) in zip(questions, firsts, strict=True):
                while archiver and page:
                    async with asyncio.timeout(60):
                        await response.write(page["text"].encode(errors="replace"))
                    page = page["next"] and await archiver.ask(question | {"from": page["next"]})
            return response
        if request.transport:  # with no last chunk, so that the browser knows that it has not had it all
            request.transport.abort()
        return response


def _range(request: web.Request) -> Json:
    try:
        return {key: round(float(request.query[key]) * SECOND) for key in ("from", "to")}
    except (KeyError, ValueError, OverflowError):
        raise Refused("give from and to, in Unix seconds") from None


async def _fields(request: web.Request, **kinds: type | UnionType) -> list[Any]:
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        body = json.loads(await request.read())
        if all(isinstance(body[key], kind) for key, kind in kinds.items()):
            return [body[key] for key in kinds]
    raise Refused(f"the body is a JSON object with {', '.join(kinds)}")
