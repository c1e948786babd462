"""Live values for browsers. Each has a task of its own that sends only the latest, so a slow one delays no other."""

import asyncio
import json
import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from aiohttp import WSMsgType, web

from stationioc.cells import Json
from stationioc.clients.clients import Clients
from stationioc.clients.sink import Watch
from stationioc.epics import EPOCH, MAX_NAME, Severity, Status, status_name

MAX_BROWSERS = 200
MAX_WATCHED = 600  # by one browser
PACE = 0.1
LONGEST_SEND = 30.0
MAX_TEXT, MAX_ELEMENTS = 1000, 8


class _Tab:
    def __init__(self) -> None:
        self.watched: set[str] = set()
        self.changed: set[str] = set()
        self.news = asyncio.Event()
        self.described: dict[str, object] = {}


class Live:
    def __init__(self, clients: Clients, shared: Callable[[], dict[str, str]], shows: Callable[[str], bool]) -> None:
        """`shared` gives the JSON that every browser needs, by key."""
        self.watches: dict[str, Watch] = {}
        self._clients = clients
        self._shared = shared
        self._shows = shows
        self._browsers: set[_Tab] = set()
        self._watchers: dict[str, set[_Tab]] = defaultdict(set)

    def wake(self) -> None:
        for browser in self._browsers:
            browser.news.set()

    async def serve(self, request: web.Request) -> web.StreamResponse:
        if len(self._browsers) >= MAX_BROWSERS:
            raise web.HTTPServiceUnavailable(text=f"{MAX_BROWSERS} browsers are connected already")
        socket, browser = web.WebSocketResponse(max_msg_size=2**16, heartbeat=LONGEST_SEND, timeout=1), _Tab()
        await socket.prepare(request)
        self._browsers.add(browser)
        sending = asyncio.create_task(self._keep_sending(socket, browser, request))
        try:
            async for message in socket:
                with suppress(ValueError, TypeError, RecursionError):
                    names = json.loads(message.data) if message.type == WSMsgType.TEXT else []
                    self._watch(browser, {name for name in names[:MAX_WATCHED] if self._is_name(name)})
        finally:
            sending.cancel()
            self._browsers.discard(browser)
            self._watch(browser, set())
        return socket

    def _is_name(self, name: object) -> bool:
        is_text = isinstance(name, str) and len(name) < MAX_NAME + 8 and name.isascii() and name.isprintable()
        return is_text and self._shows(str(name))

    def _watch(self, browser: _Tab, names: set[str]) -> None:
        for name in browser.watched - names:
            self._watchers[name].discard(browser)
            browser.described.pop(name, None)
            if not self._watchers[name]:
                del self._watchers[name]
                self._clients.drop(self.watches.pop(name))
        for name in names - browser.watched:
            self._watchers[name].add(browser)
            if name in self.watches:
                browser.changed.add(name)
            else:
                self.watches[name] = self._clients.watch(f"pva://{name}", self._changed)
        browser.watched = names
        browser.news.set()

    def _changed(self, watch: Watch) -> None:
        for browser in self._watchers.get(watch.name, ()):
            browser.changed.add(watch.name)
            browser.news.set()

    async def _keep_sending(self, socket: web.WebSocketResponse, browser: _Tab, request: web.Request) -> None:
        sent: dict[str, str] = {}
        try:
            while True:
                browser.news.clear()
                names, browser.changed = browser.changed & browser.watched, set()
                parts = {key: text for key, text in self._shared().items() if sent.get(key) != text}
                sent |= parts
                parts["values"] = json.dumps({name: self._state(self.watches[name], browser) for name in names})
                async with asyncio.timeout(LONGEST_SEND):
                    await socket.send_str("{" + ",".join(f'"{key}":{text}' for key, text in parts.items()) + "}")
                await asyncio.sleep(PACE)
                await browser.news.wait()
        except (TimeoutError, ConnectionError):
            if request.transport:
                request.transport.abort()

    def _state(self, watch: Watch, browser: _Tab) -> Json | None:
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
        if browser.described.get(watch.name) is not watch.metadata:
            browser.described[watch.name] = state["about"] = watch.metadata
        return state


def _exact(value: float | str) -> float | str:
    """As text, where JSON or JavaScript has no such number."""
    if isinstance(value, str):
        return value[:MAX_TEXT]
    fits = abs(value) <= 2**53 if isinstance(value, int) else math.isfinite(value)
    return value if fits else json.dumps(value)
