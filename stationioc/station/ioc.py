"""An IOC: the table, its devices, its servers and its services. It runs in the event loop that makes it."""

import asyncio
import logging
import os
from collections.abc import Mapping
from functools import partial, reduce
from pathlib import Path
from typing import Generic, NamedTuple, cast

from typing_extensions import TypeVar

from stationioc.clients.clients import Clients, search_settings
from stationioc.clients.remotes import Remotes
from stationioc.clients.sink import Sink
from stationioc.disk import default_state
from stationioc.epics import Severity
from stationioc.errors import StationError
from stationioc.layout.files import IocFile, ServerFile
from stationioc.layout.plan import Plan
from stationioc.layout.values import PvValue
from stationioc.polling.ring import Ring
from stationioc.polling.stand_in import simulate
from stationioc.records.table import Table
from stationioc.serve.ca.server import CaServer
from stationioc.serve.gate import Done
from stationioc.serve.network import Network, plan_network
from stationioc.serve.pva.server import PvaServer
from stationioc.station.access import Access
from stationioc.station.alarm_log import AlarmLog
from stationioc.station.announcer import Announcer
from stationioc.station.autosave import Autosave
from stationioc.station.browser import Browser
from stationioc.station.contents import update_table
from stationioc.station.details import Details
from stationioc.station.devices import Devices
from stationioc.station.health import Health
from stationioc.station.outputs import Outputs
from stationioc.station.puts import Puts
from stationioc.station.reach import RecordReach
from stationioc.station.reloader import Reloader, with_saved
from stationioc.station.requests import Requests
from stationioc.station.service import Host, Service
from stationioc.station.settings import Settings
from stationioc.station.severities import Severities
from stationioc.station.states import States
from stationioc.station.watchdog import Watchdog

TICK = 1.0
LONGEST_DRAIN = 2.0

F = TypeVar("F", bound=ServerFile, default=ServerFile, covariant=True)

log = logging.getLogger(__name__)


def state_folder(plan: Plan, state: Path | None, simulated: bool) -> Path:
    """What a simulation records must never pass for the hardware's."""
    return (state or default_state()) / (f"{plan.name}.simulated" if simulated else plan.name)


class Launch(NamedTuple):
    """How a plan is to be run."""

    environment: Mapping[str, str]  # with the EPICS variables
    state: Path | None = None
    simulated: bool = False
    fault_rate: float = 0.0


