"""How a driver's thread reads and sets fields. It waits for the event loop, in turn with its readings."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from stationioc.errors import Refused
from stationioc.layout.values import PvValue, ValueType
from stationioc.polling.readings import own
from stationioc.polling.ring import Ring
from stationioc.records.channel import Channel
from stationioc.records.fields import find_field
from stationioc.records.processor import Put
from stationioc.records.table import Table
from stationioc.station.puts import Puts

LONGEST_WAIT = 5.0

T = TypeVar("T")


class RecordReach:
    def __init__(self, table: Table, ring: Ring, puts: Puts) -> None:
        self._table = table
        self._ring = ring
        self._puts = puts

    def get(self, pv: str) -> tuple[PvValue, ValueType]:
        if pv.endswith(".TIME"):
            return self._in_loop(pv.removesuffix(".TIME"), lambda each: each.read().time / 1e9), ValueType("float64")
        return self._in_loop(pv, lambda channel: (channel.read().value, channel.kind))

    def put(self, pv: str, value: object, process: bool) -> None:
        self._in_loop(pv, partial(self._put, own(value), process))

    def set_fields(self, pv: str, fields: Mapping[str, object], in_loop: bool = False) -> None:
        """The record's own, also where another record is served under such a field's name."""

        def set_all(record: Channel) -> None:
            for name, value in ((key.upper(), value) for key, value in fields.items()):
                if not (about := find_field(self._table, record.row, name)) or not about.writable or name == "PROC":
                    raise Refused(f"{pv} has no field {name} that can be set")
                channel = Channel(self._table, pv, record.row, name, about, False)
                self._puts.set_field(channel, channel.kind.convert(value))

        if not in_loop:
            self._in_loop(pv, set_all)
        elif record := Channel.find(self._table, pv):
            set_all(record)

    def _in_loop(self, pv: str, action: Callable[[Channel], T]) -> T:
        answer: Future[T] = Future()

        def act() -> None:
            try:
                if not answer.set_running_or_notify_cancel():
                    return
                if not (channel := Channel.find(self._table, pv)):
                    raise Refused(f"this IOC has no PV {pv}")
                answer.set_result(action(channel))
            except Exception as error:
                answer.set_exception(error)

        self._ring.call(act)
        try:
            return answer.result(LONGEST_WAIT)
        except TimeoutError:
            answer.cancel()
            raise Refused(f"the IOC was too busy to reach {pv}") from None

    def _put(self, given: object, process: bool, channel: Channel) -> None:
        table, row, value = self._table, channel.row, channel.kind.convert(given)
        record, errors = table.records[row], list[str | None]()
        if record.housekeeping or record.derived or (channel.about and not channel.about.writable):
            raise Refused(f"{channel.name}.{channel.field} is read-only")
        if not process and not channel.about:
            table.write(row, value, time.time_ns())
        elif row in table.processors and not process:
            table.processors[row].put(Put(channel.field, channel.about, value))
        elif row in table.processors or (process and (channel.about or record.fields.output)):
            self._puts.apply(channel, value, errors.append, wait=False)
        elif not channel.about:
            table.write(row, value, time.time_ns())
        elif channel.field != "PROC":
            self._puts.set_field(channel, value)
        if any(errors):
            raise Refused(errors[0])
