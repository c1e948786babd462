"""Sessions with a server, and the thread in which they run."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator, Sequence
from concurrent.futures import Future
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import TypeVar

from asyncua.client.client import Client
from asyncua.client.ua_client import UaClient
from asyncua.ua import DataValue, NodeId

from stationioc.errors import reason
from stationioc.times import format_duration

from .library import ua
from .model import OpcuaOptions
from .security import Credentials
from .values import explain

BATCH = 200  # operations in one request
BEAT = 0.5
FAREWELL = 0.3  # for the server to confirm that a session is closed
LONGEST_CALL = 3600.0
SESSION_TIMEOUT = 30.0  # after which the server frees a session that we could not close

T = TypeVar("T")
Item = TypeVar("Item")

log = logging.getLogger(__name__)


class Loop:
    """An event loop in a thread of its own."""

    def __init__(self, name: str) -> None:
        # asyncua logs tracebacks at every try of an absent server and, for debugging, the password.
        logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(lambda loop, context: log.debug("%s: %s", name, context["message"]))
        self._ending = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name=f"{name} opcua", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._ending.wait())

    def submit(self, work: Coroutine[object, None, T]) -> Future[T]:
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    def stop(self) -> None:
        """Cancels whatever is running."""
        self._loop.call_soon_threadsafe(self._ending.set)
        self._thread.join(FAREWELL + 1)


@contextmanager
def explained(options: OpcuaOptions) -> Iterator[None]:
    """Turns asyncua's errors into those that lose a device, in words."""
    try:
        yield
    except TimeoutError:
        raise TimeoutError(f"{options.url} did not answer in {format_duration(options.timeout)}") from None
    except ua.UaStatusCodeError as error:
        raise ConnectionError(f"{options.url} answered {explain(ua.StatusCode(error.code))}") from None
    except ConnectionRefusedError:
        raise ConnectionError(f"{options.url}: connection refused") from None
    except (OSError, ua.UaError) as error:
        raise ConnectionError(f"{options.url}: {reason(error)}") from None


@asynccontextmanager
async def session(options: OpcuaOptions, credentials: Credentials, patience: float) -> AsyncIterator[UaClient]:
    """Gives asyncua's low-level client, whose requests wait `patience` seconds."""
    # Its watchdog is kept out of the way: it would take a long method for a dead server.
    client = Client(options.url, timeout=patience, watchdog_intervall=2 * LONGEST_CALL)
    client.name = client.description = "stationioc"
    client.session_timeout = round(SESSION_TIMEOUT * 1000)
    try:
        await credentials.apply(client)
        async with asyncio.timeout(options.timeout):
            await client.connect()
        yield client.uaclient
    finally:
        transport = client.uaclient.protocol and client.uaclient.protocol.transport
        with suppress(Exception):
            async with asyncio.timeout(FAREWELL):
                await client.disconnect()
        if transport:
            transport.abort()


async def batched(service: Callable[[list[Item]], Awaitable[list[T]]], items: Sequence[Item]) -> list[T]:
    """A result for each item, in requests as small as the server wants them."""
    results: list[T] = []
    size = BATCH
    while part := list(items[len(results) : len(results) + size]):
        try:
            answers = await service(part)
        except ua.uaerrors.BadTooManyOperations:
            if not (size := len(part) // 2):
                raise
            continue
        if len(answers or ()) != len(part):
            raise ConnectionError(f"it gave {len(answers or ())} results for {len(part)} operations")
        results += answers
    return results


async def read(client: UaClient, nodes: Sequence[NodeId], attribute: str = "Value") -> list[DataValue]:
    both = ua.TimestampsToReturn.Both
    return await batched(
        lambda part: client.read(ua.ReadParameters(TimestampsToReturn=both, NodesToRead=part)),
        [ua.ReadValueId(node, ua.AttributeIds[attribute]) for node in nodes],
    )


async def require_running(client: UaClient) -> None:
    (state,) = await read(client, [ua.NodeId(ua.ObjectIds.Server_ServerStatus_State)])
    if state.Value and state.Value.Value:
        raise ConnectionError(f"its state is {ua.ServerState(state.Value.Value).name}")
