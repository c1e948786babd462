"""An IOC: the table, its devices and its servers. It runs in the event loop that makes it."""

import asyncio
import logging
import time

from stationioc.epics import BASE_SCANS, PASSIVE, Severity
from stationioc.layout.plan import Plan
from stationioc.polling.ring import Ring
from stationioc.records import rules
from stationioc.records.table import Table
from stationioc.serve.ca.server import CaServer
from stationioc.serve.network import Network
from stationioc.serve.pva import PvaServer
from stationioc.station.devices import Devices
from stationioc.station.health import Health
from stationioc.station.puts import Puts
from stationioc.station.requests import Requests
from stationioc.station.watchdog import Watchdog

TICK = 1.0
LONGEST_DRAIN = 2.0

log = logging.getLogger(__name__)


class Ioc:
    def __init__(self, plan: Plan, network: Network) -> None:
        self.plan = plan
        self.network = network
        self.table = Table()
        self.health = Health(self.table, lambda key: self.plan.own(key))
        self._ring = Ring(asyncio.get_running_loop(), self.table.process)
        self._devices = Devices(self.table, self._ring, self.health)
        self._watchdog = Watchdog(self.health, self._ring)
        self._puts = Puts(self.table, self._devices, Requests(self.table, self._ring))
        self._ca = CaServer(self.table, self._puts, network)
        self._pva = PvaServer(self.table, self._puts, network)
        self._ticker: asyncio.Task[None] | None = None

    async def start(self) -> None:
        # The ports are taken before any driver runs: a second copy of an IOC must not touch the hardware.
        await self._ca.start()
        self._apply(self.plan)
        self.health.start()
        self.tick()
        self._pva.start()
        self._ticker = asyncio.create_task(self._keep_ticking())

    async def stop(self) -> None:
        if self._ticker:
            self._ticker.cancel()
        await self._devices.stop()
        self._ring.drain(LONGEST_DRAIN)
        self._ca.stop()
        self._pva.stop()

    def _apply(self, plan: Plan) -> None:
        self.plan, table = plan, self.table
        table.scans = (*BASE_SCANS, *plan.pollers)
        self._initialise(table.update(plan.records, plan.aliases))
        self._devices.apply(plan)
        self.health.set("description", plan.file.description)
        self.health.set("RECORD_CNT", len(plan.records))

    def _initialise(self, rows: list[int]) -> None:
        table, now = self.table, time.time_ns()
        calcs = []
        for row in rows:
            record, fields = table.records[row], table.fields[row]
            if record.io is not None or not fields.pini:
                continue
            if fields.val is not None:
                table.write(row, rules.clamp(fields, fields.val), now)
            elif fields.type == "calc":
                calcs.append(row)
        # Those that no input has set off: calcs of constants, and new calcs of old records.
        waiting = [row for row in calcs if table.columns.udf[row] and table.records[row].scan == PASSIVE]
        undefined = table.columns.udf
        table.process_again(
            [row for row in waiting if not any(undefined[table.rows[i.source]] for i in table.records[row].inputs)], now
        )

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

    def dropped(self) -> int:
        return self._ring.dropped
