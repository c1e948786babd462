"""One PV's way into the intake: its group's sampling and deadband, and the judgement of its times."""

import time

from stationioc.archive.collect.intake import Intake
from stationioc.archive.model import Group
from stationioc.archive.store.samples import Row, gap
from stationioc.clients.stamps import disorder, is_believed, is_undefined, same_alarm, storable
from stationioc.epics import Status
from stationioc.records.batch import Flag, PvMetadata, Received
from stationioc.records.rules import distance
from stationioc.times import EARLIEST, SECOND


class Inlet:
    def __init__(self, intake: Intake, name: str, group: str, settings: Group, protocol: str = "ca") -> None:
        self.name = name
        self.protocol = protocol
        self.connected = False
        self.mask = settings.event_mask
        self._intake = intake
        self._last: Row | None = None  # None while the value is unknown
        self._held: Row | None = None
        self._bad_clock = False
        self.join(group, settings)

    def join(self, group: str, settings: Group) -> None:
        self.take_sample()
        self.group, self._scanned, self._deadband = group, settings.mode == "scan", settings.deadband
        self._tally = self._intake.tallies[group]
        self._intake.enrol(self.name, group)

    @property
    def last_time(self) -> int | None:
        return self._last.time if self._last else self._intake.gaps.get(self.name)

    def report(self, error: str) -> None:
        self._tally.report(f"{self.name}: {error}")

    def sample(self, kind: str, value: Received, seconds: int, nanoseconds: int, severity: int, status: int) -> None:
        intake, now, stamp = self._intake, time.time_ns(), seconds * SECOND + nanoseconds
        with intake.lock:
            self.connected = True
            if is_undefined(stamp, severity, status):
                return
            intake.counts["received"] += 1
            self._tally.received += 1
            row = Row(self.name, stamp, kind, value, severity, status)
            bad_clock = not is_believed(stamp, now, nanoseconds)
            if bad_clock:
                row = row._replace(time=now, flags=int(Flag.RESTAMPED), received=now, stamped=storable(stamp))
                if not self._bad_clock:
                    self.report("its timestamps are unset or impossible, so the time of arrival is used")
            self._bad_clock = bad_clock
            if self._scanned and self._last:
                self._held = row
            else:
                self._store(row, now)

    def take_sample(self) -> None:
        """In a scanned group: store the latest event, if there has been one since the last time."""
        with self._intake.lock:
            if row := self._held:
                self._held = None
                self._store(row, time.time_ns())

    def _store(self, row: Row, now: int) -> None:
        intake, last = self._intake, self._last
        if last and self._deadband and _within(last, row, self._deadband):
            return
        if last and not row.flags and (flags := disorder(last, last.flags, row)):
            row = row._replace(flags=flags, received=now)
        if intake.full:
            intake.counts["dropped"] += 1
            self._tally.dropped += 1
            self._tally.report("samples are being dropped: the queue to the store is full")
            self._open_gap(row.time, Status.SOFT)
            return
        if row.flags:
            intake.counts["flagged"] += 1
        intake.add(row)
        if last is None and row.time <= (gap_time := intake.gaps.get(self.name, EARLIEST)):
            intake.add(row._replace(time=max(now, gap_time + 1), flags=int(Flag.RESUMED), stamped=row.time))
        self._last = row

    def describe(self, metadata: PvMetadata) -> None:
        self._intake.describe(self.name, time.time_ns(), metadata)

    def lost(self, why: Status = Status.COMM, since: int | None = None) -> None:
        with self._intake.lock:
            self.take_sample()
            if self.connected and why == Status.COMM:
                self.report("disconnected")
            self.connected = False
            self._open_gap(since or time.time_ns(), why)

    def _open_gap(self, time: int, why: Status) -> None:
        if self._last:
            at = self._intake.gaps[self.name] = max(time, self._last.time + 1)
            self._intake.add(gap(self.name, at, why))
            self._last = None


def _within(last: Row, row: Row, deadband: float) -> bool:
    if row.type != last.type or row.type == "enum" or not same_alarm(last, row):
        return False
    old, new = last.value, row.value
    return isinstance(old, (int, float)) and isinstance(new, (int, float)) and distance(old, new) <= deadband
