"""Sessions, and the answer to each request. It knows nothing of the broker."""

import asyncio
import logging
import secrets
import string
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from stationioc.cells import Json
from stationioc.clients.clients import Clients
from stationioc.gateway import messages
from stationioc.gateway.messages import NO_ERROR, Code, Connect, Execute, FetchStatus, Rejected, timestamp
from stationioc.gateway.model import GatewayFile
from stationioc.gateway.resources import Resource, Resources, find

MAX_SESSIONS = 100
MAX_RUNNING = 100  # requests of one session, or at the gate
SERVICE, CONTROL, MONITORING = "vire.service", "vire.control", "vire.monitoring"

Reply = Callable[[Json], Awaitable[None]]

log = logging.getLogger(__name__)


def _random(length: int) -> str:
    return "".join(secrets.choice(string.ascii_letters + string.digits) for _ in range(length))


@dataclass(eq=False)
class Session:
    resources: dict[str, Resource]
    signature: str = field(default_factory=lambda: _random(30))
    queues: dict[str, str] = field(
        default_factory=lambda: {kind: f"{kind}.{_random(20)}" for kind in (SERVICE, CONTROL, MONITORING)}
    )
    heard: float = field(default_factory=time.monotonic)
    running: int = 0


class Sessions:
    def __init__(self, clients: Clients, file: GatewayFile, update_queues: Callable[[], Awaitable[None]]) -> None:
        self.file = file
        self.open: list[Session] = []
        self.requests = self.refused = 0
        self._resources = Resources(clients)
        self._update_queues = update_queues
        self._gate = Session({})

    def expire(self, reachable: bool) -> bool:
        """Silence counts only while clients could have spoken. Returns whether any has gone."""
        now, count = time.monotonic(), len(self.open)
        for session in self.open:
            session.heard = session.heard if reachable and not session.running else now
        self.open = [session for session in self.open if now - session.heard < self.file.expiry]
        self._resources.keep_only({resource.pv for session in self.open for resource in session.resources.values()})
        return len(self.open) < count

    async def answer(self, body: bytes, session: Session | None, queue: str, reply: Reply) -> None:
        """`queue` is the kind of the session's queue that it came by; with no session, it came by the gate."""
        self.requests += 1
        caller, received, kind, about = session or self._gate, timestamp(), "error_response", dict[str, str]()
        caller.heard = time.monotonic()
        caller.running += 1
        try:
            name, fields = messages.kind_of(body)
            kind = messages.KINDS[name][1]
            request = messages.validated(name, fields)
            about = {"path": request.path} if isinstance(request, FetchStatus) else {}
            if caller.running > MAX_RUNNING:
                raise Rejected(Code.BUSY, f"{MAX_RUNNING} requests are running already")
            if isinstance(request, Connect) and not session:
                await reply({"connection_accept": await self._connect(request)})
            elif isinstance(request, FetchStatus):
                resource = self._held(self._signed(session, request.signature, needed=False), queue, request)
                if isinstance(request, Execute):
                    await self._execute(resource, request, received, reply)
                else:
                    status = self._resources.status(resource)
                    await reply({kind: about | {"timestamp": timestamp(), "status": status}})
            elif isinstance(request, Connect):
                raise Rejected(Code.MALFORMED, "a connection is asked for at the gate")
            else:
                signed = self._signed(session, request.signature, needed=True)
                signed.heard = time.monotonic()
                if name == "disconnection_request":
                    self.open.remove(signed)
                    await self._update_queues()
                await reply({kind: NO_ERROR})
        except Rejected as rejected:
            self.refused += 1
            await reply({kind: messages.error_of(rejected) | about})
        finally:
            caller.running -= 1

    def _signed(self, session: Session | None, signature: str | None, needed: bool) -> Session:
        """A session's own queue vouches for it. At the gate, only its signature does, and only to stay or leave."""
        if not session and not needed:
            raise Rejected(Code.NOT_HELD, "resources are reached by a session's queues, not by the gate")
        for each in self.open:
            signed = signature is not None and secrets.compare_digest(
                signature.encode(errors="replace"), each.signature.encode()
            )
            if (each is session and (signed or signature is None)) or (not session and signed):
                return each
        raise Rejected(Code.WRONG_SIGNATURE, "no open session has that signature")

    async def _connect(self, request: Connect) -> Json:
        setup = self.file.setup
        if (request.setup_id, request.setup_version) != (setup.id, setup.version):
            raise Rejected(Code.WRONG_SETUP, f"this is the setup {setup.id}, version {setup.version}")
        if len(self.open) >= MAX_SESSIONS:
            raise Rejected(Code.BUSY, f"{MAX_SESSIONS} sessions are open already")
        session = Session({path: find(self.file.mounts, path) for path in request.requested_resources}, running=1)
        held = {r.pv.rpartition("://")[2] for other in self.open for r in other.resources.values() if r.is_control}
        for path, resource in session.resources.items():
            if resource.is_control and resource.pv.rpartition("://")[2] in held:
                raise Rejected(Code.NOT_HELD, f"another session holds {path}")
        self.open.append(session)  # at once, so that two cannot be given the same
        try:
            await self._resources.reach(session.resources)
            await self._update_queues()
        except BaseException:
            self.open.remove(session)
            raise
        session.running, now = 0, timestamp()
        return {
            "signature": session.signature,
            "amqp_channels": [{"type": kind, "name": name} for kind, name in session.queues.items()],
            "resources_snapshot": [
                {"path": path, "timestamp": now, "status": self._resources.status(resource)}
                for path, resource in session.resources.items()
            ],
        }

    def _held(self, session: Session, queue: str, request: FetchStatus) -> Resource:
        if not (resource := session.resources.get(request.path)):
            raise Rejected(Code.NOT_HELD, f"this session did not ask for {request.path}")
        if isinstance(request, Execute) and resource.is_control and queue != CONTROL:
            raise Rejected(Code.NOT_HELD, f"{request.path} is a control resource; use the {CONTROL} queue")
        return resource

    async def _execute(self, resource: Resource, request: Execute, received: str, reply: Reply) -> None:
        resources, kind = self._resources, "resource_exec_response"
        value, about = resources.check(resource, request), {"path": request.path, "reception_timestamp": received}
        with resources.running(resource):
            # Started before anything is awaited, so that puts keep the order of their messages.
            running = asyncio.create_task(resources.execute(resource, value, request.timeout or self.file.timeout))
            if request.mode == "non_blocking":
                await reply({kind: NO_ERROR | about | {"status": resources.status(resource)}})
                kind = "resource_exec_completion"
            try:
                outcome: Json = NO_ERROR | {"output_args": await running}
            except Rejected as rejected:
                self.refused += 1
                outcome = messages.error_of(rejected) | {"output_args": []}
            if resource.is_control:
                log.info(
                    "exec %s %.200r: %s", request.path, value, outcome.get("code_what_error", {}).get("message", "ok")
                )
            completed = timestamp()
            await resources.settle(resource)
        await reply({kind: outcome | about | {"completion_timestamp": completed, "status": resources.status(resource)}})
