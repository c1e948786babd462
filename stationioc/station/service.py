"""How a feature takes part in a running IOC, and what it may use of it."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, field
from pathlib import Path

from stationioc.cells import Json
from stationioc.clients.clients import Clients
from stationioc.errors import StationError, reason
from stationioc.layout.plan import Plan
from stationioc.layout.values import PvValue
from stationioc.records.table import Table
from stationioc.serve.gate import Client, Done
from stationioc.serve.pva.extras import Extra
from stationioc.station.devices import Devices
from stationioc.station.health import Health
from stationioc.station.puts import Puts
from stationioc.station.requests import Requests
from stationioc.station.settings import Settings

Work = Coroutine[object, object, None]

log = logging.getLogger(__name__)


@dataclass
class Host:
    table: Table
    health: Health
    devices: Devices
    requests: Requests
    puts: Puts
    settings: Settings
    clients: Clients
    extras: dict[str, Extra]
    folder: Path
    """For what must outlast a restart. It may not exist yet."""
    simulated: bool
    answers: dict[str, Callable[[Json, Client], Awaitable[object]]] = field(default_factory=dict)
    """For what consoles and archivers ask at `ioc:browse`."""
    tasks: set["asyncio.Task[None]"] = field(default_factory=set)

    def spawn(self, work: Work, done: Done = lambda error: None) -> "asyncio.Task[None]":
        def finished(task: asyncio.Task[None]) -> None:
            self.tasks.discard(task)
            error = StationError("the IOC is stopping") if task.cancelled() else task.exception()
            if error and not isinstance(error, StationError):
                log.error("a command failed", exc_info=error)
            done(None if error is None else str(error) if isinstance(error, StationError) else reason(error))

        self.tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(finished)
        return task

    def repeat(self, period: float, action: Callable[[], None]) -> "asyncio.Task[None]":
        async def repeating() -> None:
            while True:
                await asyncio.sleep(period)
                try:
                    action()
                except Exception:
                    log.exception("housekeeping failed")

        return self.spawn(repeating())

    def button(self, pv: str, action: Callable[[], Work]) -> None:
        """A put of anything but 0 runs the action, and completes when that has."""

        def command(value: PvValue, done: Done) -> None:
            if value:
                self.spawn(action(), done)
            else:
                done(None)

        self.puts.commands[pv] = command


async def completion(start: Callable[[Done], object]) -> None:
    """Wait for something that reports to a `Done`. Raises `StationError`."""
    answer: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
    start(lambda error: None if answer.done() else answer.set_result(error))
    if (error := await answer) is not None:
        raise StationError(error)


class Service:
    def __init__(self, host: Host) -> None:
        self.host = host

    def attach(self) -> None:
        """At start and at each reload, as soon as the table has its rows: the time to add to its `processors`."""

    def apply(self, plan: Plan) -> None:
        """At start and at each reload, once the table holds the plan's records. Commands must be registered anew."""

    async def settled(self) -> None:
        """Returns when, for its part, it is time to say `ready`."""

    def tick(self) -> None:
        """Once a second."""

    async def wind_down(self) -> None:
        """At a stop, while the devices still run."""

    async def stop(self) -> None:
        """After the last reading. Raises `StationError` if something could not be saved."""

    def describe(self) -> list[str]:
        """What to tell the person who has started the IOC."""
        return []
