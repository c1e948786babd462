"""A process's subscriptions and puts, and finding a PV again soon after its server returns."""

import asyncio
import os
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from stationioc.clients.lanes import Lane
from stationioc.clients.sink import Sink, Watch
from stationioc.errors import Refused, StationError
from stationioc.layout.names import split_protocol
from stationioc.layout.values import ValueType
from stationioc.records.batch import Received
from stationioc.serve.ca.repeater import Repeater
from stationioc.serve.gate import Done
from stationioc.serve.network import ANY, LOOPBACK
from stationioc.times import format_duration

if TYPE_CHECKING:
    from p4p import Value

    from stationioc.clients.ca import CaContext
    from stationioc.clients.pva import PvaContext

# Clients search ever more rarely for a missing PV, in the end every five minutes. So a few of the missing ones are
# opened anew at each tick, and all of them as soon as one of those is found.
RENEW_AFTER = 5.0
RENEWALS = 20

T = TypeVar("T")


class Source(Protocol):
    protocol: str
    sink: Sink

    @property
    def found(self) -> bool:
        """Whether a server has answered for it, though no sample may have come yet."""

    def open(self) -> None: ...

    def mute(self) -> None:
        """Once this returns, the sink hears no more. It waits for one delivery at most."""

    def close(self, forget: bool = True) -> None:
        """With `forget`, a channel that no other has is let go of too, so that it will be searched for afresh."""

    def put(self, value: Received, wait: bool, done: Done) -> Callable[[], None]:
        """`done` is called in another thread. Returns what to call when the answer is no longer awaited."""


def address_lists(search: Sequence[str], environ: Mapping[str, str]) -> dict[str, str]:
    """With what the environment lists already."""
    lists = {}
    for protocol in ("ca", "pva"):
        name = f"EPICS_{protocol.upper()}_ADDR_LIST"
        hosts = [entry.removeprefix(f"{protocol}://") for entry in search] + environ.get(name, "").split()
        lists[name] = " ".join(dict.fromkeys(host for host in hosts if "://" not in host))
    return lists


def search_settings(search: Sequence[str], local: bool, environ: Mapping[str, str]) -> dict[str, str]:
    """The clients' settings: the environment's, over the file's. With neither, a local server searches on loopback."""
    settings = {}
    for name, hosts in address_lists(search, {}).items():
        settings[name] = hosts or LOOPBACK
        settings[name.replace("ADDR", "AUTO_ADDR")] = "NO" if local or hosts else "YES"
    return settings | {k: v for k, v in environ.items() if k.startswith(("EPICS_CA_", "EPICS_PVA_")) and v.strip()}


