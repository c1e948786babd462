"""The IOC's own state, and one scan on demand."""

import asyncio
from functools import partial

from stationioc.errors import Refused, StationError
from stationioc.layout.files import IOC_STATES
from stationioc.layout.plan import Plan
from stationioc.layout.values import PvValue
from stationioc.serve.gate import Done
from stationioc.station.devices import LONGEST_HALT
from stationioc.station.service import Host, Service, completion


class States(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._scan_pv = ""

    def apply(self, plan: Plan) -> None:
        self._scan_pv = plan.own("scan")
        self.host.puts.commands[plan.own("state")] = self._put
        self.host.button(self._scan_pv, self._scan)
        self._show()

    def _put(self, value: PvValue, done: Done) -> None:
        finishing = self.host.devices.enter(IOC_STATES[int(value)])
        self._show()
        self.host.spawn(_all_done(list(map(asyncio.wrap_future, finishing))), done)

    def _show(self) -> None:
        state, flags = self.host.devices.state, self.host.table.flags
        flags.halted = f"the IOC is {state}" if state in ("OFF", "IDLE") else ""
        flags.disabled[self.host.table.rows[self._scan_pv]] = flags.halted
        flags.show_all()
        self.host.health.set("state", IOC_STATES.index(state))

    async def _scan(self) -> None:
        devices = self.host.devices
        reads = {
            key: completion(partial(self.host.requests.read, device, rows))
            for key, device in devices.by_key.items()
            if (rows := devices.polled_rows(device).tolist())
        }
        outcomes = await asyncio.gather(*reads.values(), return_exceptions=True)
        if failures := [f"{key}: {error}" for key, error in zip(reads, outcomes, strict=True) if error]:
            raise Refused("; ".join(failures))


async def _all_done(futures: "list[asyncio.Future[object]]") -> None:
    if futures:
        finished, _ = await asyncio.wait(futures, timeout=LONGEST_HALT)
        if sum(not future.cancelled() and not future.exception() for future in finished) < len(futures):
            raise StationError("a link stayed busy, and its devices may not have been closed")
