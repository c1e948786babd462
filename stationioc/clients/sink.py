"""Where a subscription delivers."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from stationioc.epics import DBE_ALARM, DBE_VALUE
from stationioc.records.batch import PvMetadata, Received, Sample
from stationioc.times import SECOND


class Sink(Protocol):
    """Its methods are called in the client library's threads."""

    name: str
    mask: int
    connected: bool

    def sample(
        self, kind: str, value: Received, seconds: int, nanoseconds: int, severity: int, status: int
    ) -> None: ...

    def describe(self, metadata: PvMetadata) -> None: ...

    def lost(self) -> None: ...

    def report(self, error: str) -> None: ...


class Watch:
    """Keeps a PV's latest state, and says in the event loop that it has changed.

    With `backlog`, up to so many samples wait in `samples` for a reader that must see each one.
    """

    mask = DBE_VALUE | DBE_ALARM

    def __init__(
        self,
        name: str,
        on_change: Callable[["Watch"], None],
        backlog: int = 0,
        loop: asyncio.AbstractEventLoop | None = None,
    ) -> None:
        self.name = name
        self.connected = False
        self.latest: Sample[Received] | None = None
        self.samples: deque[Sample[Received]] = deque(maxlen=backlog)
        self.metadata: PvMetadata = {}
        self.error = ""
        self._on_change = on_change
        self._loop = loop or asyncio.get_running_loop()
        self._told = threading.Event()

    @property
    def value(self) -> Received | None:
        """None while it is not connected; for a state, its label if it has one."""
        return self.shown(self.latest.value) if self.connected and self.latest else None

    def shown(self, value: Received) -> Received:
        labels = self.metadata.get("states") or ()
        return (labels[value] or value) if isinstance(value, int) and 0 <= value < len(labels) else value

    def sample(self, kind: str, value: Received, seconds: int, nanoseconds: int, severity: int, status: int) -> None:
        self.latest = Sample(value, seconds * SECOND + nanoseconds, severity, status)
        self.samples.append(self.latest)
        self.connected = True
        self._tell()

    def describe(self, metadata: PvMetadata) -> None:
        self.metadata = metadata
        if self.connected:
            self._tell()

    def lost(self) -> None:
        if self.connected:
            self.connected = False
            self._tell()

    def report(self, error: str) -> None:
        self.error = error

    def end(self) -> None:
        """News that is on its way is not passed on."""
        self._on_change = lambda watch: None

    def _tell(self) -> None:
        if not self._told.is_set():
            self._told.set()
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._changed)

    def _changed(self) -> None:
        self._told.clear()
        self._on_change(self)
