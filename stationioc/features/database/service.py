"""The linked records of a running IOC: making them, starting them, and what they ask of the IOC."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from stationioc.dbfiles.values import constant
from stationioc.errors import Refused
from stationioc.features.database.links import EACH, RecordLink
from stationioc.features.database.model import Linked
from stationioc.features.database.plan import DatabasePart
from stationioc.features.database.support import Support
from stationioc.features.database.types import support_of
from stationioc.features.database.wiring import Wiring
from stationioc.layout.plan import Plan
from stationioc.layout.values import PvValue
from stationioc.records import rules
from stationioc.records.batch import Batch
from stationioc.records.channel import Channel
from stationioc.serve.gate import Done
from stationioc.station.contents import UNCONFIRMED
from stationioc.station.service import Host, Service

STAGES = ("YES", "RUN", "RUNNING")  # of PINI, in the order of a start
LONGEST_TURN = 200  # records that are processed for CP links, beyond those that were due
WAKING = 0.02  # as in base, CP links start only when what PINI has set off is done

log = logging.getLogger(__name__)


class DatabaseService(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.table = host.table
        self._supports: dict[int, Support[Linked]] = {}
        self._wiring = Wiring(host, self._supports)
        self._new: list[Support[Linked]] = []
        self._rows_before = 0
        self._due: deque[Callable[[], None]] = deque()
        self._saved: dict[Channel, object] = {}  # fields that are saved whatever changes them, with their last values
        self._events: list[Support[Linked]] = []
        self._limits: dict[int, object] = {}  # as they were before a reload
        self._turn: asyncio.Handle | None = None
        self._has_started = False
        self._awake = asyncio.Event()
        self._awake.set()

    def attach(self) -> None:
        table = self.table
        self._limits = {row: _limits(support.fields) for row, support in self._supports.items()}
        for row in self._supports.keys() - table.processors.keys():
            self._supports.pop(row).remove()
            self._wiring.forget(row)
        for row, record in enumerate(table.records):
            if isinstance(record.fields, Linked) and row not in self._supports:
                support = support_of(record.fields.type)(self, row, record.fields)
                table.processors[row] = self._supports[row] = support
                self._new.append(support)
                if row < self._rows_before:
                    support.take_over()

    def apply(self, plan: Plan) -> None:
        table, part, supports = self.table, plan.part(DatabasePart), self._supports
        added = [support for support in self._new if support.row >= self._rows_before]
        for row, support in supports.items():
            support.configure(table.fields[row])
            if self._limits.get(row, now := _limits(support.fields)) != now and not support.udf:
                support.show(None, time.time_ns(), table.given_alarm(row))
        for support in added:
            self._begin(support)
        joined = {each: self._wiring.join(each, part.links[table.records[row].name]) for row, each in supports.items()}
        self._new, self._rows_before = [], len(table.records)
        self._events = sorted((each for each in supports.values() if each.fields.evnt), key=_order)
        self._saved = {channel: _comparable(channel) for each in supports.values() for channel in self._autosaved(each)}
        if bool(supports) != (self in table.stages):
            (table.stages.append if supports else table.stages.remove)(self)
        puts, self._has_started = () if self._has_started else part.file.dbpf, True
        # Other services have yet to add their commands, which links may put to.
        asyncio.get_running_loop().call_soon(
            self._start, added, joined, [(_whole(plan, pv), text) for pv, text in puts]
        )

    def _begin(self, support: Support[Linked]) -> None:
        record, settings, fields = self.table.records[support.row], self.host.settings, support.fields
        value = settings.setpoint(record)
        saved = None if value is record.fields.val else value
        support.begin(saved)
        if record.name in settings.unrestored:
            support.show(None, time.time_ns(), rules.UNDEFINED)
        elif record.device is not None and not fields.base:
            if saved is not None:
                support.restore(rules.clamp(fields, saved), UNCONFIRMED)
        elif not fields.base and not support.udf and (saved is not None or "pini" not in fields.model_fields_set):
            support.restore(rules.clamp(fields, support.val), rules.NO_ALARM)

    def _start(
        self, added: list[Support[Linked]], joined: dict[Support[Linked], list[RecordLink]], puts: list[tuple[str, str]]
    ) -> None:
        added.sort(key=_order)
        if any(support.fields.base for support in added):
            self._awake.clear()
            asyncio.get_running_loop().call_later(WAKING, self._wake)
        for stage in STAGES:
            for support in added:
                name = self.table.records[support.row].name
                if support.fields.pini == stage and name not in self.host.settings.unrestored:
                    self._pini(support)
        for support, links in joined.items():
            if any(self._starts_it(support, link) for link in links) or (
                support in added and self._is_ready_calc(support)
            ):
                support.notice(None)
        self.after(None)
        for pv, text in puts:
            self._dbpf(pv, text)

    def _wake(self) -> None:
        self._awake.set()
        self.soon(lambda: None)
        self.after(None)

    async def settled(self) -> None:
        await asyncio.sleep(0)
        await self._awake.wait()

    def _pini(self, support: Support[Linked]) -> None:
        """An output that can be read back, and has no value of its own, must not be sent a zero."""
        record = self.table.records[support.row]
        device = self.host.devices.by_key.get(record.device or "")
        if (
            device
            and (support.udf or support.fields.base)
            and record.fields.output
            and device.driver.reads_back(record)
        ):
            self.read_device(support.row, False, lambda error: None if error and support.udf else support.scan())
        else:
            support.scan()

    def _starts_it(self, support: Support[Linked], link: RecordLink) -> bool:
        """As in base, a monitor's first event processes its record. One of ours also shows that it has had none."""
        if link.process == EACH:
            return not link.is_local
        return link.is_local and (link.process == "CP" or (link.process == "CPP" and support.is_passive))

    def _is_ready_calc(self, support: Support[Linked]) -> bool:
        fields = support.fields
        if fields.type != "calc" or fields.base or "pini" in fields.model_fields_set or not support.is_passive:
            return False
        return not any(self.table.columns.udf[row] for row in self._wiring.inputs(support))

    def _dbpf(self, pv: str, text: str) -> None:
        def done(error: str | None) -> None:
            if error:
                log.error("dbpf %s %r: %s", pv, text, error)

        try:
            if not (channel := Channel.find(self.table, pv)):
                raise Refused("there is no such PV")
            listed = constant(text) if channel.kind.capacity and text.startswith("[") else None
            self.host.puts.apply(channel, channel.kind.convert(listed or text), done, wait=False)
        except Refused as error:
            done(str(error))

    def _autosaved(self, support: Support[Linked]) -> list[Channel]:
        name, fields = self.table.records[support.row].name, support.fields
        listed = (
            fields.autosave if isinstance(fields.autosave, tuple) else ("VAL",) * (fields.autosave and fields.output)
        )
        channels = (Channel.find(self.table, f"{name}.{field}") for field in listed)
        return [channel for channel in channels if channel]

    def tick(self) -> None:
        self._save()
        if self._supports:
            self.host.health.set("unconnected", len(self._wiring.unconnected))

    def _save(self) -> None:
        for channel, before in self._saved.items():
            if (now := _comparable(channel)) != before and not (
                self.table.columns.udf[channel.row] and not channel.about
            ):
                self._saved[channel] = now
                self.host.settings.remember(channel)

    async def stop(self) -> None:
        self._save()
        for support in self._supports.values():
            support.is_in_table = False
            support.close()

    # What the records use.

    def set_field(self, row: int, name: str, value: PvValue) -> None:
        if (channel := Channel.find(self.table, f"{self.table.records[row].name}.{name}")) is None:
            raise Refused("a reload has removed the record")
        self.host.puts.set_field(channel, value)
        self.host.settings.remember(channel)  # so that it outlasts a reload
        if name == "EVNT" and self._supports[row] not in self._events:
            self._events = sorted([*self._events, self._supports[row]], key=_order)

    def read_device(self, row: int, polled: bool, done: Done) -> None:
        self.host.requests.read(self.host.devices.by_key[self.table.records[row].device or ""], [row], done, polled)

    def write_device(self, row: int, value: PvValue, urgent: bool, done: Done) -> None:
        self.host.puts.send(row, value, done, urgent)

    def post_event(self, name: str) -> None:
        for support in self._events if name.strip() else ():
            if support.fields.evnt.strip() == name.strip() and self.table.records[support.row].scan == "Event":
                self.soon(support.scan)

    def soon(self, action: Callable[[], None]) -> None:
        self._due.append(action)
        self._turn = self._turn or asyncio.get_running_loop().call_soon(self._take_turn)

    def _take_turn(self) -> None:
        self.after(None)
        self._turn = (
            asyncio.get_running_loop().call_soon(self._take_turn) if self._due and self._awake.is_set() else None
        )

    # As a stage of the table, so that a record which follows its input sees each reading of a batch.

    def take(self, batch: Batch) -> Batch:
        return batch

    def after(self, batch: Batch | None) -> None:
        """A loop of CP links never ends, so clients get their turn in between."""
        if not self._awake.is_set():
            return
        for _ in range(len(self._due) + min(len(self._supports), LONGEST_TURN)):
            if not self._due:
                return
            self._due.popleft()()


def _order(support: Support[Linked]) -> tuple[int, str, int]:
    return *support.fields.scan_order, support.row


def _whole(plan: Plan, pv: str) -> str:
    name, dot, field = pv.partition(".")
    return (record.name if (record := plan.find(name)) else name) + dot + field


def _limits(fields: Linked) -> object:
    return fields.alarm_limits, fields.severities


def _comparable(channel: Channel) -> object:
    value = channel.read().value
    return value.tolist() if isinstance(value, np.ndarray) else repr(value)
