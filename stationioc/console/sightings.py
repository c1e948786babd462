"""Watching a PV by whichever protocol serves it."""

import asyncio
from collections.abc import Callable

from stationioc.clients.clients import Clients
from stationioc.clients.sink import Watch
from stationioc.layout.names import split_protocol

PVA_FIRST = 1.0  # seconds before Channel Access is tried too


class Sighting:
    """A name with no protocol is sought by PVAccess, and soon by Channel Access too, unless it `is_ours`."""

    def __init__(self, clients: Clients, pv: str, is_ours: bool, changed: Callable[[], None]) -> None:
        self._clients, self._pv, self._changed = clients, pv, changed
        self._watches = [clients.watch(pv, self._heard)]
        is_open = not is_ours and not split_protocol(pv, "")[0]
        self._timer = asyncio.get_running_loop().call_later(PVA_FIRST, self._try_ca) if is_open else None

    @property
    def watch(self) -> Watch:
        return next((each for each in self._watches if each.connected), self._watches[0])

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._clients.drop(*self._watches)

    def _try_ca(self) -> None:
        if not self._watches[0].connected:
            self._watches.append(self._clients.watch(f"ca://{self._pv}", self._heard))

    def _heard(self, watch: Watch) -> None:
        if watch.connected and len(self._watches) > 1:
            others, self._watches = [each for each in self._watches if each is not watch], [watch]
            self._clients.drop(*others)
        self._changed()
