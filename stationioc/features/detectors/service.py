"""An IOC's detectors: their descriptions, periods that end with no reading, and their daily files."""

import asyncio
import logging
import time

from stationioc.errors import StationError, reason
from stationioc.features.detectors.daily import DailyFiles
from stationioc.features.detectors.model import Detector
from stationioc.features.detectors.plan import DESCRIPTION, DetectorPart
from stationioc.features.detectors.stage import Detectors, Vector
from stationioc.layout.plan import Plan
from stationioc.station.service import Host, Service

LONGEST_STOP = 10.0

log = logging.getLogger(__name__)


class DetectorService(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._files = DailyFiles()
        self._writing: asyncio.Task[str] | None = None
        self._stage = Detectors(host.table, self._add)
        host.table.stages.append(self._stage)

    def apply(self, plan: Plan) -> None:
        table, now, part = self.host.table, time.time_ns(), plan.part(DetectorPart)
        self._daily = part.file.daily
        self._stage.build(part.integrations, part.detectors)
        for detector in part.detectors.values():
            for key, text in detector.texts.items():
                if table.value(row := table.rows[f"{detector.prefix}{DESCRIPTION}{key}"]) != text:
                    table.write(row, text, now)

    def _add(self, detector: Detector, vector: Vector) -> None:
        if self._daily:
            self._files.add(self._daily, detector.id + self.host.simulated * "-simulated", detector, vector)

    def tick(self) -> None:
        self._stage.tick()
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
