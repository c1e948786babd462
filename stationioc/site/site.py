"""A site: an IOC whose records are the states of the processes that it runs."""

import asyncio
import os
import socket
import sys
from collections.abc import Mapping
from functools import partial

from stationioc.clients.clients import address_lists
from stationioc.console.model import ConsoleFile
from stationioc.errors import StationError
from stationioc.layout.files import Ports, ServerFile
from stationioc.layout.plan import Plan
from stationioc.serve.network import LOOPBACK, PORT_VARIABLES, Network, export_line, plan_network
from stationioc.site.child import Child, Invocation
from stationioc.site.model import SiteFile, addresses
from stationioc.site.registry import Registry
from stationioc.site.relay import SearchRelay
from stationioc.station.ioc import Ioc, Launch
from stationioc.station.notifier import MACROS, SITE

RUN = (sys.executable, "-P", "-m", "stationioc.tools", "run")  # -P: the working folder may hold our source

Heads = Mapping[str, ServerFile | None]


def heads_of(plan: Plan) -> Heads:
    assert isinstance(plan.file, SiteFile)
    return {name: process.head(plan.sources) for name, process in plan.file.processes.items()}


def client_settings(plan: Plan) -> dict[str, str]:
    """What a client needs to find the site, its processes and the IOCs that it watches."""
    assert isinstance(plan.file, SiteFile)
    own = addresses(plan.file, heads_of(plan), socket.gethostname(), spare=False)
    # Base's pvget asks only the first port of each host, so that is the site's, which passes searches on.
    relays = [f"{entry.rpartition(':')[0]}:{own[1].rpartition(':')[2]}" for entry in own[1::2]]
    search = [*relays, *own, *plan.file.search]
    unasked = {f"EPICS_{protocol}_AUTO_ADDR_LIST": "NO" for protocol in ("CA", "PVA")}
    return address_lists(search, {}) | unasked | {SITE: plan.file.prefix}


def _variables(ports: Ports) -> dict[str, str]:
    return {name: str(port) for name, (_, port) in zip(PORT_VARIABLES, ports, strict=True)}


class Site(Ioc[SiteFile]):
    def __init__(self, plan: Plan, launch: Launch) -> None:
        super().__init__(plan, launch)
        self._children: dict[str, Child] = {}
        self._leaving: dict[str, asyncio.Task[None]] = {}
        self._heads: Heads = {}
        self._registry = Registry(self.host)
        self._relay = SearchRelay(self.network.pva_search_port)
        self.host.extras[plan.own("registry")] = self._registry.table

    def _plan_network(self, plan: Plan, environment: Mapping[str, str]) -> Network:
        assert isinstance(plan.file, SiteFile)
        return plan_network(plan.file, _variables(plan.file.slot(0, plan.file.ports)) | dict(environment))

    def _search_settings(self) -> dict[str, str]:
        search = [*addresses(self.file, heads_of(self.plan), LOOPBACK, spare=True), *self.file.search]
        return super()._search_settings() | address_lists(search, os.environ)

    async def settled(self) -> None:
        for child in list(self._children.values()):
            await child.settled()

    async def stop(self) -> None:
        children, self._children = self._children, {}
        self._registry.follow({})
        self._relay.close()
        await asyncio.gather(*self._leaving.values(), *(child.stop() for child in children.values()))
        await super().stop()

    def describe(self) -> list[str]:
        lines = [f"{name}: {child.state}{child.cause and ', '}{child.cause}" for name, child in self._children.items()]
        lines += [f"The console is at {url}" for url in self._consoles()]
        return [*lines, *super().describe()[:-1], export_line(client_settings(self.plan))]

    def _consoles(self) -> list[str]:
        files = (process.keys(ConsoleFile, self.plan.sources) for process in self.file.processes.values())
        return [file.address for file in files if file]

    def _apply(self, plan: Plan) -> None:
        super()._apply(plan)
        self._heads = heads_of(plan)
        self._supervise()
        for name in self.file.processes:
            self.host.button(plan.own(f"member:{name}:restart"), partial(self._restart, name))

    def _supervise(self) -> None:
        """A process whose command or ports have changed is stopped, and started at the tick after it has gone."""
        wanted = {name: self._launch(index, name) for index, name in enumerate(self.file.processes, 1)}
        for name, child in list(self._children.items()):
            if name not in wanted or wanted[name][:2] != child.launch[:2]:
                self._leaving[name] = asyncio.create_task(self._children.pop(name).stop())
        self._leaving = {name: task for name, task in self._leaving.items() if not task.done()}
        for name, launch in wanted.items():
            if name not in self._children and not self._leaving:
                self._children[name] = Child(name, launch, partial(self._changed, name))
            if name in self._children:
                self._children[name].launch, self._children[name].timeout = launch, self.file.timeout
        self._relay.ports = [int(launch.own[PORT_VARIABLES[2]]) for launch in wanted.values()]
        prefixes = {name: head.prefix if head else None for name, head in self._heads.items()}
        self._registry.follow(prefixes | self.file.watch)

    def _launch(self, index: int, name: str) -> Invocation:
        file, process, head = self.file, self.file.processes[name], self._heads[name]
        flags = [f"--{flag}" for flag in ("simulate", "simulators") if getattr(process, flag)]
        state = [] if head and head.state else [f"--state={self.host.folder.absolute()}"]
        ports = file.slot(index, head.ports if head else Ports())
        search = [*addresses(file, self._heads, LOOPBACK, spare=True), *file.search, *(head.search if head else ())]
        # Macros go by the environment, where other users cannot read a password.
        macros = self.plan.sources.macros | process.macros
        own = macros | _variables(ports) | {MACROS: ",".join(macros)}
        shared = {**os.environ, **address_lists(search, os.environ), SITE: file.prefix}
        return Invocation((*RUN, *flags, *state, str(process.file.absolute())), own, shared)

    def _changed(self, name: str) -> None:
        if (child := self._children.get(name)) and child.state == "Running":
            # Its file may have been mended, or given a new prefix.
            head = self.file.processes[name].head(self.plan.sources)
            if head and head != self._heads[name]:
                self._heads = {**self._heads, name: head}
                self._supervise()
            self._registry.look_for(name)
        self._registry.show(self._children, self.file.timeout)

    async def _restart(self, name: str) -> None:
        if name not in self._children:
            raise StationError(f"{name} is being restarted already")
        await self._children[name].restart()

    def tick(self) -> None:
        if self._leaving:
            self._supervise()
        for child in self._children.values():
            child.tick()
        self._registry.tick()
        self._registry.show(self._children, self.file.timeout)
        super().tick()
