"""The driver: it passes puts and gets to the group, and what the group says to the records."""

import queue
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Self, cast

from stationioc import Driver, Readings, Record, Refused, StationError, Transaction
from stationioc.epics import IO_INTR
from stationioc.errors import unknown
from stationioc.layout.definitions import Definition, Definitions
from stationioc.layout.record_types import LIMITS, Fields
from stationioc.layout.values import PvValue
from stationioc.polling.backoff import Backoff
from stationioc.times import format_duration

from .groups import HostedGroup, build
from .model import CaprotoIo, CaprotoOptions
from .runner import BEAT, MAX_NEWS, GroupRunner, NewPvs, News, PvState, RequestEnd, all_pvs, finish

LONGEST_BEGINNING = 0.25
SETTLED = 60.0  # a group that fails after so long is started again at once
_LIMIT_KEYS = {"drvl", "drvh", *(key for limit in LIMITS for key in limit[:2])}


class _GroupRecords(dict[str, Definition]):
    """With the group that was made to learn them. It is the first to run, since a constructor may open hardware."""

    def __init__(self, options: CaprotoOptions, prefix: str) -> None:
        self._make = partial(build, options, prefix)
        self._unused = [self._make()]
        pvs = all_pvs(self._unused[0])
        self.metadata = {key: pv.metadata() for key, pv in pvs.items()}
        super().__init__({key: pv.definition(bool(options.restore), late=False) for key, pv in pvs.items()})

    def fresh_group(self) -> HostedGroup:
        return self._unused.pop() if self._unused else self._make()


def _has_own_limits(fields: Fields, default: Definition | None) -> bool:
    """Whether the file has given any."""
    keys = fields.model_fields_set & _LIMIT_KEYS
    return default is not None and any(repr(default.get(key)) != repr(getattr(fields, key)) for key in keys)


class Caproto(Driver[CaprotoOptions, CaprotoIo]):
    scan = IO_INTR

    @classmethod
    def default_records(cls, options: CaprotoOptions, prefix: str) -> Definitions:
        return _GroupRecords(options, prefix)

    def prepare(self) -> None:
        self._by_key = {record.key: record for record in self.records}
        self._metadata = {key: dict(each) for key, each in self._group.metadata.items()}  # as last seen
        self._runner: GroupRunner | None = None
        self._backoff = Backoff()
        for record in self.records:
            if record.key not in self.defaults and not record.io.late:
                self.refuse(f"the group has an {unknown('PV', record.key, self.defaults)}", record)
            if not record.fields.is_enforced and _has_own_limits(record.fields, self.defaults.get(record.key)):
                record.fields = record.fields.changed(enforce=True)  # as the group knows nothing of them

    @property
    def _group(self) -> _GroupRecords:
        return cast(_GroupRecords, self.defaults)

    def resume(self, previous: Self) -> None:
        self._runner = previous._runner
        if self._runner and previous.defaults is not self.defaults:
            self._runner.stop()

    def open(self) -> None:
        if runner := self._runner:
            if not runner.stopping:
                runner.repeat_all()
                return
            if runner.thread.is_alive():
                raise StationError(runner.failure or f"the group has not stopped yet{runner.place()}")
            if runner.failure and not self._backoff.due:
                raise StationError(runner.failure)
        self._runner = runner = GroupRunner(self._group.fresh_group())
        runner.begun.wait(LONGEST_BEGINNING)
        if runner.failure:
            raise StationError(runner.failure)

    def close(self) -> None:
        if (runner := self._runner) and not self.succeeded and not runner.stopping:
            runner.stop()
            if time.monotonic() > runner.started + SETTLED:
                self._backoff.reset()
            if runner.failure:
                self._backoff.failed()

    @property
    def _running(self) -> GroupRunner:
        assert self._runner
        return self._runner

    def write(self, record: Record[CaprotoIo], value: PvValue) -> Future[object]:
        return self._running.request(record.key, lambda pv: pv.put(value))

    def getter(self, record: Record[CaprotoIo]) -> Callable[[], object] | None:
        return partial(self._get, record) if record.io.getter else None

    def _get(self, record: Record[CaprotoIo]) -> Future[object]:
        return self._running.request(record.key, lambda pv: pv.data.read(pv.data.data_type))

    def transactions(self, records: Sequence[Record[CaprotoIo]]) -> Iterable[Transaction]:
        return [Transaction([record], partial(self._poll, record)) for record in records]

    def _poll(self, record: Record[CaprotoIo]) -> None:
        try:
            self._get(record).result(self.options.hook_timeout)
        except TimeoutError:
            raise StationError(f"its getter took over {format_duration(self.options.hook_timeout)}") from None

    def run(self) -> None:
        runner = self._running
        while not self.stopping.is_set():
            news: list[News] = []
            with suppress(queue.Empty):
                while len(news) < MAX_NEWS:
                    news.append(runner.news.get(block=not news, timeout=BEAT))
            self._pass_on(news)
            if time.monotonic() > runner.beat + self.options.hook_timeout and not news:
                late = f"a hook has blocked for over {format_duration(self.options.hook_timeout)}{runner.place()}"
                runner.failure, runner.is_blocked = runner.failure or late, True
            if runner.failure:
                raise StationError(runner.failure)

    def _pass_on(self, news: list[News]) -> None:
        states: list[PvState] = []
        for each in news:
            if isinstance(each, NewPvs):
                self.found({pv.key: pv.definition(bool(self.options.restore), late=True) for pv in each.pvs})
            elif isinstance(each, RequestEnd):
                self._show(states)
                finish(each)
            else:
                for state in (state for state in each if state.key in self._by_key):
                    if not state.metadata.items() <= self._metadata.setdefault(state.key, {}).items():
                        self._show(states)
                        self._describe(state)
                    states += [state] * state.is_reading
        self._show(states)

    def _describe(self, state: PvState) -> None:
        """Only what the group has changed, so that the file's own keys hold until then."""
        known = self._metadata[state.key]
        with suppress(Refused):  # the IOC is busy; the PV's next value brings this again
            changes = {key: value for key, value in state.metadata.items() if repr(known.get(key)) != repr(value)}
            self.set_fields(self._by_key[state.key], **changes)
            known |= changes

    def _show(self, states: list[PvState]) -> None:
        """Publishes them, and empties the list."""
        if states:
            keys, values, times, status, severity, *_ = zip(*states, strict=True)
            self.publish([self._by_key[key] for key in keys], Readings(values, times, status, severity))
            states.clear()
