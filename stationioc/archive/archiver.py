"""The archiver: an IOC whose records are its own health."""

import asyncio

from stationioc.archive.intake import Intake
from stationioc.archive.sources import Sources
from stationioc.archive.store import Store
from stationioc.archive.writer import Writer
from stationioc.layout.files import ArchiverFile
from stationioc.layout.load import archived_pvs
from stationioc.layout.plan import Plan
from stationioc.serve.network import Network
from stationioc.station.ioc import Ioc


class Archiver(Ioc):
    def __init__(self, plan: Plan, network: Network) -> None:
        assert isinstance(plan.file, ArchiverFile)
        super().__init__(plan, network)
        self._pvs = archived_pvs(plan.file)
        groups = {name: group for name, (_, group) in self._pvs.items()}
        store = Store(plan.file.store, [round(period) for period in plan.file.summaries])
        self._gaps = store.begin(groups)
        self._intake = Intake()
        self._sources = Sources(self._intake, plan.file.search, network)
        self._writer = Writer(store, self._intake, groups)

    async def start(self) -> None:
        await super().start()
        for name, (protocol, _) in self._pvs.items():
            self._sources.add(name, protocol, self._gaps[name])

    async def stop(self) -> None:
        self._sources.close()
        await super().stop()
        await asyncio.to_thread(self._writer.stop)

    def tick(self) -> None:
        super().tick()
        self._sources.tick()
        health, intake, connected = self.health, self._intake, self._sources.connected
        health.set("pvs", len(self._pvs))
        health.set("connected", connected)
        health.set("disconnected", len(self._pvs) - connected)
        health.set("missing", " ".join(self._sources.missing[:500]))
        health.set("received", intake.received)
        health.set("stored", intake.stored)
        health.set("flagged", intake.flagged)
        health.set("pending", len(intake.rows))
        health.set("flush", self._writer.flush_time)
        errors = list(self._writer.errors.values())
        health.set("writable", int(not errors))
        health.report("store", "; ".join(errors))

    def dropped(self) -> int:
        return self._intake.dropped
