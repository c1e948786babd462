"""Finding out which PVs to monitor, of an IOC that is to be followed and has no journal."""

import json
from collections.abc import Callable

from pydantic import TypeAdapter

from stationioc.clients.clients import Clients
from stationioc.clients.sink import Watch
from stationioc.errors import StationError, reason
from stationioc.serve.pva.extras import as_bytes, bytes_of

LONGEST_CALL = 120.0

_ANSWER = TypeAdapter(dict[str, list[str] | None])


class Fallback:
    def __init__(
        self,
        clients: Clients,
        prefix: str,
        on_news: Callable[[], None],
        on_change: Callable[[], None],
        report: Callable[[str], None],
    ) -> None:
        self.pvs: list[str] | None = None  # None while the IOC has a journal, or is away
        self._clients = clients
        self._prefix = prefix
        self._on_news, self._on_change, self._report = on_news, on_change, report
        self._due = False
        self._reloads = clients.watch(f"{prefix}ioc:reloads", self._changed)

    def _changed(self, watch: Watch) -> None:
        self._due = watch.connected
        if not watch.connected:  # it may return with a journal
            self.end()
        self._on_news()

    async def update(self) -> None:
        """While no journal is found. Raises `StationError`."""
        if not self._due:
            return
        self._due, name = False, f"{self._prefix}ioc:browse"
        self._clients.forget(name)
        try:
            reply = await self._clients.call(name, as_bytes(json.dumps({"ask": "archived"}).encode()), LONGEST_CALL)
            pvs = _ANSWER.validate_json(bytes_of(reply)).get("pvs")
        except (StationError, ValueError) as error:
            self._due = self._reloads.connected
            raise StationError(
                f"no journal is found, and it does not list its records; give it `journal: {{}}` ({reason(error)})"
            ) from None
        if pvs is not None and self.pvs is None:
            self._report(
                f"{self._prefix} has no journal, so its {len(pvs)} records are monitored, and gaps are possible"
                " while it or this archiver is away; to lose nothing, put `journal: {}` in its file"
            )
        self._use(pvs)

    def end(self) -> None:
        self._use(None)

    def close(self) -> None:
        self._clients.drop(self._reloads)

    def _use(self, pvs: list[str] | None) -> None:
        if pvs != self.pvs:
            self.pvs = pvs
            self._on_change()
