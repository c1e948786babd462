"""A poller: the thread that runs one link's transactions of one period."""

import threading
import time
from collections import deque
from collections.abc import Sequence

from stationioc.polling.job import Job
from stationioc.polling.lock import Priority, PriorityLock
from stationioc.polling.ring import Ring, size_of
from stationioc.records.batch import Batch

LONGEST_HOLD = 0.05  # a scan is one batch, unless that would keep a reading back for longer than this
LOCK_WAIT = 1.0  # between looks at whether to stop


class Poller:
    def __init__(self, name: str, lock: PriorityLock, ring: Ring) -> None:
        self.name = name
        self.jobs: Sequence[Job] = ()
        self.cycles = 0
        self.cycle_time = 0.0
        self.period = 0.0
        self.overruns = 0
        self.busy_since: float | None = None
        self.history: deque[tuple[int, list[Batch], int]] = deque()  # each scan's number, batches and size
        self.keeping = (0, 0)  # the most scans, and bytes
        self._kept = 0
        self._priority = Priority.SLOW
        self._lock = lock
        self._ring = ring
        self._batches: list[Batch] = []
        self._mutex = threading.Lock()
        self._stopping = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"poller {name}", daemon=True)

    def assign(self, jobs: Sequence[Job], period: float, priority: Priority) -> None:
        """Start, or carry on in step with other jobs."""
        known = {job.device for job in self.jobs}
        hurry = period != self.period or (period > 1 and any(job.device not in known for job in jobs))
        self.jobs, self.period, self._priority = jobs, period, priority
        if self._thread.ident is None:
            self._thread.start()
        elif hurry:
            self._wake.set()

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()

    def join(self, timeout: float) -> None:
        self._thread.join(timeout)

    def _run(self) -> None:
        due = time.monotonic()
        while not self._stopping:
            start = time.monotonic()
            self._scan()
            now = time.monotonic()
            self.cycles, self.cycle_time = self.cycles + 1, now - start
            due += self.period
            if due < now:
                self.overruns += 1
                due = now
            elif self._wake.wait(due - now):
                self._wake.clear()
                due = time.monotonic()

    def _scan(self) -> None:
        holding, scan = False, []
        since = time.monotonic()
        for job in self.jobs:
            self.busy_since = time.monotonic()
            while not (holding := self._lock.acquire(self._priority, LOCK_WAIT, holding=holding)):
                if self._stopping:
                    break
            if self._stopping:
                break
            if batch := job.device.poll(job):
                with self._mutex:
                    self._batches.append(batch)
                scan.append(batch)
            if time.monotonic() - since > LONGEST_HOLD:
                self.hand_over()
                since = time.monotonic()
        if holding:
            self._lock.release()
        self.busy_since = None
        self._ring.wait_for_room()
        self.hand_over()
        if scan and not self._stopping:
            self._keep(scan)

    def _keep(self, scan: list[Batch]) -> None:
        scans, size = self.keeping
        self.history.append((self.cycles, scan, sum(map(size_of, scan))))
        self._kept += self.history[-1][2]
        while self.history and (len(self.history) > scans or (self._kept > size and len(self.history) > 1)):
            self._kept -= self.history.popleft()[2]

    def hand_over(self) -> None:
        with self._mutex:
            if self._batches:
                self._ring.put(Batch.join(self._batches))
                self._batches.clear()
