"""Gathering the samples of other servers' PVs for the journal. They pass by the table, so nothing serves them."""

import threading
import time
from collections.abc import Mapping

from stationioc.cells import Json
from stationioc.clients.clients import Clients
from stationioc.clients.stamps import disorder, is_believed, is_undefined, storable
from stationioc.epics import DBE_ALARM, DBE_LOG, Severity, Status
from stationioc.features.journal.annex import ForeignSample, Gathered
from stationioc.records.batch import Flag, PvMetadata, Received
from stationioc.times import EARLIEST, SECOND

CAPACITY = 64 * 2**20  # bytes, between two batches
SAMPLE_SIZE, METADATA_SIZE = 256, 1024
QUIET = 2.0  # a value from before a gap is said still to hold, unless a newer one comes within this time


class Tray:
    """What waits for the next batch. Clients' threads add to it; all but `dropped` needs the lock."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.dropped = 0
        self.gathered = Gathered([], [], {}, 0)
        self.size = 0
        self.doubted: dict[Tap, float] = {}  # those with a value to resume, and when

    def add(self, sample: ForeignSample) -> None:
        self.gathered.samples.append(sample)
        self.size += _size(sample)


class Tap:
    """One PV's subscription."""

    mask = DBE_LOG | DBE_ALARM

    def __init__(self, tray: Tray, name: str, protocol: str) -> None:
        self.name = name
        self.protocol = protocol
        self.connected = False
        self.error = ""
        self.metadata: Json = {}
        self.last: ForeignSample | None = None  # None while the value is unknown
        self._tray = tray
        self._resumed: ForeignSample | None = None
        self._newest = EARLIEST
        # The time of the last row that was no sample, until a sample is later. At first it is the stop before this run.
        self._marker = time.time_ns()
        self._in_gap = True

    def sample(self, kind: str, value: Received, seconds: int, nanoseconds: int, severity: int, status: int) -> None:
        tray, now, stamp = self._tray, time.time_ns(), seconds * SECOND + nanoseconds
        sample = ForeignSample(self.name, kind, value, stamp, severity, status)
        with tray.lock:
            self.connected, self.error = True, ""
            if is_undefined(stamp, severity, status):
                return
            if not is_believed(stamp, now, nanoseconds):
                sample = sample._replace(time=now, flags=int(Flag.RESTAMPED), stamped=storable(stamp))
            elif self.last and (flags := disorder(self.last, self.last.flags, sample)):
                sample = sample._replace(flags=flags)
            if tray.size + _size(sample) > CAPACITY:
                self._drop(sample, now)
            else:
                self._keep(sample, now)

    def _keep(self, sample: ForeignSample, now: int) -> None:
        self._tray.add(sample)
        # A clock that is ahead may have put this very sample before the gap that ended the run before.
        if sample.time <= self._marker or (self._newest == EARLIEST and sample.time > now):
            self._doubt(sample, now)
        else:
            self._marker, self._in_gap = EARLIEST, False
            self._tray.doubted.pop(self, None)
        self.last, self._newest = sample, max(self._newest, sample.time)
        if self._newest > now:
            self._tray.gathered.ahead[self.name] = self._newest

    def _drop(self, sample: ForeignSample, now: int) -> None:
        self._tray.dropped += 1
        self._open_gap(sample.time, Status.SOFT)
        self._tray.doubted.pop(self, None)
        if _size(sample) <= CAPACITY:
            self._doubt(sample, now)

    def _doubt(self, sample: ForeignSample, now: int) -> None:
        at = max(self._marker + 1, sample.time + 2, now if self._in_gap else EARLIEST)
        self._resumed = sample._replace(time=at, flags=int(Flag.RESUMED), stamped=sample.time)
        self._tray.doubted[self] = time.monotonic() + QUIET

    def resume(self) -> None:
        """With the lock held."""
        if self._tray.doubted.pop(self, None) and (resumed := self._resumed):
            self._tray.add(resumed)
            self.last, self._marker, self._in_gap = self.last or resumed, resumed.time, False

    def describe(self, metadata: PvMetadata) -> None:
        with self._tray.lock:
            if (new := dict(metadata)) | {"since": 0} != self.metadata | {"since": 0}:
                self.metadata = new | {"since": time.time_ns()}
                if self._tray.size < 2 * CAPACITY:  # or else the next snapshot has it
                    self._tray.gathered.described.append((self.name, self.metadata))
                    self._tray.size += METADATA_SIZE

    def lost(self, why: Status = Status.COMM) -> None:
        with self._tray.lock:
            self.connected = False
            self.resume()
            self._open_gap(time.time_ns(), why)

    def report(self, error: str) -> None:
        self.error = error

    def held(self, now: int) -> ForeignSample | None:
        """For a snapshot."""
        at = max(now, self._newest + 2)
        return self.last and self.last._replace(time=at, flags=int(Flag.RESUMED), stamped=None)

    def _open_gap(self, since: int, why: Status) -> None:
        if last := self.last:
            self._marker = max(since, self._newest + 1, self._marker + 1)
            alarm = int(Severity.INVALID), int(why)
            self._tray.add(ForeignSample(self.name, last.kind, None, self._marker, *alarm, int(Flag.GAP)))
            self.last, self._in_gap = None, True


