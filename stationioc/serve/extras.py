"""PVs that only PVAccess can carry, and that are not records: tables and remote calls."""

import asyncio
import logging
import threading
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from p4p import Type, Value
from p4p.nt import NTTable
from p4p.server.raw import SharedPV

from stationioc.errors import StationError, reason
from stationioc.serve.gate import Client
from stationioc.times import SECOND

MAX_CALLS = 32
MAX_REQUEST = 2**20

_BYTES = Type([("value", "aB")])

log = logging.getLogger(__name__)


def as_bytes(data: bytes) -> Value:
    return Value(_BYTES, {"value": np.frombuffer(data, np.uint8)})


def bytes_of(value: Any) -> bytes:
    array = value.get("value") if isinstance(value, Value) else None
    return array.tobytes() if isinstance(array, np.ndarray) else b""


def client_of(operation: Any) -> Client:
    address = operation.peer().rpartition(":")[0].strip("[]").removeprefix("::ffff:")
    return Client(address, operation.account(), "pva")


class Extra:
    pv: Any

    def put(self, pv: Any, operation: Any) -> None:
        operation.done(error="it is read-only")


class TablePv(Extra):
    """An NTTable. `columns` has p4p's type code for each."""

    def __init__(self, columns: Mapping[str, str]) -> None:
        self._columns = columns
        self._type = NTTable.buildType([(name, f"a{code}") for name, code in columns.items()])
        self.pv = SharedPV(handler=self, initial=self._value([[] for _ in columns], 0))

    def post(self, columns: Sequence[Any], severity: int = 0) -> None:
        self.pv.post(self._value(columns, severity))

    def _value(self, columns: Sequence[Any], severity: int) -> Value:
        seconds, nanoseconds = divmod(time.time_ns(), SECOND)
        fields = {
            "labels": list(self._columns),
            "value": dict(zip(self._columns, columns, strict=True)),
            "alarm": {"severity": severity},
            "timeStamp": {"secondsPastEpoch": seconds, "nanoseconds": nanoseconds},
        }
        return Value(self._type, fields)


class CallPv(Extra):
    """An RPC with bytes each way, answered in the event loop."""

    def __init__(self, answer: Callable[[bytes, Client], Awaitable[bytes]]) -> None:
        self._answer = answer
        self._loop = asyncio.get_running_loop()
        self._slots = threading.Semaphore(MAX_CALLS)
        self._tasks: set[asyncio.Task[None]] = set()
        self.pv = SharedPV(handler=self, initial=as_bytes(b""))

    def rpc(self, pv: Any, operation: Any) -> None:
        if len(data := bytes_of(operation.value())) > MAX_REQUEST:
            operation.done(error=f"a request has at most {MAX_REQUEST} bytes")
        elif not self._slots.acquire(blocking=False):
            operation.done(error=f"{MAX_CALLS} calls are waiting already")
        else:
            with suppress(RuntimeError):  # the IOC has stopped
                self._loop.call_soon_threadsafe(self._start, operation, data)

    def _start(self, operation: Any, data: bytes) -> None:
        self._tasks.add(task := asyncio.create_task(self._reply(operation, data)))
        task.add_done_callback(self._tasks.discard)

    async def _reply(self, operation: Any, data: bytes) -> None:
        try:
            operation.done(as_bytes(await self._answer(data, client_of(operation))))
        except Exception as error:
            if not isinstance(error, StationError | ValueError | OSError):
                log.exception("a call failed")
            operation.done(error=reason(error)[:1000])
        finally:
            self._slots.release()
