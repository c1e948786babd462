"""An archiver that also serves HTTP."""

import logging
import re
from collections import defaultdict

from aiohttp import web

from stationioc.appliance.management import Management
from stationioc.appliance.retrieval import Retrieval
from stationioc.archive.archiver import Archiver
from stationioc.archive.reader import Archive
from stationioc.layout.links import split_address
from stationioc.serve.network import cannot_listen

MAX_BODY = 4 * 2**20
_COUNTERS = {"received", "stored", "flagged", "dropped", "skipped", "reloads"}


class HttpArchiver(Archiver):
    _runner: web.AppRunner | None = None

    async def start(self) -> None:
        host, port = split_address(self.file.http or "")
        self._retrieval = Retrieval(Archive(self.file.store))
        app = web.Application(client_max_size=MAX_BODY)
        app.add_routes([*self._retrieval.routes(), *Management(self).routes(), web.get("/metrics", self._metrics)])
        app.on_response_prepare.append(_no_sniffing)
        logging.getLogger("aiohttp.server").addFilter(_without_bad_requests)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0, keepalive_timeout=60)
        await self._runner.setup()
        await super().start()
        try:
            await web.TCPSite(self._runner, host, port).start()
        except OSError as error:
            raise cannot_listen((host, port), error) from None

    async def stop(self) -> None:
        if self._runner:
            await self._runner.cleanup()
            self._retrieval.close()
        await super().stop()

    def describe(self) -> list[str]:
        return [f"History for Phoebus is at pbraw://{self.file.http}/retrieval", *super().describe()]

    async def _metrics(self, request: web.Request) -> web.Response:
        """Each housekeeping record that is a number, in Prometheus's text format."""
        families: dict[tuple[str, str, str], list[str]] = defaultdict(list)
        for record in self.plan.records.values():
            if record.fields.output or record.fields.value_type.element == "string":
                continue
            *owner, key = record.key.split(":")
            kind = "counter" if key in _COUNTERS else "gauge"
            name = re.sub(
                r"\W", "_", "_".join(["stationioc", *owner[:1], key.lower(), *["total"] * (kind == "counter")])
            )
            labels = f'{{{owner[0]}="{owner[1]}"}}' if owner else ""
            families[name, kind, record.fields.desc].append(f"{name}{labels} {self.health.get(record.key)}")
        lines = [
            line
            for (name, kind, text), samples in families.items()
            for line in (f"# HELP {name} {text}", f"# TYPE {name} {kind}", *samples)
        ]
        return web.Response(text="\n".join(lines) + "\n", headers={"Content-Type": "text/plain; version=0.0.4"})


async def _no_sniffing(request: web.Request, response: web.StreamResponse) -> None:
    response.headers["X-Content-Type-Options"] = "nosniff"


def _without_bad_requests(record: logging.LogRecord) -> bool:
    """Bytes that are not HTTP get their 400; a traceback for each would only fill the log."""
    error = record.exc_info and record.exc_info[1]
    return not (error and (isinstance(error, ConnectionError) or type(error).__module__ == "aiohttp.http_exceptions"))
