"""The routes that show and change what is archived: the appliance's, and our own for groups."""

import asyncio
import hmac
import json
import math
from collections.abc import Awaitable, Callable
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from aiohttp import web

from stationioc.archive.appliance.retrieval import MAX_NAMES, MAX_PATTERN, matching
from stationioc.archive.archiver import Archiver
from stationioc.archive.model import Manage
from stationioc.cells import Json
from stationioc.errors import StationError
from stationioc.layout.access import is_in
from stationioc.layout.names import plain_name, spellings
from stationioc.times import format_duration, format_time

LOOPBACK = ("127.0.0.0/8", "::1/128")

Call = Callable[[web.Request], Awaitable[object]]


def check_allowed(request: web.Request, manage: Manage) -> None:
    """The appliance's calls change things by GET, so any page that a browser shows could make them."""
    headers = request.headers
    hosts = manage.hosts if manage.hosts is not None else None if manage.token else LOOPBACK
    if hosts is not None and not is_in(request.remote or "0.0.0.0", hosts):
        raise web.HTTPForbidden(
            text=f"changes are not taken from {request.remote}; see `manage` in the archiver's file"
        )
    if manage.token:
        given = headers.get("Authorization", "").removeprefix("Bearer ").encode(errors="replace")
        if not hmac.compare_digest(given, manage.token.get_secret_value().encode()):
            raise web.HTTPUnauthorized(
                text="send the token, as Authorization: Bearer TOKEN", headers={"WWW-Authenticate": "Bearer"}
            )
    # Over plain HTTP a browser may say nothing of where a request comes from, except that it is a browser.
    is_browser = not manage.token and headers.get("User-Agent", "").startswith("Mozilla/")
    site = headers.get("Sec-Fetch-Site", "cross" if is_browser else "none")
    if "Origin" in headers or "Referer" in headers or site != "none":
        raise web.HTTPForbidden(text="changes are not taken from web pages")