class Ioc(Generic[F]):
    def __init__(self, plan: Plan, launch: Launch) -> None:
        environment, state, simulated, fault_rate = launch
        self._simulated = simulated
        self.network = network = self._plan_network(plan, environment)
        self.table = Table()
        self.health = Health(self.table, lambda key: self.plan.own(key))
        self._settings = Settings()
        folder = state_folder(plan, state, simulated)
        saving = state and not simulated and isinstance(plan.file, IocFile)
        self._autosave = Autosave(folder, self._settings) if saving else None
        self.plan, unused = with_saved(plan, self._settings.findings, self._settings.configs)
        self.health.errors["configuration"] = unused
        self._ring = Ring(asyncio.get_running_loop(), self.table.process)
        self._requests = Requests(self.table, self._ring)
        outputs = Outputs(self.table, self._requests, self._settings)
        self._devices = Devices(self.table, self._ring, self.health, outputs.connected)
        self._devices.fault_rate, self._devices.state = fault_rate, getattr(plan.file, "initial_state", "ACTIVE")
        self._watchdog = Watchdog(self.health, self._ring)
        self._access = Access(self.plan, self.table)
        self._reloader = Reloader(lambda: self.plan, self._apply)
        puts = Puts(self.table, self._devices, self._requests, self._access, self._settings)
        self._devices.reach = RecordReach(self.table, self._ring, puts)
        self._ca = CaServer(self.table, puts, network)
        self._pva = PvaServer(self.table, puts, network)
        clients = Clients(self._search_settings(), network.ca.local)
        self._devices.remotes = Remotes(clients, self.table)
        self.host = Host(
            self.table,
            self.health,
            self._devices,
            self._requests,
            puts,
            self._settings,
            clients,
            self._pva.extras,
            folder,
            simulated,
        )
        self.services: list[Service] = [States(self.host)] if isinstance(plan.file, IocFile) else []
        alarms = AlarmLog(self.host)
        self.services += [alarms, Severities(self.host), Browser(self.host, alarms), Details(self.host)]
        self.services.append(Announcer(self.host, network, alarms))
        self._overdue: list[Sink] = []
        self._extending = False

    @property
    def file(self) -> F:
        return cast(F, self.plan.file)

    def _plan_network(self, plan: Plan, environment: Mapping[str, str]) -> Network:
        """The other kinds leave the standard ports to the IOCs that they will search for there."""
        return plan_network(plan.file, environment, standard_ports=isinstance(plan.file, IocFile))

    def _search_settings(self) -> dict[str, str]:
        return search_settings(self.plan.file.search, self.network.ca.local and self.network.pva.local, os.environ)

    async def start(self) -> None:
        # The ports are taken before any driver runs: a second copy of an IOC must not touch the hardware.
        await self._ca.start()
        self._apply(self.plan)
        self._warn()
        self.health.start()
        self.tick()
        self._pva.start()
        self.host.repeat(TICK, self.tick)

    async def settled(self) -> None:
        """Returns when it is time to say `ready`."""
        for service in self.services:
            await service.settled()

    async def stop(self) -> None:
        """Raises `StationError` if something could not be saved."""
        for service in self.services:
            await service.wind_down()
        for task in self.host.tasks:
            task.cancel()
        await self._devices.stop()
        if self.host.tasks:
            await asyncio.wait(self.host.tasks, timeout=LONGEST_DRAIN)
        self._ring.drain(LONGEST_DRAIN)
        self._ca.stop()
        await self._pva.stop()
        errors = []
        for service in self.services:
            try:
                await service.stop()
            except StationError as error:
                errors.append(str(error))
        await self.host.clients.close()
        if self._autosave:
            errors += filter(None, [await self._autosave.flush(self.plan)])
            self._autosave.close()
        if errors:
            raise StationError("\n".join(errors))

    def _apply(self, plan: Plan) -> None:
        if self._simulated:
            simulate(plan)
        self.plan = self._access.plan = plan
        update_table(self.table, plan, self._settings, self._attach)
        self._devices.apply(plan)
        self._add_commands(plan)
        for service in self.services:
            service.apply(plan)
        self._ca.announce_rights()
        self._pva.list_names()
        self.health.set("description", plan.file.description)
        self.health.set("simulated", int(self._simulated))
        self.health.set("file", str(plan.path.absolute()))
        self.health.set(
            "config",
            reduce(lambda text, secret: text.replace(secret, "***"), plan.secrets, plan.sources.texts[plan.path]),
        )
        self.health.set("RECORD_CNT", len(plan.records))

    def _attach(self) -> None:
        for service in self.services:
            service.attach()

    def _warn(self) -> None:
        for warning in self.plan.warnings:
            log.warning("%s", warning)

    def _add_commands(self, plan: Plan) -> None:
        commands = self.host.puts.commands
        commands.clear()
        commands[plan.own("read_only")] = self._make_read_only
        self.host.button(plan.own("reload"), self._reload)
        for key in plan.devices:
            commands[plan.own(f"device:{key}:restart")] = partial(self._restart_device, key)
            commands[plan.own(f"device:{key}:config")] = partial(self._put_config, key)

    def describe(self) -> list[str]:
        """What to tell the person who has started it."""
        lines = [line for service in self.services for line in service.describe()]
        if self._simulated:
            lines.append("SIMULATED: no hardware is used, and no settings are saved.")
        elif isinstance(self.plan.file, IocFile):
            saved = f"Settings are saved in {self.host.folder}."
            journal = " and keep a journal" * self.plan.sources.is_epics
            lines.append(saved if self._autosave else f"To save settings{journal}, give --state DIR.")
        file = "a YAML file that lists this one under `databases`" if self.plan.sources.is_epics else "the file"
        return [*lines, *self.network.describe(file)]

    def reload(self) -> None:
        self.host.spawn(self._reload())

    async def _reload(self) -> None:
        try:
            await self._reloader.reload()
        except StationError as error:
            for line in str(error).splitlines():
                log.error("not reloaded: %s", line)
            self.health.report("reload", f"not reloaded: {error}")
            raise
        log.info("reloaded %s", self.plan.path)
        self._warn()
        self.health.report("reload", "")
        self.health.set("reloads", self.health.count("reloads") + 1)

    def _put_config(self, device: str, text: PvValue, done: Done) -> None:
        self.host.spawn(self._configure(device, str(text)), done)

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
            message = f"what {', '.join(findings)} found is not added: {error}"
            if message != self.health.errors.get("findings"):
                log.error("%s", message)
            self.health.report("findings", message)
        finally:
            self._extending = False
            self._devices.findings = {k: v for k, v in self._devices.findings.items() if v is not findings.get(k)}

    def _make_read_only(self, value: PvValue, done: Done) -> None:
        self._access.read_only = bool(value)
        self.health.set("read_only", value)
        self._ca.announce_rights()
        done(None)

    def _restart_device(self, key: str, value: PvValue, done: Done) -> None:
        if value:
            self._requests.submit(self._devices.by_key[key], self._devices.by_key[key].restart, done)
        else:
            done(None)

    def tick(self) -> None:
        health = self.health
        health.tick()
        health.set("CA_CLNT_CNT", len(self._ca.circuits))
        health.set("CA_CONN_CNT", sum(len(circuit.channels) for circuit in self._ca.circuits))
        health.count_losses("dropped", self.dropped())
        health.count_losses("skipped", self._ca.skipped, Severity.MINOR)
        if self._access.has_changed():
            self._ca.announce_rights()
        self._watchdog.tick(self._devices.links, self.plan.pollers)
        self._devices.show_links()
        if self._devices.findings and not self._extending:
            self.host.spawn(self._extend())
        state, trouble = 0, ""
        if autosave := self._autosave:
            autosave.save(self.plan)
            state, trouble = 3 if autosave.error else 2 if autosave.damage else 1, autosave.error or autosave.damage
        health.set("autosave", 4 if self._settings.unrestored and not trouble else state)
        health.report("autosave", "\n".join(filter(None, (trouble, self._settings.trouble))))
        self._overdue = self.host.clients.tick()
        for service in self.services:
            service.tick()

    def dropped(self) -> int:
        return self._ring.dropped
