"""The thread that calls a client library, since libca and pvxs make a caller wait for their threads and for servers."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

LONGEST_FINISH = 10.0

log = logging.getLogger(__name__)


class Errands:
    """Runs them one at a time, in order. Any thread may add one."""

    def __init__(self, name: str, on_idle: Callable[[], None] = lambda: None) -> None:
        self._thread = ThreadPoolExecutor(1, name)
        self._on_idle = on_idle
        self._latest: object = None

    def add(self, errand: Callable[[], object]) -> None:
        self._latest = ticket = object()
        with suppress(RuntimeError):  # it has finished
            self._thread.submit(self._run, errand, ticket)

    def _run(self, errand: Callable[[], object], ticket: object) -> None:
        try:
            errand()
        except Exception:
            log.exception("a client library failed")
        if self._latest is ticket:
            self._on_idle()

    async def finish(self) -> None:
        last = asyncio.wrap_future(self._thread.submit(self._on_idle))
        self._thread.shutdown(wait=False)
        await asyncio.wait([last], timeout=LONGEST_FINISH)
