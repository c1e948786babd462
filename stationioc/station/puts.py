"""The way of a put, from either protocol: rights, conversion, limits, then the record or its device."""

import time
from collections.abc import Callable
from typing import Any

from stationioc.epics import PASSIVE
from stationioc.errors import Refused
from stationioc.layout.expression import compile_expression
from stationioc.records import rules
from stationioc.records.channel import Channel
from stationioc.records.table import Table
from stationioc.serve.gate import Client, Done
from stationioc.station.devices import Devices
from stationioc.station.requests import Requests

Command = Callable[[Any, Done], None]


class Puts:
    def __init__(self, table: Table, devices: Devices, requests: Requests) -> None:
        self.commands: dict[str, Command] = {}  # by the key of a housekeeping record
        self._table = table
        self._devices = devices
        self._requests = requests

    def may_write(self, channel: Channel, client: Client) -> bool:
        return self._read_only(channel) is None

    def _read_only(self, channel: Channel) -> str | None:
        record = self._table.records[channel.row]
        if record.housekeeping:
            writable = not channel.about and record.key in self.commands
            return None if writable else "a housekeeping record is read-only"
        if channel.about:
            return None if channel.about.writable else f"{channel.field} is read-only"
        return None if record.device is None or record.fields.output else "a device's input is read-only"

    def put(self, channel: Channel, value: Any, client: Client, done: Done) -> None:
        try:
            if why := self._read_only(channel):
                raise Refused(why)
            if self._table.fields[channel.row].disp and channel.field != "DISP":
                raise Refused("puts are disabled: DISP is set")
            self.apply(channel, channel.kind.convert(value), done)
        except Refused as error:
            done(str(error))

    def apply(self, channel: Channel, value: Any, done: Done) -> None:
        """Put a value of the channel's own type. Raises `Refused`, or calls `done`."""
        row = channel.row
        if not channel.about:
            self._write(row, value, done)
        elif channel.field == "PROC":
            self._table.post_field(row, "PROC")
            self._process(row, done)
        else:
            self.set_field(channel, value)
            if channel.about.processes and self._table.records[row].scan == PASSIVE:
                self._review(row, done)
            else:
                done(None)

    def _write(self, row: int, value: Any, done: Done) -> None:
        record = self._table.records[row]
        value = rules.clamp(self._table.fields[row], value)
        if record.housekeeping:
            self.commands[record.key](value, done)
        elif record.device is not None:
            self._requests.write(self._devices.by_key[record.device], row, value, done)
        else:
            self._table.write(row, value, time.time_ns())
            done(None)

    def _process(self, row: int, done: Done) -> None:
        record, undefined = self._table.records[row], self._table.columns.udf[row]
        if record.device is not None and not record.fields.output:
            self._requests.read(self._devices.by_key[record.device], row, done)
        elif record.device is not None and undefined:
            raise Refused("it has no value to send yet")
        elif record.fields.type == "calc" or (undefined and not _defines_itself(record.fields)):
            self._table.process_again([row], time.time_ns())
            done(None)
        else:
            self._write(row, self._table.value(row), done)

    def _review(self, row: int, done: Done) -> None:
        """Apply changed limits. A device hears of it only if its output is now outside the drive limits."""
        value = self._table.value(row)
        outside = not self._table.columns.udf[row] and rules.clamp(self._table.fields[row], value) != value
        if self._table.records[row].device is None or outside:
            self._process(row, done)
        else:
            self._table.process_again([row], time.time_ns())
            done(None)

    def set_field(self, channel: Channel, value: Any) -> None:
        table, row, name = self._table, channel.row, channel.field
        changed = value != channel.read().value
        if channel.kind.element == "enum":
            value = channel.kind.labels[value]
        if name == "SCAN":
            table.records[row].scan = value
            self._devices.schedule(self._devices.link_of(table.records[row]))
        else:
            if name == "CALC":
                try:
                    compile_expression(value)
                except ValueError as error:
                    raise Refused(str(error)) from None
            table.configure(row, table.fields[row].changed(**{name.lower(): value}))
            if name == "CALC":
                table.build_calcs()
            elif len(name) == 1:
                table.calcs.assign(row, name, value)
        if changed and channel.about and channel.about.is_property:
            for listener in table.listeners:
                listener.post_properties(row)
        table.post_field(row, name)


def _defines_itself(fields: Any) -> bool:
    """Whether base takes a soft record's first value as given, once the record is processed."""
    return fields.type in ("ai", "ao", "waveform")
