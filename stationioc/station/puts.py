"""The way of a put, from either protocol: rights, conversion, limits, then the record or its device."""

import asyncio
import time
from collections.abc import Callable
from functools import partial

from stationioc.epics import PASSIVE
from stationioc.errors import Refused
from stationioc.layout.record_types import Fields, MultiBit
from stationioc.layout.values import PvValue, to_number
from stationioc.records import rules
from stationioc.records.channel import Channel
from stationioc.records.processor import Put
from stationioc.records.table import VAL, Table, is_plain_calc
from stationioc.serve.gate import Client, Done
from stationioc.station.access import Access
from stationioc.station.devices import Devices
from stationioc.station.put_log import LoggedPut, PutLog
from stationioc.station.requests import Requests
from stationioc.station.settings import Settings, field_value

Command = Callable[[PvValue, Done], None]


class Puts:
    def __init__(self, table: Table, devices: Devices, requests: Requests, access: Access, settings: Settings) -> None:
        self.commands: dict[str, Command] = {}  # by record: what a put does, in place of setting it
        self.log = PutLog()
        self._table = table
        self._devices = devices
        self._requests = requests
        self._access = access
        self._settings = settings
        self._loop = asyncio.get_running_loop()

    def may_write(self, channel: Channel, client: Client) -> bool:
        return self._access.refusal(channel, client) is None

    def put(
        self,
        channel: Channel,
        value: object,
        client: Client,
        done: Done,
        wait: bool = True,
        process: bool | None = None,
    ) -> None:
        old = channel.read().value

        def finished(error: str | None) -> None:
            if error is None:
                self._settings.remember(channel)
            done(error)
            self._log(channel, client, old, value, error)

        try:
            if why := self._access.refusal(channel, client):
                raise Refused(why)
            if self._table.fields[channel.row].disp and channel.field != "DISP":
                raise Refused("puts are disabled: DISP is set")
            self.apply(channel, channel.kind.convert(value), finished, wait, process)
        except Refused as error:
            finished(str(error))

    def refresh(self, channel: Channel, done: Done) -> bool:
        record = self._table.records[channel.row]
        device = None if channel.about else self._devices.by_key.get(record.device or "")
        if not device or not (getter := device.driver.getter(record)):
            return False
        try:
            self._requests.submit(device, partial(device.get, getter), done)
        except Refused as error:
            done(str(error))
        return True

    def keep(self, name: str) -> None:
        """Save a value that the IOC itself has given a record, as if it had been put."""
        if channel := Channel.find(self._table, name):
            self._settings.remember(channel)

    def refuse(self, channel: Channel, client: Client, why: str, done: Done) -> None:
        done(why)
        self._log(channel, client, channel.read().value, None, why)

    def _log(self, channel: Channel, client: Client, old: object, new: object, error: str | None) -> None:
        if self._access.file.log.puts:
            now = channel.read().value if not channel.is_removed and not channel.about else new
            put = LoggedPut(client, channel.field, old, new, now, error)
            self._loop.call_soon(self.log.add, channel.name, put)  # after the answer has gone

    def apply(
        self, channel: Channel, value: PvValue, done: Done, wait: bool = True, process: bool | None = None
    ) -> None:
        """Put a value of the channel's own type. Raises `Refused`, or calls `done`."""
        row = channel.row
        if row in self._table.processors:
            self._table.processors[row].take_put(Put(channel.field, channel.about, value, wait, process=process), done)
        elif process is False and (not channel.about or channel.field == "PROC"):
            raise Refused("only a linked record takes a value without being processed")
        elif not channel.about:
            self.write(row, value, done)
        elif channel.field == "PROC":
            self._table.post_field(row, "PROC")
            self._process(row, done)
        else:
            self.set_field(channel, value)
            if process:
                self._process(row, done)
            elif process is None and channel.about.processes and self._table.records[row].scan == PASSIVE:
                self._review(row, done)
            else:
                done(None)

    def write(self, row: int, value: PvValue, done: Done, urgent: bool = False) -> None:
        """Put a value of the record's own type. Only an interlock's is urgent. Raises `Refused`, or calls `done`."""
        if row in self._table.processors:
            self._table.processors[row].take_put(Put(VAL, None, value, urgent=urgent), done)
        else:
            self.send(row, rules.clamp(self._table.fields[row], value), done, urgent)

    def send(self, row: int, value: PvValue, done: Done, urgent: bool) -> None:
        """To the record's device or command, if it has one. Raises `Refused`, or calls `done`."""
        record, flags = self._table.records[row], self._table.flags
        if not urgent and (why := flags.refusal(row)):
            raise Refused(f"disabled: {why}")
        if record.device is None and record.name not in self.commands:
            self._table.write(row, value, time.time_ns())
            done(None)
            return

        def finished(error: str | None) -> None:
            flags.end(row, error is not None)
            done(error)

        flags.begin(row)
        try:
            if command := self.commands.get(record.name):
                command(value, finished)
            elif record.device is not None:
                self._requests.write(self._devices.by_key[record.device], row, value, finished, urgent)
        except Refused as error:
            finished(str(error))

    def _process(self, row: int, done: Done) -> None:
        record, undefined = self._table.records[row], self._table.columns.udf[row]
        if record.device is not None and not record.fields.output:
            self._requests.read(self._devices.by_key[record.device], [row], done)
        elif record.device is not None and record.fields.is_command:
            self.write(row, self._table.value(row), done)
        elif record.device is not None and undefined:
            raise Refused("it has no value to send yet")
        elif record.fields.type == "calc" or (undefined and not _defines_itself(record.fields)):
            self._table.process_again([row], time.time_ns())
            done(None)
        else:
            self.write(row, self._table.value(row), done)

    def _review(self, row: int, done: Done) -> None:
        """Apply changed limits. A device hears of it only if its output is now outside the drive limits."""
        value = self._table.value(row)
        settable = not self._table.columns.udf[row] and not self._table.fields[row].is_command
        outside = settable and rules.clamp(self._table.fields[row], value) != value
        if self._table.records[row].device is None or outside:
            self._process(row, done)
        else:
            self._table.process_again([row], time.time_ns())
            done(None)

    def set_field(self, channel: Channel, value: PvValue) -> None:
        """One that is a key of the record. Nothing is processed. Raises `Refused`."""
        table, row, name = self._table, channel.row, channel.field
        changed = value != channel.read().value
        value = field_value(channel, value)
        if name == "SCAN":
            table.records[row].scan = str(value)
        else:
            table.configure(row, table.fields[row].changed(**{name.lower(): value}))
            if is_plain_calc(table.fields[row]) and name == "CALC":
                table.build_calcs()
            elif is_plain_calc(table.fields[row]) and len(name) == 1:
                table.calcs.assign(row, name, to_number(value))
        if changed and name in ("SCAN", "PHAS"):
            self._devices.reschedule(table.records[row])
        if changed and channel.about and channel.about.is_property:
            table.post_properties(row)
        # As in base, renaming the present state of a multi-bit record posts its value.
        labels = (
            [label for label, *_ in fields.state_fields] if isinstance(fields := table.fields[row], MultiBit) else []
        )
        if name.lower() in labels and labels.index(name.lower()) == table.state(row):
            table.post_field(row, VAL)
        table.post_field(row, name)


def _defines_itself(fields: Fields) -> bool:
    """Whether base takes a soft record's first value as given, once the record is processed."""
    return bool(fields.type in ("ao", "aao") or not fields.output)
