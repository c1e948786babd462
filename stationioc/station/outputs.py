"""Bringing an output and its hardware to agree, at start and after the device was lost."""

import logging
from functools import partial

from stationioc.errors import Refused
from stationioc.layout.record_types import Output
from stationioc.polling.device import Device
from stationioc.records import rules
from stationioc.records.channel import Channel
from stationioc.records.table import Table
from stationioc.station.requests import Requests
from stationioc.station.settings import Settings

log = logging.getLogger(__name__)


class Outputs:
    def __init__(self, table: Table, requests: Requests, settings: Settings) -> None:
        self._table = table
        self._requests = requests
        self._settings = settings
        self._seen: set[int] = set()

    def connected(self, device: Device, resumed: bool) -> None:
        """With `resumed`, a reload has replaced the driver while the hardware stayed as it was."""
        for row in device.hardware_rows().tolist():
            fields, again = self._table.fields[row], row in self._seen
            if not isinstance(fields, Output) or fields.command or (again and resumed):
                continue
            self._seen.add(row)
            if row not in self._requests.writing:  # a client's newer put must not be undone
                try:
                    self._restore(device, row, (fields.reconnect if again else None) or fields.restore)
                except Refused as error:
                    self._done(row, str(error))

    def _restore(self, device: Device, row: int, policy: str | None) -> None:
        record = self._table.records[row]
        if policy == "push":
            if (value := self._settings.setpoint(record)) is not None and row not in self._table.flags.held:
                self._requests.write(device, row, rules.clamp(self._table.fields[row], value), partial(self._done, row))
        elif policy == "adopt" or device.driver.reads_back(record):
            self._requests.read(device, [row], partial(self._done, row))

    def _done(self, row: int, error: str | None) -> None:
        if not self._table.has(row):
            return
        record = self._table.records[row]
        if error:
            log.warning("%s could not be restored: %s", record.name, error)
        elif not self._table.columns.udf[row] and (channel := Channel.find(self._table, record.name)):
            self._settings.remember(channel)
