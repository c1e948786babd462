"""The gateway: an IOC whose records are its own health, and its connection to the broker."""

import asyncio
import json
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from urllib.parse import unquote, urlsplit

from stationioc.cells import Json
from stationioc.errors import StationError, reason
from stationioc.gateway.model import GatewayFile
from stationioc.gateway.sessions import Session, Sessions
from stationioc.layout.plan import Plan
from stationioc.polling.backoff import Backoff
from stationioc.station.ioc import Ioc, Launch

try:
    import aio_pika
    from aio_pika.abc import AbstractChannel, AbstractIncomingMessage, AbstractQueue
except ImportError:
    raise StationError(
        "a gateway needs aio-pika; install stationioc with its extra, as in pip install '.[amqp]'"
    ) from None

LONGEST_CALL = 10.0
LONGEST_CLOSE = 1.0
HEARTBEAT = 10
MAX_QUEUED = 1000  # messages in one of our queues; past this the broker refuses more

log = logging.getLogger(__name__)


@asynccontextmanager
async def _channel_to(url: str) -> AsyncIterator[AbstractChannel]:
    connection = await aio_pika.connect(url, timeout=LONGEST_CALL, heartbeat=HEARTBEAT)
    try:
        yield await connection.channel(publisher_confirms=False)
    finally:
        with suppress(Exception):  # closing one that is being lost can wait for ever
            async with asyncio.timeout(LONGEST_CLOSE):
                await connection.close()


class Gateway(Ioc[GatewayFile]):
    def __init__(self, plan: Plan, launch: Launch) -> None:
        super().__init__(plan, launch)
        self._sessions = Sessions(self.host.clients, self.file, self._update_queues)
        self._channel: AbstractChannel | None = None
        self._queues: dict[str, AbstractQueue] = {}
        self._declaring = asyncio.Lock()
        self._tried = asyncio.Event()
        self._error = ""
        for name in ("aio_pika", "aiormq"):
            logging.getLogger(name).setLevel(logging.CRITICAL)

    async def start(self) -> None:
        await super().start()
        self.host.spawn(self._keep_connected())

    async def settled(self) -> None:
        await self._tried.wait()

    def describe(self) -> list[str]:
        return [self._error or f"Clients connect at the queue {self.file.gate}.", *super().describe()]

    def _apply(self, plan: Plan) -> None:
        assert isinstance(plan.file, GatewayFile)
        if self._sessions.open and plan.file.mounts != self.file.mounts:
            raise StationError(f"the mounts cannot change while {len(self._sessions.open)} sessions are open")
        super()._apply(plan)
        self._sessions.file = plan.file

    def tick(self) -> None:
        if self._sessions.expire(reachable=self._channel is not None):
            log.info("a silent session has expired")
            self.host.spawn(self._update_queues())
        self.health.set("connected", int(self._channel is not None))
        self.health.set("sessions", len(self._sessions.open))
        self.health.set("requests", self._sessions.requests)
        self.health.set("refused", self._sessions.refused)
        self.health.report("broker", self._error)
        super().tick()

    async def _keep_connected(self) -> None:
        """Our queues go with our connection, so that no command waits in one to be carried out long after."""
        url, backoff = self.file.broker.get_secret_value(), Backoff()
        parts = urlsplit(url)
        while True:
            try:
                async with _channel_to(url) as channel:
                    self._channel, self._queues = channel, {}
                    await self._declare()
                    if self._error:
                        log.info("the broker answers again")
                    self._error = ""
                    backoff.reset()
                    self._tried.set()
                    await channel.closed()
                why = "it has closed the connection"
            except Exception as error:
                why = reason(error)
            for secret in filter(None, (url, parts.password, unquote(parts.password or ""))):
                why = why.replace(secret, "***")
            before, self._channel, self._error = self._error, None, f"cannot use the broker at {parts.hostname}: {why}"
            if not before:
                log.warning("%s", self._error)
            self._tried.set()
            await asyncio.sleep(backoff.failed())

    async def _update_queues(self) -> None:
        with suppress(Exception):  # the connection is lost, and the next one declares them all
            await self._declare()

    async def _declare(self) -> None:
        async with asyncio.timeout(LONGEST_CALL), self._declaring:
            if not (channel := self._channel):
                return
            wanted: dict[str, tuple[Session | None, str]] = {self.file.gate: (None, "")}
            wanted |= {name: (each, kind) for each in self._sessions.open for kind, name in each.queues.items()}
            for name in self._queues.keys() - wanted.keys():
                await self._queues.pop(name).delete(if_unused=False, if_empty=False)
            for name in wanted.keys() - self._queues.keys():
                bounds: Json = {"x-max-length": MAX_QUEUED, "x-overflow": "reject-publish"}
                self._queues[name] = await channel.declare_queue(name, exclusive=True, arguments=bounds)
                await self._queues[name].consume(partial(self._received, *wanted[name]), no_ack=True)

    async def _received(self, session: Session | None, queue: str, message: AbstractIncomingMessage) -> None:
        self.host.spawn(self._sessions.answer(message.body, session, queue, partial(self._reply, message)))

    async def _reply(self, request: AbstractIncomingMessage, content: Json) -> None:
        if not request.reply_to or not self._channel:
            return
        body = json.dumps(content).encode()
        message = aio_pika.Message(body, content_type="application/json", correlation_id=request.correlation_id)
        with suppress(Exception):  # the connection is lost, which is reported
            await self._channel.default_exchange.publish(
                message, request.reply_to, mandatory=False, timeout=LONGEST_CALL
            )
