"""PVs that only PVAccess can carry, and that are not records: tables and remote calls."""

import asyncio
import logging
import threading
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache

import numpy as np
from p4p import Type, Value
from p4p.nt import NTURI, NTTable
from p4p.server.raw import ServOpWrap, SharedPV

from stationioc.errors import Refused, StationError, reason, unknown
from stationioc.layout.values import Array
from stationioc.serve.gate import Client
from stationioc.text import decoded
from stationioc.times import SECOND

MAX_CALLS = 32
MAX_REQUEST = 2**20

_BYTES = Type([("value", "aB")])

log = logging.getLogger(__name__)


def as_bytes(data: bytes) -> Value:
    return Value(_BYTES, {"value": np.frombuffer(data, np.uint8)})


def bytes_of(value: Value | None) -> bytes:
    array = value.get("value") if isinstance(value, Value) else None
    return array.tobytes() if isinstance(array, np.ndarray) else b""


class ClientOperation:
    """A client's put or call, taken over in pvxs's thread to be answered in the event loop."""

    def __init__(self, operation: ServOpWrap) -> None:
        address = operation.peer().rpartition(":")[0].strip("[]").removeprefix("::ffff:")
        try:
            user = operation.account()
        except UnicodeDecodeError as error:
            user = decoded(error.object)
        self.client = Client(address, user, "pva")
        self.value: Value = operation.value()
        self._held = [operation]

    def option(self, name: str) -> str:
        """From the `record[...]` of its request."""
        return str(self._held[0].pvRequest().get(f"record._options.{name}")).lower()

    def done(self, value: Value | None = None, error: str | None = None) -> None:
        self._held[0].done(value, error=error and error.encode(errors="replace").decode())
        _aside(self._held.clear)


def close_pv(pv: SharedPV) -> None:
    _aside(pv.close)


def _aside(call: Callable[[], None]) -> None:
    """For one that waits for pvxs's thread."""
    with suppress(RuntimeError):  # the process is ending
        asyncio.get_running_loop().run_in_executor(None, call)


class Extra:
    pv: SharedPV
    stopped = False

    def put(self, pv: SharedPV, operation: ServOpWrap) -> None:
        operation.done(error="it is read-only")


def arguments_of(request: Value, valid: Sequence[str]) -> dict[str, str]:
    """Those of an NTURI, as pvcall sends them. Raises `Refused`."""
    query = request.get("query")
    arguments = {key: str(value) for key, value in query.todict().items()} if isinstance(query, Value) else {}
    for key in arguments.keys() - set(valid):
        raise Refused(unknown("argument", key, valid))
    return arguments


def uri_value(arguments: Mapping[str, str]) -> Value:
    return Value(NTURI.buildType([(key, "s") for key in arguments]), {"query": dict(arguments)})


def table_value(columns: Mapping[str, str], data: Sequence[Sequence[object] | Array], severity: int = 0) -> Value:
    """An NTTable. `columns` has p4p's type code for each."""
    seconds, nanoseconds = divmod(time.time_ns(), SECOND)
    fields = {
        "labels": list(columns),
        "value": dict(zip(columns, data, strict=True)),
        "alarm": {"severity": severity},
        "timeStamp": {"secondsPastEpoch": seconds, "nanoseconds": nanoseconds},
    }
    return Value(_table_type(tuple(columns.items())), fields)


@cache
def _table_type(columns: tuple[tuple[str, str], ...]) -> Type:
    return NTTable.buildType([(name, f"a{code}") for name, code in columns])


class TablePv(Extra):
    def __init__(self, columns: Mapping[str, str]) -> None:
        self._columns = columns
        self.pv = SharedPV(handler=self, initial=table_value(columns, [[] for _ in columns]))

    def post(self, data: Sequence[Sequence[object] | Array], severity: int = 0) -> None:
        self.pv.post(table_value(self._columns, data, severity))


class CallPv(Extra):
    """An RPC, answered in the event loop."""

    def __init__(self, answer: Callable[[Value, Client], Awaitable[Value]]) -> None:
        self._answer = answer
        self._loop = asyncio.get_running_loop()
        self._slots = threading.Semaphore(MAX_CALLS)
        self._tasks: set[asyncio.Task[None]] = set()
        self.pv = SharedPV(handler=self, initial=as_bytes(b""))

    def rpc(self, pv: SharedPV, operation: ServOpWrap) -> None:
        if len(bytes_of(operation.value())) > MAX_REQUEST:
            operation.done(error=f"a request has at most {MAX_REQUEST} bytes")
        elif not self._slots.acquire(blocking=False):
            operation.done(error=f"{MAX_CALLS} calls are waiting already")
        else:
            with suppress(RuntimeError):  # the IOC has stopped
                self._loop.call_soon_threadsafe(self._start, ClientOperation(operation))

    def _start(self, operation: ClientOperation) -> None:
        self._tasks.add(task := asyncio.create_task(self._reply(operation)))
        task.add_done_callback(self._tasks.discard)

    async def _reply(self, operation: ClientOperation) -> None:
        try:
            if self.stopped:  # a call may have been on its way, and what would answer it is stopping too
                raise Refused("the server is stopping")
            operation.done(await self._answer(operation.value, operation.client))
        except Exception as error:
            if not isinstance(error, StationError | ValueError | OSError):
                log.exception("a call failed")
            operation.done(error=reason(error)[:1000])
        finally:
            self._slots.release()
