"""An archiver that also serves HTTP."""

import re
from collections import defaultdict

from aiohttp import web

from stationioc.archive.appliance.calls import Calls
from stationioc.archive.appliance.management import Management
from stationioc.archive.appliance.retrieval import Retrieval
from stationioc.archive.appliance.streams import Streams
from stationioc.archive.archiver import Archiver
from stationioc.archive.query.local import LocalSource
from stationioc.archive.query.reader import Archive
from stationioc.serve.http import serve_http

MAX_BODY = 4 * 2**20
_COUNTERS = {"received", "stored", "flagged", "dropped", "skipped", "reloads"}


class HttpArchiver(Archiver):
    _runner: web.AppRunner | None = None

    async def start(self) -> None:
        self._streams = Streams()
        retrieval = Retrieval(Archive(self.file.store), self._streams)
        app = web.Application(client_max_size=MAX_BODY)
        app.add_routes([*retrieval.routes(), *Management(self).routes(), web.get("/metrics", self._metrics)])
        app.add_routes(Calls(LocalSource(self.file.store), self._streams).routes())
        await super().start()
        self._runner = await serve_http(app, self.file.http or "")

    async def stop(self) -> None:
        if self._runner:
            await self._runner.cleanup()
            self._streams.close()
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
            words = ["stationioc", *owner[:1], key.lower(), *["total"] * (kind == "counter")]
            name = re.sub(r"\W", "_", "_".join(words))
            labels = f'{{{owner[0]}="{owner[1]}"}}' if owner else ""
            families[name, kind, record.fields.desc].append(f"{name}{labels} {self.health.get(record.key)}")
        lines = []
        for (name, kind, text), samples in families.items():
            lines += [f"# HELP {name} {text}", f"# TYPE {name} {kind}", *samples]
        return web.Response(text="\n".join(lines) + "\n", headers={"Content-Type": "text/plain; version=0.0.4"})
