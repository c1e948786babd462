"""Watching a PV by whichever protocol serves it."""

import asyncio
from collections.abc import Callable

from stationioc.clients.clients import Clients
from stationioc.clients.sink import Watch

PVA_FIRST = 0.5  # seconds before Channel Access is tried too


class Seeker:
    """A name with no protocol is sought by PVAccess, and soon by Channel Access too. The first to answer is kept."""

    def __init__(self, clients: Clients, pv: str, changed: Callable[[], None], backlog: int = 0) -> None:
        self._clients, self._pv, self._changed, self._backlog = clients, pv, changed, backlog
        self._watches = [clients.watch(pv, self._heard, backlog)]
        self._timer = None if "://" in pv else asyncio.get_running_loop().call_later(PVA_FIRST, self._try_ca)

    @property
    def watch(self) -> Watch:
        return next((each for each in self._watches if each.connected), self._watches[0])

    def settle(self) -> Watch:
        """Keep to one protocol from now on."""
        if self._timer:
            self._timer.cancel()
        kept = self.watch
        others, self._watches = [each for each in self._watches if each is not kept], [kept]
        self._clients.drop(*others)
        return kept

    def close(self) -> None:
        self._clients.drop(self.settle())

    def _try_ca(self) -> None:
        self._watches.append(self._clients.watch(f"ca://{self._pv}", self._heard, self._backlog))

    def _heard(self, watch: Watch) -> None:
        if watch.connected:
            self.settle()
        self._changed()
