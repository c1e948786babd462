"""The thread that calls a client library, since libca and pvxs make a caller wait for their threads and for servers."""

import asyncio
import logging
from collections import deque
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
        self._waiting: deque[Callable[[], object]] = deque()
        self._is_called = False  # one job of the executor runs many errands, as a job costs more than most of them

    def add(self, errand: Callable[[], object]) -> None:
        self._waiting.append(errand)
        if not self._is_called:
            self._is_called = True
            with suppress(RuntimeError):  # it has finished
                self._thread.submit(self._run)

    def _run(self) -> None:
        self._is_called = False
        for _ in range(len(self._waiting)):
            try:
                self._waiting.popleft()()
            except Exception:
                log.exception("a client library failed")
        if not self._waiting:
            self._on_idle()

    async def finish(self) -> None:
        last = asyncio.wrap_future(self._thread.submit(self._on_idle))
        self._thread.shutdown(wait=False)
        await asyncio.wait([last], timeout=LONGEST_FINISH)
