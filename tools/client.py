"""Reaching running servers from the command line."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from stationioc.cells import Json
from stationioc.clients.clients import Clients, address_lists, search_settings
from stationioc.clients.reports import said, table_rows
from stationioc.clients.seeker import Seeker
from stationioc.clients.sink import Watch
from stationioc.errors import StationError
from stationioc.layout.names import check_pv
from stationioc.serve.network import LOOPBACK, SPARE_PORTS, STANDARD_PORTS
from stationioc.site.model import FIRST_PORT, SiteFile, addresses

LONGEST_SEARCH = 5.0
BACKLOG = 10_000

T = TypeVar("T")


class NotFound(StationError):
    def __init__(self, name: str) -> None:
        super().__init__(f"{name} was not found; is its server running, and has this shell its `export` line?")


class ClientSession:
    """Searches as the environment says; by default on this host, at the ports that our servers take unasked."""

    def __init__(self, search: Sequence[str] = (), prefix: str = "") -> None:
        self.prefix = prefix
        self.changed = asyncio.Event()
        slots = [STANDARD_PORTS, *SPARE_PORTS, *((port, 0, port + 2) for port in range(FIRST_PORT, FIRST_PORT + 60, 3))]
        usual = [entry for ca, _, pva in slots for entry in (f"ca://{LOOPBACK}:{ca}", f"pva://{LOOPBACK}:{pva}")]
        listed = {
            name: value for name, value in os.environ.items() if name.endswith("_ADDR_LIST") and "AUTO" not in name
        }
        environ = {name: value for name, value in os.environ.items() if listed.get(name) != LOOPBACK}
        settings = search_settings((LOOPBACK, *usual), True, environ)
        self.clients = Clients(settings | address_lists(list(search), settings))

    async def find(self, pvs: Sequence[str], timeout: float = LONGEST_SEARCH) -> list[Watch]:
        """One that is not found in time is returned too, not connected."""
        try:
            seekers = {pv: Seeker(self.clients, check_pv(pv), self.changed.set, BACKLOG) for pv in dict.fromkeys(pvs)}
        except ValueError as error:
            raise StationError(str(error)) from None
        await self.until(lambda: all(seeker.watch.connected for seeker in seekers.values()), timeout)
        return [seekers[pv].settle() for pv in pvs]

    async def until(self, condition: Callable[[], bool], timeout: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not condition():
                    await self.changed.wait()
                    self.changed.clear()

    async def own(self, key: str) -> Watch:
        """A housekeeping PV of the process that the session is with."""
        (watch,) = await self.find([f"pva://{self.prefix}ioc:{key}"])
        if not watch.connected and self.prefix[-1:].isalnum():
            raise StationError(f"{NotFound(watch.name)} If its prefix ends in a colon, write {self.prefix}:")
        if not watch.connected:
            raise NotFound(watch.name)
        return watch

    async def get(self, key: str) -> str:
        return str((await self.own(key)).value)

    async def registry(self) -> list[Json]:
        return table_rows(said(await self.own("registry"))["value"])

    async def put(self, key: str, value: object, timeout: float) -> None:
        await self.clients.put(await self.own(key), value, timeout)


def with_session(
    work: Callable[[ClientSession], Awaitable[T]], target: str = "", macros: dict[str, str] | None = None
) -> T:
    """`target` is the file that a process runs, or its prefix."""
    prefix, search = target, list[str]()
    if Path(target).is_file() or target.endswith((".yaml", ".yml")):
        prefix, search = _of_file(Path(target), macros or {})

    async def run() -> T:
        session = ClientSession(search, prefix)
        try:
            return await work(session)
        finally:
            await session.clients.close()

    return asyncio.run(run())


def _of_file(path: Path, macros: dict[str, str]) -> tuple[str, list[str]]:
    from stationioc.kinds import load
    from stationioc.layout.plan import EpicsFlags

    plan = load(path, macros, flags=EpicsFlags(soft=True))
    file = plan.file
    if isinstance(file, SiteFile):
        heads = {name: process.head(plan.sources) for name, process in file.processes.items()}
        return file.prefix, addresses(file, heads, LOOPBACK, spare=False)
    return file.prefix, [f"pva://{LOOPBACK}:{port}" for port in [file.ports.pva_search] if port]