class Clients:
    """Belongs to an event loop. Neither client library is loaded until it is needed."""

    def __init__(self, settings: dict[str, str], local: bool = True) -> None:
        self._settings = settings
        self._local = local
        self._repeater: Repeater | None = None
        self._ca: CaContext | None = None
        self._pva: PvaContext | None = None
        self._sources: dict[Sink, Source] = {}
        self._missing: dict[Source, float] = {}  # with when each was last opened or lost, oldest first
        self._renewed: set[Source] = set()

    def subscribe(self, protocol: str, sink: Sink, lane: Lane | None = None) -> None:
        """With a lane, single numbers go there in place of the sink."""
        self._sources[sink] = source = self._source(protocol, sink, lane)
        source.open()

    def watch(self, pv: str, on_change: Callable[[Watch], None], backlog: int = 0) -> Watch:
        """By PVAccess, unless the name starts with ca://."""
        protocol, name = split_protocol(pv, "pva")
        self.subscribe(protocol, watch := Watch(name, on_change, backlog))
        return watch

    def drop(self, *sinks: Sink) -> None:
        sources = [source for sink in sinks if (source := self._sources.pop(sink, None))]
        for source in sources:  # all first: libca closes a channel only in a pause between the events of the rest
            source.mute()
        for source in sources:
            source.close()
            if isinstance(source.sink, Watch):
                source.sink.end()
            self._missing.pop(source, None)
            self._renewed.discard(source)

    def renew(self, sink: Sink) -> None:
        """Search for it and subscribe afresh."""
        self._renew([self._sources[sink]])

    def _renew(self, sources: list[Source]) -> None:
        for source in sources:  # all first: a channel that they share is searched for afresh only once all have let go
            source.close()
            source.sink.lost()
        for source in sources:
            source.open()

    async def refresh(self, watch: Watch, timeout: float) -> None:
        """Bring it up to what the server has now, by a second subscription, which the first does not notice."""
        if not watch.connected or not (source := self._sources.get(watch)):
            return
        heard, before = asyncio.Event(), watch.latest
        probe = Watch(watch.name, lambda _: heard.set())
        second = self._source(source.protocol, probe)
        second.open()
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout):
                    await heard.wait()
        finally:
            second.close(forget=False)
        if probe.latest and watch.latest is before:
            watch.latest = probe.latest

    async def put(self, watch: Watch, value: object, timeout: float, wait: bool = True) -> None:
        """Without `wait`, only until it is sent. Raises `Refused`, or `StationError` if the outcome is not known."""
        if not watch.connected:
            raise Refused(f"{watch.name} is not connected")
        try:
            if error := await _outcome(partial(self._sources[watch].put, _typed(watch, value), wait), timeout):
                raise Refused(error)
        except TimeoutError:
            raise StationError(
                f"{watch.name} did not answer in {format_duration(timeout)}; it may still take effect"
            ) from None

    async def call(self, name: str, request: "Value", timeout: float) -> "Value":
        """A PVAccess RPC, with a structure each way. Raises `StationError`."""
        try:
            result = await _outcome(partial(self._context().call, name, request), timeout)
        except TimeoutError:
            raise StationError(f"{name} did not answer in {format_duration(timeout)}") from None
        if isinstance(result, Exception):
            raise StationError(str(result) or f"{name}: {type(result).__name__}")
        return result

    def forget(self, name: str) -> None:
        """Have the next call search for its PV afresh."""
        self._context().forget(name)

    def _context(self) -> "PvaContext":
        from stationioc.clients import pva

        self._pva = self._pva or pva.PvaContext(self._settings)
        return self._pva

    def _source(self, protocol: str, sink: Sink, lane: Lane | None = None) -> Source:
        if protocol == "pva":
            from stationioc.clients import pva

            return pva.PvaSource(sink, self._context(), lane)
        from stationioc.clients import ca

        if not self._ca:
            port = self._settings.get("EPICS_CA_REPEATER_PORT", "")
            self._repeater = Repeater(LOOPBACK if self._local else ANY, int(port) if port.isdecimal() else 5065)
            os.environ.update({name: value for name, value in self._settings.items() if name.startswith("EPICS_CA_")})
            self._ca = ca.CaContext()
        return ca.CaSource(sink, self._ca, lane)

    def tick(self) -> list[Sink]:
        """Returns those that have been missing for a while."""
        now = time.monotonic()
        found = any(source.sink.connected for source in self._renewed)
        self._missing = {source: since for source, since in self._missing.items() if not source.sink.connected}
        self._renewed = set() if found else self._renewed
        for sink, source in self._sources.items():
            if not sink.connected:
                self._missing.setdefault(source, now)
        due = [source for source, since in self._missing.items() if now - since > RENEW_AFTER]
        alike = defaultdict(list)
        for source in self._missing if due else ():
            alike[source.protocol, source.sink.name].append(source)
        for key in dict.fromkeys((source.protocol, source.sink.name) for source in (due if found else due[:RENEWALS])):
            # Asked only now, as renewing one that has just connected would make a gap.
            self._renew([source for source in alike[key] if not source.found])
            for source in alike[key]:
                del self._missing[source]
                self._missing[source] = now
                if not found:
                    self._renewed.add(source)
        return [source.sink for source in due]

    async def close(self) -> None:
        self.drop(*self._sources)
        if self._pva:
            self._pva.errands.add(self._pva.p4p.close)
        await asyncio.gather(*(context.errands.finish() for context in (self._ca, self._pva) if context))
        if self._repeater:
            self._repeater.stop()


async def _outcome(start: Callable[[Callable[[T], None]], Callable[[], None]], timeout: float) -> T:
    """What an operation reports from another thread."""
    loop = asyncio.get_running_loop()
    answer: asyncio.Future[T] = loop.create_future()

    def done(result: T) -> None:
        with suppress(RuntimeError):
            loop.call_soon_threadsafe(_settle, answer, result)

    end = start(done)
    try:
        async with asyncio.timeout(timeout):
            return await answer
    finally:
        end()


def _settle(future: "asyncio.Future[T]", result: T) -> None:
    if not future.done():
        future.set_result(result)


def _typed(watch: Watch, value: object) -> Received:
    """Text, or any other value, as the PV's own type: the libraries would wrap or cut what does not fit."""
    kind, labels = watch.metadata.get("type", "json"), tuple(watch.metadata.get("states") or ())
    if kind == "json":
        raise Refused(f"{watch.name} has no plain value to put")
    element, size = kind.removesuffix("[]"), (len(labels) or 16) if kind == "enum" else 2**20
    typed = ValueType(element, 2**28 if kind.endswith("[]") else None, size, labels).convert(value)
    return list(typed) if isinstance(typed, np.ndarray) and typed.dtype == object else typed
