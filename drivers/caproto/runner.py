"""A running group: its thread, its event loop and its hooks. All that it says goes through one queue, in order."""

import asyncio
import logging
import queue
import sys
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from functools import partial
from pathlib import Path
from traceback import walk_stack
from typing import NamedTuple

from caproto import SubscriptionType
from caproto.asyncio.server import AsyncioAsyncLayer

from stationioc.errors import PLAIN_FILE, Refused, StationError, reason
from stationioc.layout.definitions import Definition
from stationioc.layout.driver import PUBLISHED

from .groups import HostedGroup
from .pvs import GroupPv, pvs_of

BEAT = 0.05
MAX_NEWS = 32  # beyond these, the group waits for the IOC
MAX_REQUESTS = 1000
LONGEST_CANCEL = 0.5
LONGEST_STOP = 2.5

log = logging.getLogger(__name__)


class PvState(NamedTuple):
    key: str
    value: object
    time: int
    status: int
    severity: int
    metadata: Definition
    is_reading: bool = True  # or else only its metadata has changed


class NewPvs(NamedTuple):
    pvs: list[GroupPv]


class RequestEnd(NamedTuple):
    future: Future[object]
    error: Exception | None


News = list[PvState] | NewPvs | RequestEnd


class GroupRunner:
    def __init__(self, group: HostedGroup) -> None:
        self.news: queue.Queue[News] = queue.Queue(MAX_NEWS)
        self.failure = ""
        self.stopping = self.is_blocked = False
        self.started = self.beat = time.monotonic()
        self.begun = threading.Event()  # each start-up hook has run as far as its first wait
        self.thread = threading.Thread(target=self._run, name="caproto group", daemon=True)
        self._group = group
        self._names: set[str] = set()
        self._pvs: dict[str, GroupPv] = {}
        self._linked: dict[GroupPv, list[GroupPv]] = {}
        self._linked_values: dict[GroupPv, str] = {}
        self._watched: dict[int, list[GroupPv]] = {}  # by the id of their data, which several names may share
        self._requests: set[Future[object]] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self.thread.start()

    def request(self, key: str, work: Callable[[GroupPv], Awaitable[object]]) -> Future[object]:
        """Do something to a PV, in a task of its own."""
        if not (pv := self._pvs.get(key)) and self._names:
            raise Refused(f"the group has no PV {key} now")
        if self.failure or self.stopping:
            raise Refused(self.failure or "the group is stopping")
        if len(self._requests) >= MAX_REQUESTS:
            raise Refused(f"{MAX_REQUESTS} puts and gets are waiting for the group already")
        future: Future[object] = Future()
        self._requests.add(future)
        future.add_done_callback(self._requests.discard)

        async def serve() -> None:
            try:
                await work(pv or self._pvs[key])
            except Exception as error:
                self._tell(RequestEnd(future, Refused(reason(error))))
            else:
                self._tell(RequestEnd(future, None))

        self._group.loop.call_soon_threadsafe(self._spawn, f"a hook of {key}", serve)
        return future

    def repeat_all(self) -> None:
        self._group.loop.call_soon_threadsafe(self._spawn, "a PV", self._tell_all)

    def stop(self) -> None:
        """A group that is blocked stops when it next can."""
        self.stopping = True
        self.thread.join(0 if self.is_blocked else LONGEST_STOP)
        for future in list(self._requests):
            finish(RequestEnd(future, ConnectionError(self.failure or "the group was stopped before it had finished")))

    def place(self) -> str:
        """Where its thread is now, in the user's own file if it is in one."""
        frame = sys._current_frames().get(self.thread.ident or 0)
        frames = list(walk_stack(frame)) if frame else []
        frames = [each for each in frames if PLAIN_FILE in each[0].f_globals] or frames
        return "".join(f" ({Path(each.f_code.co_filename).name}:{line})" for each, line in frames[:1])

    # In the group's thread.

    def _run(self) -> None:
        asyncio.set_event_loop(loop := self._group.loop)
        for phase in (self._live, self._shut_down):
            try:
                loop.run_until_complete(phase())
            except BaseException as error:  # asyncio lets SystemExit out of any task
                self.failure = self.failure or reason(error)
        for pv, *_ in self._watched.values():
            del pv.data.publish
        loop.close()

    async def _live(self) -> None:
        self._take_new_pvs()
        await self._tell_all()
        library = AsyncioAsyncLayer()
        if hook := self._group.startup_hook:
            self._spawn("__ainit__", partial(hook, library))
        for attribute, what in (("server_startup", "start-up"), ("server_scan", "scan")):
            for key, hook in self._hooks(attribute):
                self._spawn(f"the {what} hook of {key}", partial(hook, library))
        await asyncio.sleep(0)
        self.begun.set()
        while not (self.stopping or self.failure):
            self.beat = time.monotonic()
            if len(self._group.pvdb) != len(self._names) and (pvs := self._take_new_pvs()):
                self._tell(NewPvs(pvs))
                self._tell([await _state(pv) for pv in pvs])
            await asyncio.sleep(BEAT)

    async def _shut_down(self) -> None:
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=LONGEST_CANCEL)
        hooks = self._hooks("server_shutdown")
        ends = await asyncio.gather(*(hook(AsyncioAsyncLayer()) for _, hook in hooks), return_exceptions=True)
        for (key, _), error in zip(hooks, ends, strict=True):
            if isinstance(error, Exception):
                log.warning("the shut-down hook of %s failed: %s", key, reason(error))

    def _hooks(self, attribute: str) -> list[tuple[str, Callable[[object], Awaitable[object]]]]:
        return [(pv.key, hook) for pv in self._pvs.values() if (hook := getattr(pv.data, attribute, None))]

    def _spawn(self, what: str, work: Callable[[], Awaitable[object]]) -> None:
        async def guarded() -> None:
            try:
                await work()
            except (Exception, SystemExit) as error:  # either would end caproto's own server
                self.failure = self.failure or f"{what} failed: {reason(error)}"

        if not self.stopping:
            self._tasks.add(task := asyncio.create_task(guarded()))
            task.add_done_callback(self._tasks.discard)

    def _take_new_pvs(self) -> list[GroupPv]:
        new = {name: data for name, data in list(self._group.pvdb.items()) if name not in self._names}
        pvs = all_pvs(self._group._replace(pvdb=new))
        for pv in pvs.values():
            self._watch(pv)
            if pv.parent and pv.is_linked:
                self._linked.setdefault(pv.parent, []).append(pv)
        self._pvs |= pvs
        self._names |= new.keys()
        return list(pvs.values())

    def _watch(self, pv: GroupPv) -> None:
        """Every change of a PV's value, alarm or metadata ends in its `publish`."""
        data = pv.data
        if id(data) in self._watched:
            self._watched[id(data)].append(pv)
            return
        if "publish" in vars(data):
            raise StationError(f"another device serves {pv.key} already; name a class or a function, to have two")
        pvs = self._watched[id(data)] = [pv]
        last = (pv.time, data.alarm.status, data.alarm.severity)

        async def publish(flags: int) -> None:
            nonlocal last
            await type(data).publish(data, flags)
            before, last = last, (pv.time, data.alarm.status, data.alarm.severity)
            states = [await _state(each) for each in pvs]
            if flags == SubscriptionType.DBE_PROPERTY:
                states = [state._replace(is_reading=before != last) for state in states]
                states += await self._changed_fields(pvs)
            self._tell(states)

        data.publish = publish

    async def _changed_fields(self, pvs: list[GroupPv]) -> list[PvState]:
        """Those that show the metadata of these PVs. caproto itself would update them only at a get."""
        changed = []
        for field in (field for pv in pvs for field in self._linked.get(pv, ())):
            state = await _state(field)
            if repr(state.value) != self._linked_values.get(field):
                self._linked_values[field] = repr(state.value)
                changed.append(state)
        return changed

    async def _tell_all(self) -> None:
        self._tell([await _state(pv) for pv in self._pvs.values()])

    def _tell(self, news: News) -> None:
        while not self.stopping:
            with suppress(queue.Full):
                return self.news.put(news, timeout=BEAT)
            self.beat = time.monotonic()  # the wait is not the group's fault
        return None


def all_pvs(group: HostedGroup) -> dict[str, GroupPv]:
    """By key. As in caproto, a PV that is named like a field wins over the field."""
    pvs = [pv for name, data in group.pvdb.items() for pv in pvs_of(name, data, group.prefix)]
    return {pv.key: pv for pv in pvs} | {pv.key: pv for pv in pvs if not pv.parent}


def finish(end: RequestEnd) -> None:
    with suppress(InvalidStateError):  # the group's stop has answered it
        if end.error:
            end.future.set_exception(end.error)
        else:
            end.future.set_result(PUBLISHED)


async def _state(pv: GroupPv) -> PvState:
    data, value = pv.data, pv.data.value
    if pv.is_linked:
        with suppress(AttributeError):  # such as ZNAM, of a PV that is a number
            value = await data.getter(data)
    return PvState(pv.key, pv.value(value), pv.time, data.alarm.status, data.alarm.severity, pv.metadata())
