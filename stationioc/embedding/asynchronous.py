"""An IOC in the event loop of the program that runs it."""

import asyncio
import os
from collections.abc import Mapping
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from stationioc.embedding.source import Source, plan_source
from stationioc.embedding.updates import Update, Updates, update_of
from stationioc.errors import Refused, StationError, unknown
from stationioc.kinds import make
from stationioc.records.channel import Channel
from stationioc.station.access import why_read_only
from stationioc.station.ioc import Ioc, Launch
from stationioc.station.service import completion

if TYPE_CHECKING:
    from stationioc.simulation.rig import Rig


class AsyncIoc:
    """An IOC that runs in your program's event loop, for as long as its `async with` block lasts.

    `source` is the path of an IOC's file, or a mapping with the same keys, and `macros` has the values of its macros.
    `drivers` maps names to driver classes that are not installed.

    With `simulators=True`, each device on a link is simulated at its far end; a mapping from driver names to
    `Simulator` classes does the same with your own. With `simulate=True`, no driver runs and values are made up.

    `state` is a state folder in place of the file's, or False for none. `environment` has the EPICS variables to use in
    place of those of the process.
    """

    def __init__(
        self,
        source: Source,
        *,
        macros: Mapping[str, object] | None = None,
        drivers: Mapping[str, type] | None = None,
        simulators: bool | Mapping[str, type] = False,
        simulate: bool = False,
        state: str | os.PathLike[str] | Literal[False] | None = None,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self.macros = {name: str(value) for name, value in (macros or {}).items()}
        """The macros that it was given, with their values as text."""
        self.env: dict[str, str] = {}
        """The EPICS variables with which a client finds this IOC, once it runs."""
        self._source = source
        self._drivers = drivers or {}
        self._simulators = simulators
        self._launch = Launch(os.environ if environment is None else environment, simulated=simulate)
        self._state = state
        self._running: Ioc | None = None
        self._rig: Rig | None = None

    async def __aenter__(self) -> Self:
        if self._running:
            raise StationError("the IOC is running already")
        plan = await asyncio.to_thread(plan_source, self._source, self.macros, self._drivers)
        async with AsyncExitStack() as stack:
            if self._simulators:
                from stationioc.simulation import rig

                self._rig = rig.Rig(plan, None if self._simulators is True else dict(self._simulators))
                stack.callback(self._rig.stop)
                await self._rig.start()
            state = plan.file.state if self._state is None else self._state
            ioc = make(plan, self._launch._replace(state=Path(state) if state else None))
            stack.push_async_callback(ioc.stop)
            await ioc.start()
            self._running, self._resources, self.env = ioc, stack.pop_all(), ioc.network.client_settings()
        return self

    async def __aexit__(self, *_: object) -> None:
        listeners, self._running = self._ioc.table.listeners, None
        try:
            await self._resources.aclose()
        finally:
            for listener in listeners:
                if isinstance(listener, Updates):
                    listener.close()

    @property
    def _ioc(self) -> Ioc:
        if not self._running:
            raise StationError("the IOC is not running; use it inside its `with` block")
        return self._running

    def _channel(self, name: str) -> Channel:
        table, prefix = self._ioc.table, self._ioc.file.prefix
        if channel := Channel.find(table, prefix + name) or Channel.find(table, name):
            return channel
        raise StationError(unknown("PV", name, (each.removeprefix(prefix) for each in table.rows)))

    def read(self, name: str) -> Update:
        """Return the value of a record or a field, with its time and alarm. The name may lack the IOC's prefix."""
        return update_of(name, self._channel(name))

    def get(self, name: str) -> Any:
        """Return the value alone. A state is given as its label, if it has one."""
        return self.read(name).value

    async def put(self, name: str, value: object) -> None:
        """Write a value as a client would, and wait for completion or raise `Refused`. No access rule applies."""
        host, channel = self._ioc.host, self._channel(name)
        try:
            if why := why_read_only(channel):
                raise Refused(why)
            await completion(lambda done: host.puts.apply(channel, channel.kind.convert(value), done))
        except StationError as error:
            raise Refused(f"{name}: {error}") from None
        host.settings.remember(channel)

    def watch(self, *names: str) -> Updates:
        """Return an iterator that gives each PV's present value, and then each change that a monitor would get."""
        return Updates(self._ioc.table, [(name, self._channel(name)) for name in names])

    async def reload(self) -> None:
        """Read the files again. If they have faults, it raises `StationError` and nothing changes."""
        await self.put(self._ioc.plan.own("reload"), 1)

    async def sim(self, command: str) -> Any:
        """Give the simulators a command of `stationioc sim`, such as `cut` or `set oven temp 30`."""
        if not self._rig:
            raise StationError("start the IOC with simulators=True")
        return await self._rig.command(command)