class ForeignPvs:
    """For the event loop."""

    def __init__(self, clients: Clients) -> None:
        self.taps: dict[str, Tap] = {}
        self._clients = clients
        self._tray = Tray()

    @property
    def dropped(self) -> int:
        return self._tray.dropped

    @property
    def has_news(self) -> bool:
        return self._tray.size > 0

    def keep_only(self, protocols: Mapping[str, str]) -> None:
        """The others end with a gap, which must be taken before the catalogue loses their names."""
        leaving = [tap for name, tap in self.taps.items() if protocols.get(name) != tap.protocol]
        self._clients.drop(*leaving)
        for tap in leaving:
            self.taps.pop(tap.name).lost(Status.DISABLE)
            with self._tray.lock:
                self._tray.gathered.ahead.pop(tap.name, None)

    def add(self, protocols: Mapping[str, str]) -> None:
        """Once the catalogue has their names. Those that are here already miss nothing."""
        for name, protocol in protocols.items():
            if name not in self.taps:
                self.taps[name] = Tap(self._tray, name, protocol)
                self._clients.subscribe(protocol, self.taps[name])

    def resume(self, now: float) -> None:
        with self._tray.lock:
            for tap in [tap for tap, due in self._tray.doubted.items() if due <= now]:
                tap.resume()

    def take(self) -> Gathered | None:
        tray = self._tray
        with tray.lock:
            now = time.time_ns()
            ahead = {name: at for name, at in tray.gathered.ahead.items() if at > now}
            taken = tray.gathered._replace(ahead=ahead, size=tray.size)
            tray.gathered, tray.size = Gathered([], [], dict(ahead), 0), 0
        return taken if taken.size or ahead else None

    def snapshot(self, now: int) -> Gathered | None:
        with self._tray.lock:
            held = [sample for tap in self.taps.values() if (sample := tap.held(now))]
            described = [(name, tap.metadata) for name, tap in self.taps.items() if tap.metadata]
        return Gathered(held, described, {}, sum(map(_size, held))) if held or described else None

    def close(self) -> None:
        """The archiver marks the end of a run itself."""
        self._clients.drop(*self.taps.values())
        self.resume(float("inf"))


def _size(sample: ForeignSample) -> int:
    value = sample.value
    if isinstance(value, list):
        return SAMPLE_SIZE + sum(8 + len(text) for text in value)
    return SAMPLE_SIZE + (len(value) if isinstance(value, str) else getattr(value, "nbytes", 0))
