"""Other servers' PVs as a driver has them, from `Driver.monitor`. The clients belong to the event loop."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress

from stationioc.clients.clients import Clients
from stationioc.clients.sink import Watch
from stationioc.clients.stamps import is_believed, is_undefined
from stationioc.epics import DBE_ALARM, DBE_LOG, DBE_VALUE, Severity, Status
from stationioc.errors import Refused, StationError
from stationioc.layout.driver import Readings
from stationioc.layout.names import split_protocol
from stationioc.records.batch import PvMetadata, Received, Sample
from stationioc.records.table import Table

LONGEST_READBACK = 1.0

_LAST_STATUS = int(max(Status))

OnReading = Callable[[Readings], None]
OnMetadata = Callable[[Mapping[str, object]], None]

log = logging.getLogger(__name__)


class Remotes:
    def __init__(self, clients: Clients, table: Table) -> None:
        self.clients = clients
        self.loop = asyncio.get_running_loop()
        self._table = table
        self._is_own: dict[RemotePv, bool | None] = {}

    def open(
        self, put_timeout: Callable[[], float], pv: str, on_reading: OnReading, on_metadata: OnMetadata
    ) -> "RemotePv":
        """From any thread."""
        remote = RemotePv(self, pv, on_reading, on_metadata, put_timeout)
        self.soon(self._place, remote)
        return remote

    def soon(self, action: Callable[["RemotePv"], None], remote: "RemotePv") -> None:
        with suppress(RuntimeError):  # the loop has closed
            self.loop.call_soon_threadsafe(action, remote)

    def review(self) -> None:
        """After a reload, which may have given this IOC a record of the same name, or taken one away."""
        for remote in self._is_own:
            self._place(remote)

    def _place(self, remote: "RemotePv") -> None:
        is_own = remote.name.partition(".")[0] in self._table.rows
        if is_own == self._is_own.get(remote):
            return
        self._is_own[remote] = is_own
        remote.error = "it is a record of this IOC, and mirroring it could make a loop" if is_own else ""
        if is_own:
            log.error("%s is not monitored: %s", remote.name, remote.error)
            self.clients.drop(remote)
            remote.lost(Status.LINK)
        else:
            self.clients.subscribe(remote.protocol, remote)

    def drop(self, remote: "RemotePv") -> None:
        self._is_own.pop(remote, None)
        self.clients.drop(remote)
        remote.connected = False


class RemotePv(Watch):
    """It passes on every sample at once, where a `Watch` says later that there was one."""

    mask = DBE_VALUE | DBE_LOG | DBE_ALARM

    def __init__(
        self, remotes: Remotes, pv: str, on_reading: OnReading, on_metadata: OnMetadata, timeout: Callable[[], float]
    ) -> None:
        self.protocol, name = split_protocol(pv)
        super().__init__(name, lambda _: None, loop=remotes.loop)
        self._remotes = remotes
        self._on_reading, self._on_metadata, self._timeout = on_reading, on_metadata, timeout
        self._passed: Sample[Received] | None = None
        self._passing = threading.Lock()
        self._puts: set[asyncio.Task[None]] = set()

    def _tell(self) -> None:
        with self._passing:
            if self.connected and (sample := self.latest) and sample is not self._passed:
                self._passed, now = sample, time.time_ns()
                value = None if is_undefined(*sample[1:]) else sample.value
                stamp = sample.time if is_believed(sample.time, now) else now
                self._on_reading(Readings([value], stamp, min(sample.status, _LAST_STATUS), sample.severity))

    def describe(self, metadata: PvMetadata) -> None:
        self.metadata = metadata
        self._on_metadata(metadata)

    def lost(self, why: Status = Status.COMM) -> None:
        with self._passing:
            was_connected, self.connected = self.connected, False
            if was_connected or why != Status.COMM:
                self._on_reading(Readings([None], time.time_ns(), why, Severity.INVALID))
                self._remotes.soon(RemotePv._abandon_puts, self)

    def close(self) -> None:
        self._remotes.soon(self._remotes.drop, self)
        self._remotes.soon(RemotePv._abandon_puts, self)

    def put(self, value: object) -> Future[None]:
        return asyncio.run_coroutine_threadsafe(self._put(value), self._loop)

    async def _put(self, value: object) -> None:
        task, clients = asyncio.current_task(), self._remotes.clients
        assert task
        self._puts.add(task)
        try:
            await clients.put(self, value, self._timeout())
        except asyncio.CancelledError:
            raise Refused(f"{self.name} was lost before it answered; the put may have taken effect") from None
        except Refused:
            raise
        except StationError as error:
            raise TimeoutError(str(error)) from None
        finally:
            self._puts.discard(task)
        # Its server may have taken another value, of which a monitor hears late, or never if it is the old one.
        await clients.refresh(self, LONGEST_READBACK)
        self._tell()

    def _abandon_puts(self) -> None:
        """PVAccess would send them again when the server returns."""
        for task in self._puts:
            task.cancel()
