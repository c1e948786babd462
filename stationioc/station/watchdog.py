"""The pollers' housekeeping records, and the alarm for one that has stalled."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterable
from weakref import WeakKeyDictionary

from stationioc.epics import Severity, Status
from stationioc.polling.link import Link
from stationioc.polling.poller import Poller
from stationioc.polling.readings import failure
from stationioc.polling.ring import Ring
from stationioc.records.rules import NO_ALARM
from stationioc.station.health import Health

STALL = 3.0  # seconds in one transaction, beyond the link's own time-out
_STALLED = (int(Severity.MAJOR), int(Status.SCAN))

log = logging.getLogger(__name__)


class Watchdog:
    def __init__(self, health: Health, ring: Ring) -> None:
        self._health = health
        self._ring = ring
        self._counted: WeakKeyDictionary[Poller, tuple[int, int]] = WeakKeyDictionary()
        self._stalled: set[Poller] = set()

    def tick(self, links: Iterable[Link], names: Iterable[str]) -> None:
        threads = defaultdict(list)
        stalled = set()
        for link in links:
            for name, poller in link.pollers.items():
                threads[name].append(poller)
                since = poller.busy_since
                if since is not None and time.monotonic() - since > STALL + max(link.timeout, link.longest):
                    stalled.add(poller)
        for poller in stalled - self._stalled:
            devices = ", ".join(sorted({getattr(job.device, "key", "") for job in poller.jobs}))
            what = f"poller {poller.name} has stalled" if poller.name else "upkeep has stalled"
            log.warning("%s: a driver does not return, on the link of %s", what, devices)
            poller.hand_over()
            for job in poller.jobs:
                if len(job.rows):
                    self._ring.put(failure(job.rows, Status.TIMEOUT))
        self._stalled = stalled
        for name in names:
            self._show(f"poller:{name}:", threads[name])

    def _show(self, prefix: str, threads: list[Poller]) -> None:
        """A poller has a thread on each link. It has done a scan when all of them have."""
        now = {poller: (poller.cycles, poller.overruns) for poller in threads}
        before = {poller: self._counted.get(poller, (0, 0)) for poller in threads}
        scans = min(now[poller][0] - before[poller][0] for poller in threads)
        overruns = sum(now[poller][1] - before[poller][1] for poller in threads)
        for poller in threads:
            self._counted[poller] = (now if scans else before)[poller][0], now[poller][1]
        alarm = NO_ALARM if self._stalled.isdisjoint(threads) else _STALLED
        self._health.set(prefix + "heartbeat", self._health.count(prefix + "heartbeat") + scans, alarm)
        self._health.set(prefix + "overruns", self._health.count(prefix + "overruns") + overruns)
        self._health.set(prefix + "cycle", max(poller.cycle_time for poller in threads))
