"""A device: one driver, with the retries, alarms and logging that are done for it."""

import logging
import random
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Protocol

from stationioc.epics import PASSIVE, Status
from stationioc.errors import Refused, StationError, reason
from stationioc.layout.driver import Failure, Readings
from stationioc.layout.findings import Found
from stationioc.layout.plan import DevicePlan
from stationioc.layout.record import Record
from stationioc.layout.values import Array, PvValue
from stationioc.polling.backoff import Backoff
from stationioc.polling.job import Job
from stationioc.polling.link import Link
from stationioc.polling.readings import failure, own, to_batch
from stationioc.polling.ring import Ring
from stationioc.records.batch import Batch

SILENCES = 3  # this many different exchanges timing out in a row mean the device, not a record
LONGEST_STOP = 2.0
LOG_AGAIN = 600.0  # for an exchange that goes on failing, in other words
_FAILURES = (Exception, SystemExit)

log = logging.getLogger(__name__)


class DeviceListener(Protocol):
    """Is told in the owner's thread."""

    def device_connected(self, device: "Device", resumed: bool) -> None: ...

    def device_state(self, device: "Device", connected: bool, error: str) -> None: ...

    def device_found(self, device: "Device", findings: Found) -> None: ...


class Device:
    """`poll`, `write`, `restart` and `close` are called with the link held."""

    def __init__(
        self, plan: DevicePlan, rows: Array, link: Link, ring: Ring, listener: DeviceListener, previous: "Device | None"
    ) -> None:
        self.link = link
        self.plan = plan
        self.key = plan.key
        self.driver = plan.driver
        self.rows = rows
        self.connected = False
        self.retired = self.off = False
        self.fault_rate = 0.0
        self.polled = 0  # how many transactions its pollers run
        self._ring = ring
        self._listener = listener
        self._previous = previous
        self._resumed = self._published = False
        self.is_open = False
        self._lost = ""
        self._backoff = Backoff()
        self._silent: set[object] = set()
        self._errors: dict[object, str] = {}
        self._shown = (False, "")
        self._failing: object = None
        self._log_due = 0.0
        self._runner: threading.Thread | None = None
        self._run_error: BaseException | None = None
        self.driver.link = link.wire
        self.driver._publish = self._publish
        self.driver._found = lambda findings: ring.call(partial(listener.device_found, self, findings))

    def jobs(self, records: Sequence[Record]) -> list[Job]:
        if not self.driver._defines("read", "transactions"):
            return []
        try:
            transactions = [(part, read) for part, read in self.driver.transactions(records)]
        except _FAILURES as error:
            transactions = [(records, partial(_raise, error))]
        return [Job(self, part, self.rows[[record.index for record in part]], read) for part, read in transactions]

    def idle_jobs(self) -> list[Job]:
        """For a driver with upkeep to do, and to keep open a device that nothing polls."""
        needed = self.driver._defines("idle") or not self.polled
        return [Job(self, (), self.rows[:0], self.driver.idle)] if needed else []

    def _idle(self) -> None:
        try:
            self.link.transact(self.driver.idle, counted=False)
        except _FAILURES as error:
            self._lose(reason(error))
        else:
            if not self.polled:
                self._answered()
                self._show()

    def _call(self, action: Callable[[], object]) -> object:
        if self.fault_rate and random.random() < self.fault_rate:
            raise StationError("a fault injected by --fault-rate")
        return self.link.transact(action)

    def poll(self, job: Job) -> Batch | None:
        if not self._open():
            return None
        if job.read == self.driver.idle:
            self._idle()
            return None
        try:
            result = self._call(job.read)
            batch = None if result is None else to_batch(job.rows, result)
        except _FAILURES as error:
            status = self._failed(_exchange(job), job.records, error, Status.READ)
            value = error.value if isinstance(error, Failure) else None
            return None if self._lost else to_batch(job.rows, Readings([value] * len(job.rows), status=status))
        self._succeeded(_exchange(job))
        return batch

    def write(self, record: Record, value: PvValue) -> object:
        if not self._open():
            raise ConnectionError(f"{self.key} is not connected: {self._why_closed}")
        if record.scan != PASSIVE:
            self.link.hand_over()
        try:
            accepted = own(self._call(partial(self.driver.write, record, value)))
        except Refused:
            raise
        except _FAILURES as error:
            self._failed(record, [record], error, Status.WRITE)
            raise
        if not isinstance(accepted, Future) or not self.connected:
            self._succeeded(record)
        return accepted

    def get(self, getter: Callable[[], object]) -> object:
        """A device that is lost has left its records INVALID, and that is the answer."""
        return self._call(getter) if self._open() else None

    def send(self, text: str, reply: str | None) -> None:
        if not self._open():
            raise ConnectionError(f"{self.key} is not connected: {self._why_closed}")
        try:
            self._call(partial(self.driver.send, text, reply))
        except Refused:
            raise
        except _FAILURES as error:
            self._failed("send", [], error, Status.WRITE)
            raise
        self._succeeded("send")

    @property
    def _why_closed(self) -> str:
        return "the IOC is OFF" if self.off else self._lost or "it is being replaced"

    def switch_off(self) -> None:
        """Once `off` is set."""
        self.close()
        self._backoff.reset()
        self._errors.clear()
        self.connected, self._resumed, self._lost = False, False, ""
        self._show()
        if self.link.wire and not any(device.is_open for device in self.link.devices):
            self.link.wire.close()

    def restart(self) -> None:
        self.close()
        self._backoff.reset()
        self.connected = False
        if not self._open():
            raise ConnectionError(self._why_closed)

    def close(self) -> None:
        if self._previous:
            self._previous.close()
        self.driver.stopping.set()
        if self._runner:
            self._runner.join(LONGEST_STOP)
        if self.is_open:
            self.is_open = False
            try:
                self.driver.close()
            except _FAILURES as error:
                log.warning("%s: closing failed: %s", self.key, reason(error))

    def _open(self) -> bool:
        if self._run_error:
            error, self._run_error = self._run_error, None
            self._lose(reason(error))
        self.link.check()
        if self.is_open or self.retired or self.off or not self._backoff.due:
            return self.is_open and not self.retired and not self.off
        try:
            self._take_over()
            self.link.connect()
            self.is_open = True
            self.driver.stopping.clear()
            self.link.transact(self.driver.open, counted=False)
        except _FAILURES as error:
            self._lose(reason(error))
            return False
        if self.driver._defines("run") and not (self._runner and self._runner.is_alive()):
            self._runner = threading.Thread(target=self._run, name=f"{self.key} run", daemon=True)
            self._runner.start()
        return True

    def _take_over(self) -> None:
        previous, self._previous = self._previous, None
        if previous:
            old = previous.driver
            old.succeeded = type(old) is type(self.driver) and old.options == self.driver.options
            previous.close()
            if old.succeeded:
                self._resumed = previous.connected or previous._resumed
                self.driver.resume(previous.driver)

    def _run(self) -> None:
        try:
            self.driver.run()
        except _FAILURES as error:
            self._run_error = error

    def _publish(self, records: Sequence[Record], values: object) -> None:
        if records:
            self._published = self._published or any(record.io is not None for record in records)
            if threading.current_thread() is self._runner:
                self._ring.wait_for_room()
            self._ring.put(to_batch(self.rows[[record.index for record in records]], values))

    def _failed(self, exchange: object, records: Sequence[Record], error: BaseException, status: Status) -> Status:
        log.debug("%s failed", self.key, exc_info=error)
        message = reason(error) + (f": {error.filename}" if isinstance(error, OSError) and error.filename else "")
        if isinstance(error, Failure):
            status = error.status
            self._answered()
        elif isinstance(error, TimeoutError):
            status = Status.TIMEOUT
            self._silent.add(exchange)
            if self._lost or len(self._silent) >= min(SILENCES, self.polled or SILENCES):
                self._lose(message)
                return status
        elif isinstance(error, OSError) and error.filename is None:
            self._lose(message)
            self.link.check()
            return status
        else:
            self._answered()
        self._errors[exchange] = f"{records[0].key}: {message}" if len(records) == 1 else message
        self._show()
        return status

    def _succeeded(self, exchange: object) -> None:
        self._answered()
        self._errors.pop(exchange, None)
        self._show()

    def _answered(self) -> None:
        self._silent.clear()
        self._lost = ""
        self._backoff.reset()
        if not self.connected:
            self.connected = True
            self._ring.call(partial(self._listener.device_connected, self, self._resumed))
            self._resumed = False

    def retire(self) -> None:
        self.retired = True
        self.driver.stopping.set()

    def lose_link(self, message: str) -> None:
        if self.is_open:
            self._lose(message)

    def _lose(self, message: str) -> None:
        self.close()
        self._backoff.failed()
        self._errors.clear()
        if (not self._lost or self._published) and len(rows := self.hardware_rows()):
            self.link.hand_over()
            self._ring.put(failure(rows, Status.COMM))
        self.connected, self._resumed, self._published, self._lost = False, False, False, message
        self._show()

    def error(self, job: Job) -> str:
        """Why a job that will not be run again has failed, if it has."""
        error = self._lost or self._errors.pop(job, "") or self._errors.get(_exchange(job), "")
        self._show()
        return error

    def hardware_rows(self) -> Array:
        return self.rows.compress([record.io is not None for record in self.plan.records])

    def _show(self) -> None:
        state = (self.connected, self._lost or next(iter(self._errors.values()), ""))
        if state != self._shown:
            # A message may quote the reply, which differs each time; the error PV has the latest.
            failing, self._failing = self._failing, (True if self._lost else next(iter(self._errors), None))
            if state[1] and (failing != self._failing or time.monotonic() >= self._log_due):
                log.warning("%s: %s", self.key, state[1])
                self._log_due = time.monotonic() + LOG_AGAIN
            elif self._shown[1] and not state[1]:
                log.info("%s: working again", self.key)
            self._shown = state
            self._ring.call(partial(self._listener.device_state, self, *state))


def _exchange(job: Job) -> object:
    """A record that asks for itself has a new job each time, and its fault lasts until one succeeds."""
    return job.records[0] if len(job.records) == 1 and job.records[0].fields.is_gated else job


def _raise(error: BaseException) -> None:
    raise error.with_traceback(None)
