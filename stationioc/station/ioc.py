"""An IOC: the table, its devices and its servers. It runs in the event loop that makes it."""

import asyncio
import logging
from collections.abc import Coroutine
from functools import reduce
from pathlib import Path
from typing import Any

from stationioc.epics import Severity
from stationioc.errors import StationError, reason
from stationioc.layout.plan import Plan, Record
from stationioc.polling.ring import Ring
from stationioc.polling.simulated import simulate
from stationioc.records.table import Table
from stationioc.serve.ca.server import CaServer
from stationioc.serve.gate import Done
from stationioc.serve.network import Network
from stationioc.serve.pva import PvaServer
from stationioc.station.access import Access
from stationioc.station.autosave import Autosave
from stationioc.station.contents import update_table
from stationioc.station.devices import Devices
from stationioc.station.health import Health
from stationioc.station.outputs import Outputs
from stationioc.station.puts import Puts
from stationioc.station.reloading import Reloader, with_saved
from stationioc.station.requests import Requests
from stationioc.station.settings import Settings
from stationioc.station.watchdog import Watchdog

TICK = 1.0
LONGEST_DRAIN = 2.0

log = logging.getLogger(__name__)


class Ioc:
    def __init__(
        self, plan: Plan, network: Network, state: Path | None = None, simulated: bool = False, fault_rate: float = 0.0
    ) -> None:
        self._simulated = simulated
        self.network = network
        self.table = Table()
        self.health = Health(self.table, lambda key: self.plan.own(key))
        self._settings = Settings()
        self._autosave = Autosave(state / plan.name, self._settings) if state else None
        self.plan, unused = with_saved(plan, self._settings.findings, self._settings.configs)
        self.health.errors["configuration"] = unused
        self._ring = Ring(asyncio.get_running_loop(), self.table.process)
        self._requests = Requests(self.table, self._ring)
        outputs = Outputs(self.table, self._requests, self._settings)
        self._devices = Devices(self.table, self._ring, self.health, outputs.connected)
        self._devices.fault_rate = fault_rate
        self._watchdog = Watchdog(self.health, self._ring)
        self._access = Access(plan.file)
        self._reloader = Reloader(lambda: self.plan, self._apply)
        puts = Puts(self.table, self._devices, self._requests, self._access, self._settings, self._command)
        self._ca = CaServer(self.table, puts, network)
        self._pva = PvaServer(self.table, puts, network)
        self._extending = False
        self._tasks: set[asyncio.Task[None]] = set()

    async def start(self) -> None:
        # The ports are taken before any driver runs: a second copy of an IOC must not touch the hardware.
        await self._ca.start()
        self._apply(self.plan)
        self.health.start()
        self.tick()
        self._pva.start()
        self._spawn(self._keep_ticking(), lambda error: None)

    async def stop(self) -> None:
        """Raises `StationError` if something could not be saved."""
        for task in self._tasks:
            task.cancel()
        await self._devices.stop()
        self._ring.drain(LONGEST_DRAIN)
        self._ca.stop()
        self._pva.stop()
        if self._autosave:
            error = await self._autosave.flush(self.plan)
            self._autosave.close()
            if error:
                raise StationError(error)

    def _apply(self, plan: Plan) -> None:
        if self._simulated:
            simulate(plan)
        self.plan, self._access.file = plan, plan.file
        update_table(self.table, plan, self._settings)
        self._devices.apply(plan)
        self._ca.announce_rights()
        self.health.set("description", plan.file.description)
        self.health.set("simulated", int(self._simulated))
        self.health.set("file", str(plan.path.absolute()))
        self.health.set(
            "config", reduce(lambda text, secret: text.replace(secret, "***"), plan.secrets, plan.texts[plan.path])
        )
        self.health.set("RECORD_CNT", len(plan.records))

    def describe(self) -> list[str]:
        """What to tell the person who has started it."""
        return self.network.describe()

    def reload(self, done: Done = lambda error: None) -> None:
        self._spawn(self._reload(), done)

    async def _reload(self) -> None:
        try:
            await self._reloader.reload()
        except StationError as error:
            for line in str(error).splitlines():
                log.error("not reloaded: %s", line)
            self.health.report("reload", f"not reloaded: {error}")
            raise
        log.info("reloaded %s", self.plan.path)
        self.health.report("reload", "")
        self.health.set("reloads", self.health.get("reloads") + 1)

    async def _configure(self, device: str, text: str) -> None:
        await self._reloader.configure(device, text)
        self._settings.configure(self.plan)
        self.health.report("configuration", "")
        if self._autosave and (error := await self._autosave.flush(self.plan)):
            raise StationError(f"applied, but it will not outlast a restart: {error}")

    async def _extend(self) -> None:
        findings, self._extending = dict(self._devices.findings), True
        try:
            await self._reloader.extend(findings)
            self._settings.configure(self.plan)
            self.health.report("findings", "")
        except StationError as error:
            if (message := f"what {', '.join(findings)} found is not added: {error}") != self.health.errors.get(
                "findings"
            ):
                log.error("%s", message)
            self.health.report("findings", message)
        finally:
            self._extending = False
            self._devices.findings = {k: v for k, v in self._devices.findings.items() if v is not findings.get(k)}

    def _command(self, record: Record, value: Any, done: Done) -> None:
        device, _, command = record.key.removeprefix("device:").rpartition(":")
        if command == "config":
            self._spawn(self._configure(device, value), done)
        elif command == "read_only":
            self._access.read_only = bool(value)
            self.health.set(command, value)
            self._ca.announce_rights()
            done(None)
        elif not value:
            done(None)
        elif command == "reload":
            self.reload(done)
        else:
            self._requests.submit(self._devices.by_key[device], self._devices.by_key[device].restart, done)

    def _spawn(self, work: Coroutine[Any, Any, None], done: Done) -> None:
        def finished(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            error = StationError("the IOC is stopping") if task.cancelled() else task.exception()
            if error and not isinstance(error, StationError):
                log.error("a command failed", exc_info=error)
            done(None if error is None else str(error) if isinstance(error, StationError) else reason(error))

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(finished)

    async def _keep_ticking(self) -> None:
        while True:
            await asyncio.sleep(TICK)
            try:
                self.tick()
            except Exception:
                log.exception("housekeeping failed")

    def tick(self) -> None:
        health = self.health
        health.tick()
        health.set("CA_CLNT_CNT", len(self._ca.circuits))
        health.set("CA_CONN_CNT", sum(len(circuit.channels) for circuit in self._ca.circuits))
        health.count_losses("dropped", self.dropped())
        health.count_losses("skipped", self._ca.skipped, Severity.MINOR)
        self._watchdog.tick(self._devices.links, self.plan.pollers)
        self._devices.show_links()
        if self._devices.findings and not self._extending:
            self._spawn(self._extend(), lambda error: None)
        state, trouble = 0, ""
        if autosave := self._autosave:
            autosave.save(self.plan)
            state, trouble = 3 if autosave.error else 2 if autosave.damage else 1, autosave.error or autosave.damage
        health.set("autosave", state)
        health.report("autosave", trouble)

    def dropped(self) -> int:
        return self._ring.dropped
