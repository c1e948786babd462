"""A link: what its devices share. It has one lock, a thread for each poller in use, and one for each class of puts."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from typing import NamedTuple, Protocol

from stationioc.errors import Refused
from stationioc.links.wire import Wire
from stationioc.polling.backoff import Backoff
from stationioc.polling.job import Job
from stationioc.polling.lock import Priority, PriorityLock
from stationioc.polling.poller import Poller
from stationioc.polling.ring import Ring


class Attached(Protocol):
    """A device, as its link knows it."""

    is_open: bool

    def lose_link(self, message: str) -> None: ...

    def retire(self) -> None: ...

    def close(self) -> None: ...


class Schedule(NamedTuple):
    jobs: Sequence[Job]
    period: float
    priority: Priority


class _Turn(NamedTuple):
    action: Callable[[], object]
    deadline: float
    future: Future[object]


class Link:
    def __init__(self, ring: Ring, wire: Wire | None = None) -> None:
        self.wire = wire
        self.devices: Sequence[Attached] = ()
        self.lock = PriorityLock()
        self.timeout = 4 * wire.timeout if wire else 0.0  # what a transaction of several steps may take
        self.longest = 0.0  # what its drivers say that one may take
        self._backoff = Backoff()
        self.pollers: dict[str, Poller] = {}
        self._ring = ring
        self._requests: dict[Priority, deque[_Turn]] = {}  # a class is here while its thread runs
        self._mutex = threading.Lock()

    def connect(self) -> None:
        """With the lock held. Raises `ConnectionError`."""
        if self.wire and not self.wire.is_open:
            if not self._backoff.due:
                raise ConnectionError(self.wire.error)
            self._backoff.failed()
            self.wire.open()
            self._backoff.reset()

    def check(self) -> None:
        """With the lock held. If the wire has failed, let go of it, and lose every device that was open on it."""
        if self.wire and not self.wire.is_open:
            for device in self.devices:
                device.lose_link(self.wire.error)
            self.wire.close()

    def transact(self, action: Callable[[], object], counted: bool = True) -> object:
        """With the lock held."""
        if not (wire := self.wire):
            return action()
        wire.counts["transactions"] += counted
        try:
            wire.begin()
            result = action()
            wire.end()
        except Exception as error:
            wire.counts["timeouts" if isinstance(error, TimeoutError) else "errors"] += not isinstance(error, Refused)
            raise
        return result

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

    def submit(
        self,
        action: Callable[[], object],
        timeout: float,
        future: Future[object] | None = None,
        priority: Priority = Priority.PUT,
    ) -> Future[object]:
        """Run an action with the link held. One that is cancelled, or waits too long, never runs."""
        request = _Turn(action, time.monotonic() + timeout, future or Future())
        with self._mutex:
            is_new, requests = priority not in self._requests, self._requests.setdefault(priority, deque())
            while requests and requests[0].future.cancelled():
                requests.popleft()
            requests.append(request)
        if is_new:
            threading.Thread(target=self._work, args=(priority,), name="puts", daemon=True).start()
        return request.future

    def close(self, devices: Iterable[Attached], timeout: float, wire_too: bool) -> Future[object]:
        closing = list(devices)
        for device in closing:
            device.retire()

        def close_all() -> None:
            for device in closing:
                device.close()
            if wire_too and self.wire:
                self.wire.close()

        return self.submit(close_all, timeout)

    def _work(self, priority: Priority) -> None:
        holding = False
        while True:
            with self._mutex:
                if not self._requests[priority]:
                    del self._requests[priority]
                    break
                request = self._requests[priority].popleft()
            holding = self.lock.acquire(priority, request.deadline - time.monotonic(), holding=holding)
            if not holding or time.monotonic() > request.deadline:
                request.future.cancel()
            if request.future.set_running_or_notify_cancel():
                try:
                    request.future.set_result(request.action())
                except BaseException as error:
                    request.future.set_exception(error)
        if holding:
            self.lock.release()
