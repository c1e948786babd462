"""An OPC UA server that stands in for a coil's supply and its DAQ: python -m stationioc.drivers.opcua.coil PORT."""

import argparse
import asyncio
import hmac
import logging
import os
import signal
import sys
from datetime import UTC, datetime

from .model import INSTALL

try:
    from asyncua.common.node import Node
    from asyncua.crypto.permission_rules import User, UserRole
    from asyncua.server.address_space import AddressSpace, AttributeService
    from asyncua.server.server import Server
    from asyncua.server.user_managers import UserManager
    from asyncua.ua import NodeId, StatusCode, Variant, WriteParameters, WriteValue

    from .library import ua
except ImportError:
    sys.exit(INSTALL)

NAMESPACE = "urn:stationioc:coil"
SUPPLY = {"Current": ("A", 10.0), "Voltage": ("V", 50.0)}
START_TIME = 0.5
ROOM, HEATING = 21.0, 0.3  # degrees; degrees for a square ampere
_ADMIN = User(role=UserRole.Admin)  # the server itself


class Coil:
    """Each node's id is its path: ns=2;s=Coil/PS/Control/Current."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._nodes = {"": server.nodes.objects}
        self._setpoints: dict[NodeId, str] = {}
        self._starting = False

    async def build(self) -> None:
        self._namespace = await self._server.register_namespace(NAMESPACE)
        for path in ("Coil", "Coil/PS", "Coil/PS/Control", "Coil/PS/Monitoring", "Acquisition"):
            await self._add("object", path)
        for name, (units, top) in SUPPLY.items():
            setpoint = await self._analog(f"Coil/PS/Control/{name}", f"{name} setpoint", units, top, 0.0)
            await setpoint.set_writable()
            self._setpoints[setpoint.nodeid] = name
            await self._analog(f"Coil/PS/Monitoring/{name}", f"Measured {name.lower()}", units, top, 0.0)
        await self._analog("Coil/PS/Monitoring/Temperature", "Temperature of the coil", "C", 100.0, ROOM)
        await self._add("variable", "Acquisition/State", "Stopped", about="Stopped or Running")
        await self._add("method", "Acquisition/start", self._start, about="Start the acquisition")
        await self._add("method", "Acquisition/stop", self._stop, about="Stop the acquisition")
        self._server.iserver.attribute_service = _Writes(self._server.iserver.aspace, self)

    async def _add(self, kind: str, path: str, *arguments: object, about: str = "") -> Node:
        parent, _, name = path.rpartition("/")
        names = ua.NodeId(path, self._namespace), ua.QualifiedName(name, self._namespace)
        node: Node = await getattr(self._nodes[parent], f"add_{kind}")(*names, *arguments)
        self._nodes[path] = node
        await node.write_attribute(ua.AttributeIds.Description, ua.DataValue(ua.Variant(ua.LocalizedText(about))))
        return node

    async def _analog(self, path: str, about: str, units: str, top: float, value: float) -> Node:
        node = await self._add("variable", path, value, about=about)
        properties = {
            "EURange": ua.Range(0.0, top),
            "EngineeringUnits": ua.EUInformation(DisplayName=ua.LocalizedText(units)),
        }
        for name, content in properties.items():
            await node.add_property(ua.NodeId(f"{path}/{name}", self._namespace), ua.QualifiedName(name), content)
        return node

    async def _set(self, path: str, value: float | str) -> None:
        now = datetime.now(UTC)
        data = ua.DataValue(ua.Variant(value), SourceTimestamp=now, ServerTimestamp=now)
        await self._server.write_attribute_value(self._nodes[path].nodeid, data)

    async def apply(self, write: WriteValue) -> StatusCode | None:
        """The status of a write to a setpoint; None for any other."""
        name, variant = self._setpoints.get(write.NodeId), write.Value.Value or Variant()
        if not name or write.AttributeId != ua.AttributeIds.Value:
            return None
        if variant.VariantType != ua.VariantType.Double or variant.is_array:
            return StatusCode(ua.StatusCodes.BadTypeMismatch)
        if not 0 <= variant.Value <= SUPPLY[name][1]:
            return StatusCode(ua.StatusCodes.BadOutOfRange)
        for part in ("Control", "Monitoring"):
            await self._set(f"Coil/PS/{part}/{name}", variant.Value)
        return StatusCode()

    async def _start(self, owner: NodeId) -> StatusCode | list[Variant]:
        if self._starting or await self._nodes["Acquisition/State"].read_value() == "Running":
            return StatusCode(ua.StatusCodes.BadInvalidState)
        self._starting = True
        try:
            await asyncio.sleep(START_TIME)
        finally:
            self._starting = False
        await self._set("Acquisition/State", "Running")
        return []

    async def _stop(self, owner: NodeId) -> StatusCode | list[Variant]:
        if self._starting:
            return StatusCode(ua.StatusCodes.BadInvalidState)
        await self._set("Acquisition/State", "Stopped")
        return []

    async def heat(self) -> None:
        temperature = ROOM
        while True:
            await asyncio.sleep(0.5)
            current = await self._nodes["Coil/PS/Monitoring/Current"].read_value()
            temperature += (ROOM + HEATING * current**2 - temperature) / 20
            await self._set("Coil/PS/Monitoring/Temperature", round(temperature, 2))


class _Writes(AttributeService):
    """asyncua has no hook from which to turn a write down."""

    def __init__(self, space: AddressSpace, coil: Coil) -> None:
        super().__init__(space)
        self._coil = coil

    async def write(self, params: WriteParameters, user: User = _ADMIN) -> list[StatusCode]:
        codes = []
        for write in params.NodesToWrite:
            code = await self._coil.apply(write)
            codes += [code] if code else await super().write(WriteParameters([write]), user)
        return codes


class _Users(UserManager):
    def __init__(self, user: str | None, password: str) -> None:
        self._user, self._password = user, password.encode()

    def get_user(
        self, iserver: object, username: str | None = None, password: str | None = None, certificate: object = None
    ) -> User | None:
        known = username == self._user and hmac.compare_digest((password or "").encode(), self._password)
        return User(role=UserRole.User) if known or not self._user else None


async def make_server(port: int, user: str | None = None, password: str = "") -> tuple[Server, Coil]:
    """Not yet started."""
    server = Server(user_manager=_Users(user, password))
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    coil = Coil(server)
    await coil.build()
    return server, coil


async def _serve(port: int, user: str | None, password: str) -> None:
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    server, coil = await make_server(port, user, password)
    async with server:
        heating = asyncio.create_task(coil.heat())
        print(f"ready: opc.tcp://127.0.0.1:{port}", flush=True)
        await stopping.wait()
        heating.cancel()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m stationioc.drivers.opcua.coil", description=__doc__)
    parser.add_argument("port", type=int)
    parser.add_argument("--user", default=os.environ.get("OPCUA_USER"), help="admit only this user [OPCUA_USER]")
    parser.add_argument("--password", default=os.environ.get("OPCUA_PASSWORD", ""), help="[OPCUA_PASSWORD]")
    arguments = parser.parse_args()
    if not 0 < arguments.port < 2**16:
        parser.error("a port is 1 to 65535")
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    try:
        asyncio.run(_serve(arguments.port, arguments.user, arguments.password))
    except OSError as error:
        sys.exit(f"cannot serve on port {arguments.port}: {error.strerror}")


if __name__ == "__main__":
    main()
