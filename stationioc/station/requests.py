"""Requests to hardware on a client's behalf. Each gets one truthful answer, in time."""

import asyncio
import itertools
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from stationioc.epics import Severity, Status
from stationioc.errors import Refused, reason
from stationioc.layout.driver import PUBLISHED, Failure, of_one
from stationioc.layout.values import PvValue, to_number
from stationioc.polling.device import Device
from stationioc.polling.lock import Priority
from stationioc.polling.readings import to_batch
from stationioc.polling.ring import Ring
from stationioc.records.table import Table
from stationioc.serve.gate import Done
from stationioc.times import format_duration

MAX_WAITING = 10_000  # for each device

Outcome = Callable[[object, BaseException | None], str | None]


class Requests:
    def __init__(self, table: Table, ring: Ring) -> None:
        self.writing: dict[
            int, dict[Future[object], bool]
        ] = {}  # by row: the puts under way, and whether each is urgent
        self._withdrawn: WeakKeyDictionary[Future[object], str] = WeakKeyDictionary()
        self._table = table
        self._ring = ring
        self._loop = asyncio.get_running_loop()
        self._waiting: Counter[str] = Counter()
        self._numbers = itertools.count()
        self._newest: dict[int, int] = {}

    def write(self, device: Device, row: int, value: PvValue, done: Done, urgent: bool = False) -> None:
        fields, number = self._table.fields[row], next(self._numbers)
        if isinstance(value, float) and value != value:
            raise Refused("NaN is not sent to a device")
        raw = fields.codes[int(value)] if fields.codes else value
        if curve := fields.curve:
            raw = self._table.calibrations.to_raw(row, curve, to_number(value))

        def outcome(accepted: object, error: BaseException | None) -> str | None:
            if accepted is PUBLISHED:
                return None
            if not isinstance(error, Refused) and number >= self._newest.get(row, 0):  # a long action may end late
                self._newest[row] = number
                if error is None and (accepted is None or (curve and accepted == raw)):
                    if self._table.calibrations.has(row):
                        self._table.calibrations.raw[row] = raw
                    self._table.write(row, value, time.time_ns())
                elif error is None:
                    self._table.process(to_batch(np.array([row]), of_one(accepted)))
                elif device.connected:
                    status = Status.TIMEOUT if isinstance(error, TimeoutError) else Status.WRITE
                    status = error.status if isinstance(error, Failure) else status
                    self._table.write(row, None, time.time_ns(), (int(Severity.INVALID), int(status)))
            return None if error is None else reason(error)

        def finished(error: str | None) -> None:
            del self.writing[row][sent]
            if not self.writing[row]:
                del self.writing[row]
            done(error)

        sent = self.submit(device, partial(device.write, self._table.records[row], raw), finished, outcome, urgent)
        self.writing.setdefault(row, {})[sent] = urgent

    def withdraw(self, row: int, why: str) -> None:
        """Ordinary puts to the record that have not been sent never will be."""
        for sent, urgent in self.writing.get(row, {}).items():
            if not urgent and not sent.running() and not sent.done():
                self._withdrawn[sent] = why
                sent.cancel()

    def read(self, device: Device, rows: Sequence[int], done: Done, polled: bool = False) -> None:
        jobs = device.jobs([self._table.records[row] for row in rows])

        def action() -> None:
            device.link.hand_over()
            failure = ""
            for job in jobs:
                if batch := device.poll(job):
                    self._ring.put(batch)
                failure = device.error(job) or failure
            if failure:
                raise Refused(failure)

        self.submit(device, action, done, polled=polled)

    def submit(
        self,
        device: Device,
        action: Callable[[], object],
        done: Done,
        outcome: Outcome | None = None,
        urgent: bool = False,
        polled: bool = False,
    ) -> Future[object]:
        if self._waiting[device.key] >= MAX_WAITING and not urgent:
            raise Refused(f"{MAX_WAITING} puts are already waiting for {device.key}")
        self._waiting[device.key] += 1
        timeout = device.plan.keys.put_timeout
        answered = False

        def answer(result: object, error: BaseException | None) -> None:
            nonlocal answered
            why = outcome(result, error) if outcome else None if error is None else reason(error)
            if not answered:
                answered = True
                timer.cancel()
                self._waiting[device.key] -= 1
                done(why)

        def expire() -> None:
            if not sent.cancel():
                answer(None, TimeoutError(f"no answer in {format_duration(timeout)}; it may still take effect"))

        def finished(future: Future[object]) -> None:
            result = None
            error: Exception | None = None
            if future.cancelled() and future is sent:
                error = Refused(
                    f"not sent: {self._withdrawn.get(sent) or f'the link was busy for {format_duration(timeout)}'}"
                )
            elif future.cancelled():
                error = RuntimeError("the action was cancelled")
            elif future.exception() is None and isinstance(result := future.result(), Future):
                result.add_done_callback(finished)
                return
            self._ring.call(partial(answer, result, error or future.exception()))

        timer = self._loop.call_later(timeout, expire)
        sent: Future[object] = Future()
        sent.add_done_callback(finished)
        priority = Priority.INTERLOCK if urgent else Priority.SLOW if polled else Priority.PUT
        return device.link.submit(action, timeout, sent, priority)
