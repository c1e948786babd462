"""Dumping the pollers' last scans to a file."""

import asyncio
import copy
import logging
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from stationioc.cells import csv_cell, csv_lines
from stationioc.disk import finish, unfinished
from stationioc.epics import Severity
from stationioc.errors import StationError, reason
from stationioc.features.postmortem.plan import PostMortemPart
from stationioc.layout.plan import Plan
from stationioc.layout.record import Record
from stationioc.records.batch import Batch
from stationioc.records.calibration import Calibrations
from stationioc.records.table import REMOVED
from stationioc.station.service import Host, Service
from stationioc.station.triggers import Triggers
from stationioc.times import format_time

FILES_KEPT = 100
QUIET = 10.0  # after a dump for an alarm, further alarms make none for so long
SETTLING = 0.05  # for the poller to finish the scan that raised the alarm
LONGEST_DUMP = 60.0
COLUMNS = ("poller", "scan", "pv", "time", "raw", "value", "severity", "status")

log = logging.getLogger(__name__)


class PostMortemService(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._triggers = Triggers(host.table)
        self._alarmed: dict[str, bool] = {}
        self._quiet_until = 0.0
        self._dumping = asyncio.Lock()

    def apply(self, plan: Plan) -> None:
        part, table = plan.part(PostMortemPart), self.host.table
        self._keys = part.file.postmortem
        self.host.devices.keep(self._keys.scans, self._keys.max_size)
        self._triggers.choose({table.rows[name]: [self._check] for name in part.triggers})
        self.host.button(plan.own("postmortem:dump"), self._dump)

    def _check(self, row: int) -> None:
        name, severity = self.host.table.records[row].name, self.host.table.columns.severity[row]
        before, self._alarmed[name] = self._alarmed.get(name), severity >= Severity[self._keys.severity]
        if self._alarmed[name] and not before and time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + QUIET
            self.host.spawn(self._dump(f"the alarm of {name}"))

    async def _dump(self, cause: str = "") -> None:
        if not cause and self._dumping.locked():
            raise StationError("a post-mortem is being written already")
        async with self._dumping:
            await asyncio.sleep(SETTLING if cause else 0)
            table, pollers = self.host.table, (p for link in self.host.devices.links for p in link.pollers.values())
            scans = [(poller.name, *scan[:2]) for poller in pollers for scan in poller.history.copy()]
            calibrations = copy.copy(table.calibrations)
            calibrations.raw = calibrations.raw.copy()
            stamp = format_time(time.time_ns() // 10**6 * 10**6).replace(":", "").replace("-", "")
            path = self.host.folder / "postmortem" / f"{stamp[:15]}.{stamp[16:19].rstrip('Z'):0<3}Z.csv"
            lines = _lines(sorted(scans, key=lambda scan: scan[:2]), list(table.records), calibrations)
            try:
                async with asyncio.timeout(LONGEST_DUMP):
                    await asyncio.to_thread(_write, path, lines)
            except OSError as error:
                self.host.health.report("postmortem", message := f"cannot write {path}: {reason(error)}")
                raise StationError(message) from None
            self.host.health.report("postmortem", "")
            self.host.health.set("postmortem:file", str(path.absolute()))
            log.info("wrote the post-mortem %s%s", path, cause and f", for {cause}")


def _lines(
    scans: list[tuple[str, int, list[Batch]]], records: list[Record], calibrations: Calibrations
) -> Iterator[str]:
    yield csv_lines([COLUMNS])
    for poller, number, batches in scans:
        for batch in batches:
            calibrated = calibrations.apply(batch)
            columns = (batch.rows, batch.times, batch.values, calibrated.values, calibrated.severity, calibrated.status)
            yield csv_lines(
                (poller, number, csv_cell(records[row].name), format_time(at), *map(_cell, rest))
                for row, at, *rest in zip(*(column.tolist() for column in columns), strict=True)
                if records[row] is not REMOVED
            )


def _cell(value: object) -> str | None:
    return csv_cell(value.tolist() if isinstance(value, np.ndarray) else value)


def _write(path: Path, lines: Iterator[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with unfinished(path).open("w", encoding="utf-8", errors="replace") as file:
            file.writelines(lines)
        finish(path)
    finally:
        unfinished(path).unlink(missing_ok=True)
    for old in sorted(path.parent.glob("[0-9]*Z.csv"))[:-FILES_KEPT]:
        old.unlink()
