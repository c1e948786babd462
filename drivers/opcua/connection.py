"""One connection to a server: its subscription, its health, writes and calls."""

import asyncio
import math
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from concurrent.futures import Future, wait
from contextlib import AsyncExitStack, suppress
from typing import TypeVar

from asyncua.client.ua_client import UaClient
from asyncua.ua import CallMethodRequest, CallMethodResult, PublishResult, StatusCode, Variant

from stationioc import Refused, StationError
from stationioc.errors import reason

from .library import ua
from .model import OpcuaOptions
from .security import Credentials
from .session import BEAT, LONGEST_CALL, Loop, batched, explained, read, require_running, session
from .space import UaNode
from .values import UaSample, explain, is_bad, require_done, sample_of

LONGEST_SETUP = 60.0
MAX_CALLS = 4
LAST_CALLS = 1.0  # for calls under way to end, when a sound connection is closed

T = TypeVar("T")
Finish = Callable[[list[Variant]], int | None]  # from a call's output arguments to the outcome of its put


class UaConnection:
    """Its coroutines run in its own thread; the other methods are for the driver's."""

    _client: UaClient

    def __init__(self, name: str, options: OpcuaOptions, credentials: Credentials) -> None:
        self._options = options
        self._credentials = credentials
        self._loop = Loop(name)
        self._life: Future[None] = Future()
        self._calls: list[Future[int | None]] = []
        self._mutex = threading.Lock()
        self._news: dict[UaNode, UaSample] = {}
        self._watched: Sequence[UaNode] = ()
        self._heard_at, self._keep_alive = 0.0, math.inf
        self._ended = ""

    def open(self, set_up: Callable[[UaClient], Awaitable[T]], stopping: threading.Event) -> T:
        """Connect, and run `set_up` with the client."""
        ready: Future[T] = Future()
        self._life = self._loop.submit(self._live(set_up, ready))
        deadline = time.monotonic() + LONGEST_SETUP
        while not wait([ready], 0.02).done:
            self.check()
            if stopping.is_set():
                raise ConnectionError("stopped while connecting")
            if time.monotonic() > deadline:
                raise ConnectionError(f"browsing {self._options.url} took over {LONGEST_SETUP:g} s; mount less")
        return ready.result()

    def check(self) -> None:
        """Raises whatever has ended the connection."""
        if self._life.done():
            self._life.result()

    def close(self) -> None:
        if not self._life.done():
            wait(self._calls, LAST_CALLS)
        self._loop.stop()

    async def _live(self, set_up: Callable[[UaClient], Awaitable[T]], ready: Future[T]) -> None:
        with explained(self._options):
            async with session(self._options, self._credentials, self._options.timeout) as self._client:
                await require_running(self._client)
                ready.set_result(await set_up(self._client))
                while not self._ended:
                    await asyncio.sleep(BEAT)
                    await require_running(self._client)
                    if time.monotonic() - self._heard_at > 2 * self._keep_alive + self._options.timeout:
                        self._ended = "it has fallen silent"
                raise ConnectionError(f"the subscription has ended: {self._ended}")

    async def subscribe(self, nodes: Sequence[UaNode]) -> dict[UaNode, StatusCode]:
        """Returns the status code of each node that the server will not watch."""
        if not nodes:
            return {}
        self._watched, period = nodes, self._options.period
        idle_periods = math.ceil(1 / period)
        wishes = ua.CreateSubscriptionParameters(period * 1000, 60 * idle_periods, idle_periods, 0, True)
        granted = await self._client.create_subscription(wishes, self._notified)
        self._heard_at = time.monotonic()
        self._keep_alive = granted.RevisedPublishingInterval / 1000 * granted.RevisedMaxKeepAliveCount
        items = [
            ua.MonitoredItemCreateRequest(
                ua.ReadValueId(node.id, ua.AttributeIds.Value),
                ua.MonitoringMode.Reporting,
                ua.MonitoringParameters(handle, period * 1000, QueueSize=1, DiscardOldest=True),
            )
            for handle, node in enumerate(nodes)
        ]
        common = granted.SubscriptionId, ua.TimestampsToReturn.Both
        results = await batched(
            lambda part: self._client.create_monitored_items(ua.CreateMonitoredItemsParameters(*common, part)), items
        )
        refusals = {node: each.StatusCode for node, each in zip(nodes, results, strict=True) if is_bad(each.StatusCode)}
        for node, code in refusals.items():
            self._note(node, sample_of(ua.DataValue(None, code)))
        return refusals

    async def _notified(self, result: PublishResult) -> None:
        self._heard_at = time.monotonic()
        for notification in result.NotificationMessage.NotificationData or ():
            if isinstance(notification, ua.StatusChangeNotification):
                self._ended = explain(notification.Status)
            elif isinstance(notification, ua.DataChangeNotification):
                for item in notification.MonitoredItems or ():
                    self._note(self._watched[item.ClientHandle], sample_of(item.Value))

    def _note(self, node: UaNode, sample: UaSample) -> None:
        with self._mutex:
            self._news[node] = sample

    def news(self) -> dict[UaNode, UaSample]:
        """The newest value of each node that has had one since last asked."""
        with self._mutex:
            news, self._news = self._news, {}
        return news

    def _ask(self, request: Coroutine[object, None, T]) -> T:
        with explained(self._options):
            return self._loop.submit(request).result(LONGEST_SETUP + 2 * self._options.timeout)

    def read(self, nodes: Sequence[UaNode]) -> list[UaSample]:
        return list(map(sample_of, self._ask(read(self._client, [node.id for node in nodes]))))

    def write(self, node: UaNode, variant: Variant, readable: bool) -> UaSample | None:
        """Returns what the variable then holds, if that can be read."""
        return self._ask(self._write(node, variant, readable))

    async def _write(self, node: UaNode, variant: Variant, readable: bool) -> UaSample | None:
        # With no status and no time: many servers turn down a write that has either.
        value = ua.WriteValue(node.id, ua.AttributeIds.Value, Value=ua.DataValue(variant, None))
        try:
            (code,) = await self._client.write(ua.WriteParameters([value]))
        except ua.UaStatusCodeError as error:
            code = ua.StatusCode(error.code)
        require_done(code)
        if readable:
            with suppress(OSError, ua.UaError):  # the write has succeeded, whatever comes of this
                sample = sample_of((await read(self._client, [node.id]))[0])
                self._note(node, sample)  # in place of older news, which would undo the put
                return sample
        return None

    def call(self, node: UaNode, arguments: list[Variant], finish: Finish) -> Future[int | None]:
        self._calls = [call for call in self._calls if not call.done()]
        if len(self._calls) >= MAX_CALLS:
            raise Refused(f"not called: {MAX_CALLS} calls are under way")
        self._calls.append(call := self._loop.submit(self._call(node, arguments, finish)))
        return call

    async def _call(self, node: UaNode, arguments: list[Variant], finish: Finish) -> int | None:
        # In a session of its own: a server that answers each session in turn would hold up everything else.
        async with AsyncExitStack() as stack:
            try:
                with explained(self._options):
                    client = await stack.enter_async_context(session(self._options, self._credentials, LONGEST_CALL))
            except OSError as error:
                raise Refused(f"not called: {reason(error)}") from None
            try:
                result = await _answer(client, ua.CallMethodRequest(node.owner, node.id, arguments))
            except ua.UaStatusCodeError as error:
                result = ua.CallMethodResult(ua.StatusCode(error.code))
            except (OSError, asyncio.CancelledError):
                raise StationError("the session ended during the call, which may still take effect") from None
        require_done(result.StatusCode)
        return finish(result.OutputArguments or [])


async def _answer(client: UaClient, request: CallMethodRequest) -> CallMethodResult:
    async def keep_session() -> None:
        with suppress(OSError, ua.UaError):
            while True:
                await asyncio.sleep(4 * BEAT)
                await require_running(client)

    keeper = asyncio.create_task(keep_session())
    try:
        return (await client.call([request]))[0]
    finally:
        keeper.cancel()