class Management:
    def __init__(self, archiver: Archiver) -> None:
        self._archiver = archiver

    def routes(self) -> list[web.RouteDef]:
        reading: dict[str, Call] = {
            "getAllPVs": self._all,
            "getPVStatus": self._status,
            "getCurrentlyDisconnectedPVs": partial(self._disconnected, never=False),
            "getNeverConnectedPVs": partial(self._disconnected, never=True),
        }
        changing: dict[str, Call] = {
            "archivePV": self._archive,
            "changeArchivalParameters": self._resample,
            "pauseArchivingPV": partial(self._switch, action="pause"),
            "resumeArchivingPV": partial(self._switch, action="resume"),
            "deletePV": self._delete,
        }
        routes = [web.get("/api/groups", partial(self._answer, self._groups, False))]
        routes.append(web.post("/api/change", partial(self._answer, self._change, True)))
        for name, call in (reading | changing).items():
            handler = partial(self._answer, call, name in changing)
            routes += [web.get(f"/mgmt/bpl/{name}", handler, allow_head=False), web.post(f"/mgmt/bpl/{name}", handler)]
        return routes

    async def _answer(self, call: Call, changes: bool, request: web.Request) -> web.Response:
        if changes:
            check_allowed(request, self._archiver.file.manage)
        try:
            return web.json_response(await call(request))
        except StationError as error:
            return web.json_response({"validation": str(error)}, status=400)

    async def _groups(self, request: web.Request) -> object:
        return self._archiver.describe_groups()

    async def _change(self, request: web.Request) -> object:
        await self._archiver.change(await _json(request), request.remote or "")
        return {"status": "ok"}

    async def _all(self, request: web.Request) -> object:
        return await asyncio.to_thread(matching, sorted(self._archiver.names()), request)

    async def _disconnected(self, request: web.Request, never: bool) -> object:
        gaps = self._archiver.intake.gaps
        return [{"pvName": name} for name in self._archiver.sources.missing if (name not in gaps) == never]

    async def _names(self, request: web.Request) -> list[str]:
        names = [plain_name(entry["pv"]) for entry in await _entries(request)]
        known = self._archiver.names()

        def expand() -> list[str]:
            globs = [name.replace("[", "[[]") for name in names if "*" in name or "?" in name]
            if len(globs) > 20:
                raise StationError("give at most 20 patterns")
            found = [name for name in known if any(fnmatchcase(name, glob) for glob in globs)]
            return list(dict.fromkeys([name for name in names if "*" not in name and "?" not in name] + sorted(found)))

        return await asyncio.to_thread(expand)

    async def _status(self, request: web.Request) -> object:
        return [{"pvName": name, **self._status_of(name)} for name in await self._names(request)]

    def _status_of(self, name: str) -> dict[str, str]:
        archiver = self._archiver
        if not (entry := archiver.sources.pvs.get(name)):
            for follower in archiver.feeds.by_prefix.values():
                if name in follower.ledger.names:
                    connected = json.dumps(follower.connected)
                    return {"status": "Being archived", "connectionState": connected, "isMonitored": "true"}
            return {"status": "Not being archived"}
        if not (inlet := archiver.sources.by_name.get(name)):
            return {"status": "Paused"}
        group = archiver.roster.groups[entry.group]
        if not inlet.connected and name not in archiver.intake.gaps:
            return {"status": "Initial sampling"}
        return {
            "status": "Being archived",
            "connectionState": json.dumps(inlet.connected),
            "isMonitored": json.dumps(group.mode == "monitor"),
            "samplingPeriod": str(group.period),
            "lastEvent": "Never" if inlet.last_time is None else format_time(inlet.last_time),
        }

    async def _archive(self, request: web.Request, again: bool = False) -> object:
        results = []
        by_group: dict[str, Json] = {}
        for entry in await _entries(request):
            name, known = plain_name(entry["pv"]), self._archiver.roster.pvs.get(plain_name(entry["pv"]))
            if again and not known:
                raise StationError(f"{name} is not being archived")
            results.append({"pvName": name, "status": "Already submitted" if known else "Archive request submitted"})
            if again or not known:
                change = _placement(entry)
                is_pva = known.protocol == "pva" if known else entry["pv"].strip().startswith("pva://")
                by_group.setdefault(change["group"], change)["pvs"].append("pva://" * is_pva + name)
        for change in by_group.values():
            await self._archiver.change(change, request.remote or "")
        return results

    async def _resample(self, request: web.Request) -> object:
        await self._archive(request, again=True)
        return {"status": "ok"}

    async def _switch(self, request: web.Request, action: str) -> object:
        names, known = await self._names(request), self._archiver.roster.pvs
        if valid := [name for name in names if name in known]:
            await self._archiver.change({"action": action, "pvs": valid}, request.remote or "")
        results = [
            {"pvName": name} | ({"status": "ok"} if name in known else {"validation": f"{name} is not being archived"})
            for name in names
        ]
        return results[0] if len(results) == 1 and request.method == "GET" else results

    async def _delete(self, request: web.Request) -> object:
        (entry, *others) = await _entries(request)
        name = plain_name(entry["pv"])
        if others:
            raise StationError("delete one PV at a time")
        stored = await asyncio.to_thread(self._archiver.store.known)
        if name not in self._archiver.roster.pvs and stored.keys().isdisjoint(spellings(name)):
            raise StationError(f"{name} is not in the archive")
        if name in self._archiver.sources.by_name:
            return {"validation": f"pause {name} before deleting it"}
        if name in self._archiver.roster.pvs:
            await self._archiver.change({"action": "remove", "pvs": [name]}, request.remote or "")
        if str(entry.get("deleteData")).lower() == "true":
            await self._archiver.erase(name)
        return {"status": "ok"}


def _placement(entry: Json) -> Json:
    """A policy names a group. Without one, a PV goes in a group for its way of sampling."""
    change: Json = {"action": "add", "pvs": []}
    method = str(entry.get("samplingmethod") or "MONITOR").upper()
    if entry.get("policy"):
        return change | {"group": str(entry["policy"])}
    if method == "MONITOR":
        return change | {"group": "default", "settings": {"mode": "monitor"}}
    try:
        seconds = float(entry.get("samplingperiod") or 1)
    except (TypeError, ValueError):
        seconds = math.nan
    if method != "SCAN" or not 0 < seconds < 10**8:
        raise StationError("samplingmethod is MONITOR or SCAN, and samplingperiod a number of seconds")
    group = f"scan-{format_duration(seconds).replace('.', '_')}"
    return change | {"group": group, "settings": {"mode": "scan", "period": seconds}}


async def _json(request: web.Request) -> Any:
    try:
        return json.loads(await request.read())
    except (ValueError, RecursionError):
        raise StationError("the body is not JSON") from None


async def _entries(request: web.Request) -> list[Json]:
    """A PV and its parameters for each that is named: in the query, in a form, or in a JSON list."""
    if request.method == "POST" and (await request.read()).lstrip().startswith(b"["):
        entries = [entry if isinstance(entry, dict) else {"pv": entry} for entry in await _json(request)]
    else:
        given = {**request.query, **(await request.post())}
        entries = [given | {"pv": name} for name in str(given.get("pv", "")).split(",") if name.strip()]
    are_names = all(isinstance(entry.get("pv"), str) and len(entry["pv"]) <= MAX_PATTERN for entry in entries)
    if not 0 < len(entries) <= MAX_NAMES or not are_names:
        raise StationError(f"give from 1 to {MAX_NAMES} names, as pv")
    return entries
