"""A link that can be cut and throttled, between PVAccess clients and one server, all on loopback."""

import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

from stationioc.serve.loopback import PrivatePorts

HOST = "127.0.0.1"
_SEARCH, _FOUND = 3, 4
_UNICAST = 0x80


class Relay:
    def __init__(self, server: PrivatePorts) -> None:
        self.rate: float | None = None  # bytes a second
        self.passed = 0  # bytes, both ways
        self._server = server
        self._is_cut = self._closed = False
        self._open: list[socket.socket] = []
        self._listener = socket.create_server((HOST, 0))
        self._searches = socket.socket(type=socket.SOCK_DGRAM)
        self._searches.bind((HOST, 0))
        self.settings = {"EPICS_PVA_ADDR_LIST": f"{HOST}:{self._searches.getsockname()[1]}"}
        self._listener.settimeout(0.2)
        self._searches.settimeout(0.2)
        _start(self._accept)
        _start(self._pass_searches)

    def cut(self) -> None:
        self._is_cut = True
        while self._open:
            with suppress(OSError):
                self._open.pop().shutdown(socket.SHUT_RDWR)

    def heal(self) -> None:
        self._is_cut, self.rate = False, None

    def close(self) -> None:
        self._closed = True
        self.cut()

    def _pass_searches(self) -> None:
        """Replies are made to come back here, and to name this relay's port in place of the server's."""
        client = None
        with self._searches:
            while not self._closed:
                with suppress(OSError):
                    data, peer = self._searches.recvfrom(2**16)
                    if self._is_cut or len(data) < 42:
                        continue
                    message = bytearray(data)
                    order: Literal["big", "little"] = "big" if data[2] & 0x80 else "little"
                    if data[3] == _SEARCH:
                        client, message[12] = peer, message[12] & ~_UNICAST
                        message[32:34] = self._searches.getsockname()[1].to_bytes(2, order)
                        self._searches.sendto(message, (HOST, self._server.pva_search))
                    elif data[3] == _FOUND and client:
                        message[40:42] = self._listener.getsockname()[1].to_bytes(2, order)
                        self._searches.sendto(message, client)

    def _accept(self) -> None:
        with self._listener:
            while not self._closed:
                with suppress(OSError):
                    _start(self._connect, self._listener.accept()[0])

    def _connect(self, near: socket.socket) -> None:
        with near, suppress(OSError), socket.create_connection((HOST, self._server.pva)) as far:
            self._open += [near, far]
            if not self._is_cut:
                _start(self._pump, near, far)
                self._pump(far, near)

    def _pump(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1024 if self.rate else 2**16):
                sink.sendall(data)
                self.passed += len(data)
                if rate := self.rate:
                    time.sleep(len(data) / rate)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


def _start(work: Callable[..., None], *arguments: object) -> None:
    threading.Thread(target=work, args=arguments, daemon=True).start()
