"""Live values for browsers. Each has a task of its own that sends only the latest, so a slow one delays no other."""

import asyncio
import json
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import partial

import numpy as np
from aiohttp import WSMsgType, web

from stationioc.cells import Json, json_value
from stationioc.clients.clients import Clients
from stationioc.clients.seeker import Seeker
from stationioc.clients.sink import Watch
from stationioc.console.members import Members
from stationioc.epics import EPOCH, Severity, Status, status_name
from stationioc.errors import Refused
from stationioc.layout.names import check_pv, plain_name
from stationioc.records.spectrum import spectrum

MAX_BROWSERS = 200
MAX_WATCHED = 600  # by one browser
PACE = 0.1
PATIENCE = 2.0
LONGEST_SEND = 30.0
MAX_TEXT, MAX_ELEMENTS = 1000, 8


class _Tab:
    def __init__(self) -> None:
        self.watched: set[str] = set()
        self.changed: set[str] = set()
        self.news = asyncio.Event()
        self.described: dict[str, object] = {}


class Live:
    def __init__(self, clients: Clients, members: Members, shared: Callable[[], dict[str, str]]) -> None:
        """`shared` gives the JSON that every browser needs, by key."""
        self.listed: set[str] = set()  # the PVs on dashboards
        self.others: Sequence[str] = ()  # globs for more PVs of other IOCs
        self._seekers: dict[str, Seeker] = {}
        self._clients, self._members, self._shared = clients, members, shared
        self._browsers: set[_Tab] = set()
        self._watchers: dict[str, set[_Tab]] = defaultdict(set)

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/live", self._serve), web.get("/api/spectrum", self._spectrum)]

    async def put(self, pv: str, value: object, timeout: float) -> object:
        """To a PV that a browser shows. Returns the number that it then has. Raises `StationError`."""
        watch = self._watch_of(pv)
        await self._clients.put(watch, value, timeout)
        await self._clients.refresh(watch, PATIENCE)
        return json_value(watch.latest.value) if watch.latest and isinstance(watch.latest.value, int | float) else None

    def _watch_of(self, pv: str) -> Watch:
        if pv not in self._seekers or not (watch := self._seekers[pv].watch).connected:
            raise Refused(f"{pv} is not connected")
        return watch

    async def _spectrum(self, request: web.Request) -> web.Response:
        latest = self._watch_of(request.query.get("pv", "")).latest
        if not latest or not isinstance(latest.value, np.ndarray) or latest.value.dtype.kind not in "iuf":
            raise Refused("that is not an array of numbers")
        found = await asyncio.to_thread(spectrum, latest.value)
        return web.json_response(found | {"time": latest.time / 1e9, "severity": latest.severity})

    def wake(self) -> None:
        for browser in self._browsers:
            browser.news.set()

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        if len(self._browsers) >= MAX_BROWSERS:
            raise web.HTTPServiceUnavailable(text=f"{MAX_BROWSERS} browsers are connected already")
        socket, browser = web.WebSocketResponse(max_msg_size=2**17, heartbeat=LONGEST_SEND, timeout=1), _Tab()
        await socket.prepare(request)
        self._browsers.add(browser)
        sending = asyncio.create_task(self._keep_sending(socket, browser, request))
        try:
            async for message in socket:
                with suppress(ValueError, TypeError, RecursionError):
                    names = json.loads(message.data) if message.type == WSMsgType.TEXT else []
                    self._watch(browser, {name for name in names[:MAX_WATCHED] if self._shows(name)})
        finally:
            sending.cancel()
            self._browsers.discard(browser)
            self._watch(browser, set())
        return socket

    def _shows(self, pv: object) -> bool:
        if not isinstance(pv, str) or not pv.isascii():
            return False
        try:
            name = plain_name(check_pv(pv))
        except ValueError:
            return False
        return (
            pv in self.listed
            or any(fnmatchcase(name, each) for each in self.others)
            or bool(self._members.owners(name))
        )

    def _watch(self, browser: _Tab, names: set[str]) -> None:
        for name in browser.watched - names:
            self._watchers[name].discard(browser)
            browser.described.pop(name, None)
            if not self._watchers[name]:
                del self._watchers[name]
                self._seekers.pop(name).close()
        for name in names - browser.watched:
            self._watchers[name].add(browser)
            if name in self._seekers:
                browser.changed.add(name)
            else:
                # One that looks like ours may still be another's, but not while its process is away.
                is_away = any(not each.answers for each in self._members.owners(name))
                is_ours = "://" not in name and (is_away or name.endswith(".FLAGS"))
                self._seekers[name] = Seeker(self._clients, "pva://" * is_ours + name, partial(self._changed, name))
        browser.watched = names
        browser.news.set()

    def _changed(self, name: str) -> None:
        for browser in self._watchers.get(name, ()):
            browser.changed.add(name)
            browser.news.set()

    async def _keep_sending(self, socket: web.WebSocketResponse, browser: _Tab, request: web.Request) -> None:
        sent: dict[str, str] = {}
        try:
            while True:
                browser.news.clear()
                names, browser.changed = browser.changed & browser.watched, set()
                parts = {key: text for key, text in self._shared().items() if sent.get(key) != text}
                sent |= parts
                parts["values"] = json.dumps({name: self._state(name, browser) for name in names})
                async with asyncio.timeout(LONGEST_SEND):
                    await socket.send_str("{" + ",".join(f'"{key}":{text}' for key, text in parts.items()) + "}")
                await asyncio.sleep(PACE)
                await browser.news.wait()
        except (TimeoutError, ConnectionError):
            if request.transport:
                request.transport.abort()

    def _state(self, name: str, browser: _Tab) -> Json | None:
        watch = self._seekers[name].watch
        if not watch.connected or not watch.latest:
            return None
        value, time, severity, status = watch.latest
        processed = time not in (0, EPOCH)
        state: Json = {"time": time / 1e9 if processed else None, "severity": severity, "status": status_name(status)}
        # A NaN has this alarm too, and so has the status of a saved or initial value.
        if not processed and (severity, status) == (Severity.INVALID, Status.UDF):
            state["unset"] = True
        if isinstance(value, np.ndarray | list):
            state["length"] = len(value)
            state["value"] = [_exact(each) for each in np.asarray(value[:MAX_ELEMENTS]).tolist()]
        else:
            state["value"] = _exact(value)
        if browser.described.get(name) is not watch.metadata:
            browser.described[name] = watch.metadata
            state["about"] = {key: json_value(each) for key, each in watch.metadata.items()}
        return state


def _exact(value: float | str) -> float | str:
    """As text, where JSON or JavaScript has no such number."""
    if isinstance(value, str):
        return value[:MAX_TEXT]
    fits = abs(value) <= 2**53 if isinstance(value, int) else math.isfinite(value)
    return value if fits else json.dumps(value)
