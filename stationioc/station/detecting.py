"""An IOC's detectors: their descriptions, periods that end with no reading, and their daily files."""

import asyncio
import logging
import time

from stationioc.detectors.daily import DailyFiles
from stationioc.errors import StationError, reason
from stationioc.layout.detector_plan import DESCRIPTION
from stationioc.layout.files import IocFile
from stationioc.layout.plan import Detector, Plan
from stationioc.records.detectors import Vector
from stationioc.station.service import Host, Service

LONGEST_STOP = 10.0

log = logging.getLogger(__name__)


class Detecting(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._files = DailyFiles()
        self._writing: asyncio.Task[str] | None = None
        host.table.detectors.on_vector = self._add

    def apply(self, plan: Plan) -> None:
        assert isinstance(plan.file, IocFile)
        table, now = self.host.table, time.time_ns()
        self._daily, self._names = plan.file.daily, dict[str, str]()
        for device in plan.devices.values():
            if device.detector and device.keys.detector:
                self._names[device.detector.prefix] = device.keys.detector.id + self.host.simulated * "-simulated"
                for part, text in device.detector.texts.items():
                    if table.value(row := table.rows[f"{device.detector.prefix}{DESCRIPTION}{part}"]) != text:
                        table.write(row, text, now)

    def _add(self, detector: Detector, vector: Vector) -> None:
        if self._daily:
            self._files.add(self._daily, self._names[detector.prefix], detector, vector)

    def tick(self) -> None:
        self.host.table.detectors.tick()
        if self._writing and self._writing.done():
            error, self._writing = self._writing.result(), None
            if error and not self.host.health.errors.get("daily"):
                log.error("%s", error)
            self.host.health.report(
                "daily", error and error + f"; {self._files.dropped} lines are lost" * bool(self._files.dropped)
            )
        if self._files.waiting and not self._writing:
            self._writing = asyncio.create_task(asyncio.to_thread(self._write))

    def _write(self) -> str:
        try:
            self._files.write()
        except OSError as error:
            return f"cannot write the daily file {error.filename or ''}: {reason(error)}"
        return ""

    async def stop(self) -> None:
        try:
            async with asyncio.timeout(LONGEST_STOP):
                if self._writing:
                    await self._writing
                error = await asyncio.to_thread(self._write) if self._files.waiting else ""
        except TimeoutError:
            error = "cannot write the daily files: the disk does not answer"
        if error:
            raise StationError(error)
