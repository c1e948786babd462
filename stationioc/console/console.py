"""The console: an IOC that serves a page, and guards the ways in."""

import ipaddress
import json
import os
import socket
import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web

from stationioc.console.alarm_store import AlarmStore
from stationioc.console.alarms import Alarms
from stationioc.console.changes import Changes
from stationioc.console.live import Live
from stationioc.console.logins import Logins
from stationioc.console.lookups import Lookups
from stationioc.console.members import Members
from stationioc.console.model import ConsoleFile, Tls
from stationioc.errors import StationError, reason
from stationioc.layout.plan import Plan
from stationioc.serve.http import serve_http
from stationioc.station.ioc import Ioc, Launch
from stationioc.station.notifier import SITE

MAX_BODY = 2**17
SMALL = 2000  # bytes, which are not worth compressing
MAX_ALARMS = 1000
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'self'",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


class Console(Ioc[ConsoleFile]):
    _runner: web.AppRunner | None = None

    def __init__(self, plan: Plan, launch: Launch) -> None:
        super().__init__(plan, launch)
        file = self.file
        site = os.environ.get(SITE) if file.registry is None else file.registry
        if site is None and not file.iocs:
            raise StationError(f"{plan.path}: name a site's prefix as `registry`, or some `iocs`; or let a site run it")
        self._store = AlarmStore(self.host.folder)
        self._members, self._logins = Members(self.host, site, file.iocs), Logins()
        self._alarms = Alarms(self.host, self._store)
        self._live = Live(self.host.clients, self._members, lambda: self._shared)
        self._changes = Changes(plan.name, self._members, self._alarms, self._logins, self._live, self._publish)
        self._shared: dict[str, str] = {}
        self._dashboards = "{}"

    async def start(self) -> None:
        tls = _context(self.file.tls) if self.file.tls else None
        await super().start()
        self.health.report("alarm history", self._store.trouble)
        app = web.Application(client_max_size=MAX_BODY, middlewares=[self._guard])
        files = _static_files()
        app.add_routes([*Lookups(self._members, self._store).routes(), *self._changes.routes(), *self._live.routes()])
        app.add_routes(web.get(path, partial(_send_file, file)) for path, file in files.items())
        app.on_response_prepare.append(_add_headers)
        self._runner = await serve_http(app, self.file.http, tls)

    async def stop(self) -> None:
        if self._runner:
            await self._runner.cleanup()
        await super().stop()
        await self._store.close()

    def describe(self) -> list[str]:
        return [f"The console is at {self.file.address}", *super().describe()]

    def _apply(self, plan: Plan) -> None:
        super()._apply(plan)
        self._logins.users = self.file.users
        self._changes.secure = bool(self.file.tls) or (self.file.url or "").startswith("https:")
        panels = [panel for dashboard in self.file.dashboards.values() for panel in dashboard.panels]
        self._changes.setpoints = {pv for panel in panels for pv in panel.setpoints}
        self._live.listed, self._live.others = {pv for panel in panels for pv in panel.pvs}, self.file.others
        self._dashboards = json.dumps(
            [{"name": name} | each.model_dump() for name, each in self.file.dashboards.items()]
        )

    def tick(self) -> None:
        super().tick()
        self._members.update()
        self._alarms.update(self._members.by_prefix.values())
        self._publish()

    def _publish(self) -> None:
        """Also a sign of life, by which a page knows that its values are fresh."""
        active = sorted(
            self._alarms.active.values(), key=lambda alarm: (bool(alarm["by"]), -alarm["severity"], -alarm["since"])
        )
        alarms = {"active": active[:MAX_ALARMS], "more": self._alarms.more or len(active) > MAX_ALARMS}
        summary = self._members.summary | {"name": self.plan.name}
        self._shared = {"site": json.dumps(summary), "alarms": json.dumps(alarms), "now": json.dumps(time.time())}
        self._shared["dashboards"] = self._dashboards
        self._live.wake()

    @web.middleware
    async def _guard(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        public, origin = urlsplit(self.file.url or ""), request.headers.get("Origin")
        if not self._is_our_name(request.host, public.hostname):
            raise web.HTTPForbidden(text="this console does not go by that name; give it as `url` in its file")
        ours = (f"{request.scheme}://{request.host}", f"{public.scheme}://{public.netloc}")
        if origin not in ours and (origin is not None or request.method not in ("GET", "HEAD")):
            raise web.HTTPForbidden(text="requests are taken only from the console's own page")
        try:
            response = await handler(request)
        except StationError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        # aiohttp would send the end of a compressed body after a 304, which spoils the connection's next reply.
        may_be_304 = "If-None-Match" in request.headers or "If-Modified-Since" in request.headers
        if not response.prepared and not may_be_304 and (response.content_length or SMALL) >= SMALL:
            response.enable_compression()
        return response

    def _is_our_name(self, host: str, public: str | None) -> bool:
        """Another site could point a name of its own at our address, and so pass for our page."""
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
            ours = ("localhost", public, socket.gethostname().lower(), self.file.http.partition(":")[0])
            return name in ours or bool(ipaddress.ip_address(name))
        return False


def _context(tls: Tls) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(tls.certificate, tls.private_key, password="")
    except OSError as error:
        raise StationError(f"cannot use {tls.certificate} with {tls.private_key}: {reason(error)}") from None
    return context


def _static_files() -> dict[str, Path]:
    folder = Path(__file__).parent / "static"
    if not (folder / "uPlot.iife.js").exists():
        raise StationError(f"{folder} lacks uPlot, which pip puts there; install stationioc again")
    return {f"/{file.name}": file for file in folder.iterdir()} | {"/": folder / "index.html"}


async def _send_file(path: Path, request: web.Request) -> web.StreamResponse:
    return web.FileResponse(path)


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
