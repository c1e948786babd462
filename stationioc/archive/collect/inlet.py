"""One PV's way into the intake: its group's sampling and deadband, and the judgement of its times."""

import time

from stationioc.archive.collect.sieve import Sieve
from stationioc.archive.model import Group
from stationioc.archive.store.samples import Row, gap
from stationioc.clients.stamps import disorder, is_believed, is_undefined, same_alarm, storable
from stationioc.epics import Status
from stationioc.records.batch import Flag, PvMetadata, Received
from stationioc.records.rules import distance
from stationioc.times import EARLIEST, LATEST, SECOND


class Inlet:
    def __init__(self, sieve: Sieve, name: str, group: str, settings: Group, protocol: str = "ca") -> None:
        self.name = name
        self.protocol = protocol
        self.connected = False
        self.mask = settings.event_mask
        self.last: Row | None = None  # None while the value is unknown; the sieve may have passed later ones
        self._sieve = sieve
        self._intake = sieve.intake
        self._held: Row | None = None
        self._bad_clock = False
        self.lane = sieve.lane(self)
        self._enter(group, settings)

    def join(self, group: str, settings: Group) -> None:
        if (group, settings.mode == "scan", settings.deadband) != (self.group, self._scanned, self._deadband):
            with self._intake.lock:
                self.take_sample()
                self._enter(group, settings)

    def _enter(self, group: str, settings: Group) -> None:
        self.group, self._scanned, self._deadband = group, settings.mode == "scan", settings.deadband
        self._tally = self._intake.tallies[group]
        self._intake.enrol(self.name, group)

    @property
    def last_time(self) -> int | None:
        own = self.last.time if self.last else self._intake.gaps.get(self.name)
        return self._sieve.last_time(self.lane.key) or own

    @property
    def ordinary_after(self) -> int:
        """A believed time after this is stored as it is, and changes nothing here but `last`."""
        if not self.last or self._scanned or self._deadband or self._bad_clock:
            return LATEST
        return self.last.time

    def report(self, error: str) -> None:
        self._tally.report(f"{self.name}: {error}")

    def sample(self, kind: str, value: Received, seconds: int, nanoseconds: int, severity: int, status: int) -> None:
        with self._intake.lock:
            self._sieve.hand_back(self.lane.key)
            self.judge(kind, value, seconds, nanoseconds, severity, status, time.time_ns())

    def judge(
        self, kind: str, value: Received, seconds: int, nanoseconds: int, severity: int, status: int, now: int
    ) -> None:
        """With the intake's lock held. `now` is when it arrived."""
        self.connected, stamp = True, seconds * SECOND + nanoseconds
        if is_undefined(stamp, severity, status):
            return
        self._intake.counts["received"] += 1
        self._tally.received += 1
        row = Row(self.name, stamp, kind, value, severity, status)
        bad_clock = not is_believed(stamp, now, nanoseconds)
        if bad_clock:
            row = row._replace(time=now, flags=int(Flag.RESTAMPED), received=now, stamped=storable(stamp))
            if not self._bad_clock:
                self.report("its timestamps are unset or impossible, so the time of arrival is used")
        self._bad_clock = bad_clock
        if self._scanned and self.last:
            self._held = row
        else:
            self._store(row, now)

    def take_sample(self) -> None:
        """In a scanned group: store the latest event, if there has been one since the last time."""
        with self._intake.lock:
            self._sieve.drain()
            self._sieve.hand_back(self.lane.key)
            if row := self._held:
                self._held = None
                self._store(row, time.time_ns())

    def _store(self, row: Row, now: int) -> None:
        intake, last = self._intake, self.last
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
        if last and not self._scanned and intake.is_behind(now):
            intake.counts["behind"] += 1
            intake.add(row._replace(flags=row.flags | int(Flag.BEHIND)))
        else:
            intake.add(row)
        if last is None and row.time <= (gap_time := intake.gaps.get(self.name, EARLIEST)):
            intake.add(row._replace(time=max(now, gap_time + 1), flags=int(Flag.RESUMED), stamped=row.time))
        self.last = row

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
        if self.last:
            at = self._intake.gaps[self.name] = max(time, self.last.time + 1)
            self._intake.add(gap(self.name, at, why))
            self.last = None


def _within(last: Row, row: Row, deadband: float) -> bool:
    if row.type != last.type or row.type == "enum" or not same_alarm(last, row):
        return False
    old, new = last.value, row.value
    return isinstance(old, (int, float)) and isinstance(new, (int, float)) and distance(old, new) <= deadband
