"""What a program sees of the records that it watches."""

import asyncio
import threading
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from stationioc.epics import DBE_ALARM, DBE_VALUE, Severity, Status
from stationioc.errors import StationError
from stationioc.records.batch import Events, Sample
from stationioc.records.channel import Channel
from stationioc.records.table import VAL, Table

CAPACITY = 64 * 2**20  # bytes of updates that may wait for their reader
OVERHEAD = 512  # counted for each


class Update(NamedTuple):
    """The value of a PV at one moment, with its alarm."""

    name: str
    """The PV's name, as you gave it."""
    value: Any
    """A number, text or a read-only array. A state is given as its label, if it has one."""
    time: int
    """The timestamp, in Unix nanoseconds."""
    severity: Severity
    """The severity of the alarm."""
    status: Status
    """The status of the alarm."""


def update_of(name: str, channel: Channel, sample: Sample | None = None) -> Update:
    value, time, severity, status = sample or channel.read()
    return Update(name, channel.kind.label(value), time, Severity(severity), Status(status))


class Updates:
    """What `watch` returns: an iterator of `Update`, which ends when it is closed or its `with` block ends.

    Use `async for` in the IOC's event loop, and `for` in any other thread. It raises `StationError` if 64 MiB of
    updates are left unread, or if a reload removes one of its PVs.
    """

    def __init__(self, table: Table, channels: Sequence[tuple[str, Channel]]) -> None:
        self._table = table
        self._loop = asyncio.get_running_loop()
        self._owner = threading.current_thread()
        self._waiting: deque[Update] = deque()
        self._size = 0
        self._ended = False
        self._error = ""
        self._news, self._async_news = threading.Condition(), asyncio.Event()
        self._by_row: dict[int, list[tuple[str, Channel]]] = {}
        for name, channel in channels:
            self._by_row.setdefault(channel.row, []).append((name, channel))
            channel.watch(+1)
            self._add(update_of(name, channel))
        self._rows = np.array(list(self._by_row), np.intp)
        table.listeners.append(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __aiter__(self) -> Self:
        return self

    def __next__(self) -> Update:
        if (update := self.next()) is None:
            raise StopIteration
        return update

    async def __anext__(self) -> Update:
        while not (self._waiting or self._ended):
            self._async_news.clear()
            await self._async_news.wait()
        if (update := self._take()) is None:
            raise StopAsyncIteration
        return update

    def next(self, timeout: float | None = None) -> Update | None:
        """Return the next update, or None if the watch has ended or none comes within `timeout` seconds.

        Do not call it in the IOC's own event loop.
        """
        if threading.current_thread() is self._owner:
            raise StationError("this would stop the IOC's event loop; write `async for`")
        with self._news:
            self._news.wait_for(lambda: self._waiting or self._ended, timeout)
            return self._take()

    def close(self) -> None:
        """Stop watching. Any thread may call it, and what has come already can still be read."""
        with self._news:
            if not self._ended:
                self._ended = True
                self._news.notify_all()
                self._loop.call_soon_threadsafe(self._detach)

    def _detach(self) -> None:
        self._table.listeners.remove(self)
        self._async_news.set()
        for _, channel in (each for in_row in self._by_row.values() for each in in_row):
            channel.watch(-1)

    def _take(self) -> Update | None:
        with self._news:
            if self._waiting:
                self._size -= _size(self._waiting[0])
                return self._waiting.popleft()
        if self._error:
            raise StationError(self._error)
        return None

    def _add(self, update: Update) -> None:
        with self._news:
            if self._size > CAPACITY:
                self._fail(f"the watch has ended, as {len(self._waiting):,} of its updates were waiting to be read")
            elif not self._ended:
                self._waiting.append(update)
                self._size += _size(update)
                self._news.notify()
        self._async_news.set()

    def _fail(self, error: str) -> None:
        if not self._ended:
            self._error = error
            self.close()

    # What the table calls.

    def post(self, row: int, field: str, mask: int, sample: Sample | None) -> None:
        for name, channel in self._by_row.get(row, ()) if mask & (DBE_VALUE | DBE_ALARM) else ():
            if channel.field == field:
                self._add(update_of(name, channel, sample))

    def post_many(self, events: Events) -> None:
        watched = np.isin(events.rows, self._rows)
        for row, mask in zip(events.rows[watched].tolist(), events.masks[watched].tolist(), strict=True):
            self.post(row, VAL, mask, None)

    def post_properties(self, row: int) -> None:
        pass

    def withdraw(self, rows: set[int], names: set[str]) -> None:
        for row in rows & self._by_row.keys():
            self._fail(f"a reload has removed {self._by_row[row][0][0]}, or changed its type")


def _size(update: Update) -> int:
    return OVERHEAD + (len(update.value) if isinstance(update.value, str) else getattr(update.value, "nbytes", 0))
