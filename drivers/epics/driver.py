"""The driver: a reflection for each record, and a device that is connected while any of its PVs is."""

import logging
import time
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Self

from stationioc import Driver, Record, Transaction
from stationioc.epics import IO_INTR
from stationioc.layout.names import split_protocol
from stationioc.layout.values import PvValue
from stationioc.yamlfile.macros import range_length

from .courier import Courier, Seat
from .model import EpicsIo, EpicsOptions
from .reflection import Reflection

STEP = 0.05
REVIEW = 1.0
STRAGGLERS = 0.5  # how long `open` waits for the other PVs, once it has one

log = logging.getLogger(__name__)


class Epics(Driver[EpicsOptions, EpicsIo]):
    scan = IO_INTR

    def prepare(self) -> None:
        self._reflections: dict[str, Reflection] = {}  # by record
        self._courier: Courier | None = None
        self._changed: set[Reflection] = set()
        self._away_since: dict[str, int] = {}
        self._missing: set[Reflection] = set()
        self._review_due = 0.0
        own = {name for record in self.records for name in (record.name, *record.fields.alias)}
        for record in self.records:
            if range_length(record.io.pv):
                self.refuse("a record mirrors one PV; put the range in the record's key, and $(N) here", record, "pv")
            elif (name := split_protocol(record.io.pv)[1].partition(".")[0]) in own:
                self.refuse(f"{name} is a record of this IOC, and mirroring it could make a loop", record, "pv")

    def resume(self, previous: Self) -> None:
        left, self._courier, self._changed = previous._reflections, previous._courier, previous._changed
        for record in self.records:
            if record.name in left and left[record.name].pv == record.io.pv:
                self._reflections[record.name] = reflection = left.pop(record.name)
                reflection.move(Seat(self, record))
        for reflection in left.values():
            reflection.close()
        self._changed.clear()

    def open(self) -> None:
        self._courier = courier = self._courier or Courier()
        for record in self.records:
            if record.name not in self._reflections:
                away_since = self._away_since.get(record.name)
                self._reflections[record.name] = Reflection(Seat(self, record), courier, self._changed, away_since)
        self._await_pvs()
        courier.flush()
        self._review_due = 0.0
        self._check()

    def _await_pvs(self) -> None:
        """One that is missing must not hold up puts to the others for long."""
        waiting, deadline = list(self._reflections.values()), time.monotonic() + self.options.timeout
        while waiting and time.monotonic() < deadline and not self.stopping.is_set():
            before, waiting = len(waiting), [reflection for reflection in waiting if not reflection.heard]
            if len(waiting) < before and any(each.remote.connected for each in self._reflections.values()):
                deadline = min(deadline, time.monotonic() + STRAGGLERS)
            self.stopping.wait(STEP / 5 * bool(waiting))

    def close(self) -> None:
        if self.succeeded:
            return
        closing, self._reflections, now = self._reflections, {}, time.time_ns()
        for reflection in closing.values():
            reflection.close()
        self._away_since = {name: reflection.away_since or now for name, reflection in closing.items()}
        if self._courier:
            self._courier.close()
        self._courier = None
        self._missing.clear()
        self._changed.clear()

    def idle(self) -> None:
        self._check()
        if time.monotonic() < self._review_due:
            return
        self._review_due = time.monotonic() + REVIEW
        missing = {reflection for reflection in self._reflections.values() if not reflection.remote.connected}
        for reflection in missing:  # each time, as the outputs of a device that has connected lose their alarms
            reflection.repeat()
        if missing - self._missing:
            log.warning("%s: %s", self.records[0].device, _absence(missing - self._missing))
        self._missing = missing

    def _check(self) -> None:
        reflections = self._reflections.values()
        if reflections and not any(reflection.remote.connected for reflection in reflections):
            raise ConnectionError(_absence(reflections))

    def run(self) -> None:
        fields = None
        while self.records and not self.stopping.is_set():
            if fields is not self.records[-1].fields:  # a reload has given the records the file's fields again
                fields = self.records[-1].fields
                self._changed.update(self._reflections.values())
            if self._changed:
                self._changed.pop().describe()
            else:
                self.stopping.wait(STEP)

    def transactions(self, records: Sequence[Record[EpicsIo]]) -> Iterable[Transaction]:
        return [Transaction(records, partial(self._repeat, records))]

    def _repeat(self, records: Sequence[Record[EpicsIo]]) -> None:
        for record in records:
            self._reflections[record.name].repeat()
        if self._courier:
            self._courier.flush()

    def reads_back(self, record: Record[EpicsIo]) -> bool:
        return True

    def write(self, record: Record[EpicsIo], value: PvValue) -> object:
        return self._reflections[record.name].put(value)


def _absence(reflections: Iterable[Reflection]) -> str:
    names = sorted({f"{each.pv} ({each.remote.error})" if each.remote.error else each.pv for each in reflections})
    return f"not connected: {', '.join(names[:10])}" + f" and {len(names) - 10} more" * (len(names) > 10)
