"""A link: what its devices share. It has one lock, a thread for each poller in use, and one for puts."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

from stationioc.polling.device import Device, Job
from stationioc.polling.lock import Priority, PriorityLock
from stationioc.polling.poller import Poller
from stationioc.polling.ring import Ring


class Schedule(NamedTuple):
    jobs: Sequence[Job]
    period: float
    priority: Priority


class _Request(NamedTuple):
    action: Callable[[], Any]
    deadline: float
    future: Future[Any]


class Link:
    def __init__(self, ring: Ring) -> None:
        self.lock = PriorityLock()
        self.timeout = 0.0  # for which a healthy transaction may wait on its device
        self.pollers: dict[str, Poller] = {}
        self._ring = ring
        self._requests: deque[_Request] = deque()
        self._mutex = threading.Lock()
        self._working = False

    def schedule(self, schedules: Mapping[str, Schedule]) -> None:
        pollers = {name: self.pollers.get(name) or Poller(name, self.lock, self._ring) for name in schedules}
        for name in self.pollers.keys() - pollers.keys():
            self.pollers[name].stop()
        self.pollers = pollers
        for name, poller in pollers.items():
            poller.assign(*schedules[name])

    def hand_over(self) -> None:
        """Deliver what the pollers have read so far, so that it cannot land on top of newer news."""
        for poller in self.pollers.values():
            poller.hand_over()

    def submit(self, action: Callable[[], Any], timeout: float, future: Future[Any] | None = None) -> Future[Any]:
        """Run an action with the link held, ahead of polls. One that is cancelled, or waits too long, never runs."""
        request = _Request(action, time.monotonic() + timeout, future or Future())
        with self._mutex:
            while self._requests and self._requests[0].future.cancelled():
                self._requests.popleft()
            self._requests.append(request)
            if not self._working:
                self._working = True
                threading.Thread(target=self._work, name="puts", daemon=True).start()
        return request.future

    def close(self, devices: Iterable[Device], timeout: float) -> Future[Any]:
        closing = list(devices)
        for device in closing:
            device.retired = True
            device.driver.stopping.set()

        def close_all() -> None:
            for device in closing:
                device.close()

        return self.submit(close_all, timeout)

    def _work(self) -> None:
        holding = False
        while True:
            with self._mutex:
                request = self._requests.popleft() if self._requests else None
                self._working = request is not None
            if request is None:
                break
            holding = self.lock.acquire(Priority.PUT, request.deadline - time.monotonic(), holding=holding)
            if not holding or time.monotonic() > request.deadline:
                request.future.cancel()
            if request.future.set_running_or_notify_cancel():
                try:
                    request.future.set_result(request.action())
                except BaseException as error:
                    request.future.set_exception(error)
        if holding:
            self.lock.release()
