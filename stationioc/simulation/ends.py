"""The far end of a link: a pty or a socket, on this host only."""

import asyncio
import ipaddress
import os
import socket
import tty
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

from stationioc.errors import StationError
from stationioc.layout.links import split_address

MAX_UNSENT = 2**20  # beyond this, what a peer does not read is lost, as on a wire

Address = tuple[str, int]
PlaceT = TypeVar("PlaceT", Path, Address)


class End(Generic[PlaceT]):
    def __init__(self, place: PlaceT, receive: Callable[[bytes], None]) -> None:
        self._place: PlaceT = place
        self._receive = receive
        self._loop = asyncio.get_running_loop()

    async def start(self) -> None:
        raise NotImplementedError

    def stop(self) -> None:
        raise NotImplementedError

    def sender(self) -> Callable[[bytes], None]:
        """Sends to whoever is asking now, even if called later."""
        return self._send

    def _send(self, data: bytes) -> None:
        raise NotImplementedError


def end_at(kind: str, target: str, receive: Callable[[bytes], None]) -> End[Path] | End[Address]:
    if kind == "serial" and "://" not in target:
        return _Pty(Path(target), receive)
    if kind == "serial" and not target.startswith("socket://"):
        raise StationError(f"{target} cannot be simulated; use a path or socket://127.0.0.1:PORT")
    try:
        host, port = split_address(target.removeprefix("socket://"))
        local = host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        local = False
    if not local:
        raise StationError(f"{target} is not on loopback; make the address a macro, and give -m for the simulator")
    return (_UdpEnd if kind == "udp" else _TcpEnd)(("127.0.0.1" if host == "localhost" else host, port), receive)


class _Pty(End[Path]):
    _ends: tuple[int, ...] = ()

    async def start(self) -> None:
        if self._place.exists() or self._place.absolute().is_relative_to("/dev"):
            raise StationError(
                f"{self._place} is, or may be, a real port; make it a macro, and give -m for the simulator"
            )
        self._ends = near, far = os.openpty()
        tty.setraw(far)
        os.set_blocking(near, False)
        self._place.unlink(missing_ok=True)  # a link to a pty that has gone
        self._place.symlink_to(os.ttyname(far))
        self._loop.add_reader(near, lambda: self._receive(os.read(near, 4096)))

    def stop(self) -> None:
        if self._ends:
            self._loop.remove_reader(self._ends[0])
            self._place.unlink(missing_ok=True)
        for descriptor in self._ends:
            os.close(descriptor)
        self._ends = ()

    def _send(self, data: bytes) -> None:
        with suppress(BlockingIOError, IndexError):
            os.write(self._ends[0], data)


class _TcpEnd(End[Address]):
    """Like a terminal server: a new connection takes over from the one before."""

    _server: asyncio.Server | None = None
    _peer: asyncio.StreamWriter | None = None

    async def start(self) -> None:
        self._server = await asyncio.start_server(self._serve, *self._place)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._peer:
            self._peer.transport.abort()
        self._peer = writer
        with suppress(OSError, asyncio.CancelledError):
            while data := await reader.read(4096):
                self._receive(data)
        writer.transport.abort()

    def stop(self) -> None:
        if self._server:
            self._server.close()
        if self._peer:
            self._peer.transport.abort()

    def _send(self, data: bytes) -> None:
        if self._peer and not self._peer.is_closing() and self._peer.transport.get_write_buffer_size() < MAX_UNSENT:
            self._peer.write(data)


class _UdpEnd(End[Address]):
    _socket: socket.socket | None = None
    _peer: Address | None = None

    async def start(self) -> None:
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._socket.bind(self._place)
        self._loop.add_reader(self._socket, self._read, self._socket)

    def _read(self, ready: socket.socket) -> None:
        data, self._peer = ready.recvfrom(65536)
        self._receive(data)

    def stop(self) -> None:
        if self._socket:
            self._loop.remove_reader(self._socket)
            self._socket.close()
            self._socket = None

    def sender(self) -> Callable[[bytes], None]:
        return partial(self._send_to, self._peer)

    def _send_to(self, peer: Address | None, data: bytes) -> None:
        if self._socket and peer:
            with suppress(OSError):
                self._socket.sendto(data, peer)
