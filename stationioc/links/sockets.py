"""TCP and UDP links."""

import socket

from stationioc.layout.links import split_address
from stationioc.links.stream import Stream

LEAST_CONNECT_TIME = 2.0


class _Socket(Stream):
    _socket: socket.socket

    def _close(self) -> None:
        self._socket.close()

    def _send(self, data: bytes) -> None:
        self._socket.settimeout(self.timeout)
        self._socket.sendall(data)

    def _receive(self, timeout: float) -> bytes:
        self._socket.settimeout(timeout)
        try:
            data = self._socket.recv(65536)
        except (TimeoutError, BlockingIOError) as error:
            if error.errno and isinstance(error, TimeoutError):  # the system's, not ours: the peer is gone
                raise
            return b""
        if not data and self.kind == "tcp":
            raise ConnectionError("the other end closed the connection")
        if self.kind == "tcp" and hasattr(socket, "TCP_QUICKACK"):  # or a device may hold its next line back for 40 ms
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        return data


class Tcp(_Socket):
    def _open(self) -> None:
        self._socket = socket.create_connection(split_address(self.keys.target), max(self.timeout, LEAST_CONNECT_TIME))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # A terminal server that loses power never closes the connection. These notice within half a minute.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in (("TCP_KEEPIDLE", 10), ("TCP_KEEPINTVL", 5), ("TCP_USER_TIMEOUT", 25_000)):
            if hasattr(socket, name):
                self._socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


class Udp(_Socket):
    _used = False

    def _open(self) -> None:
        host, port = split_address(self.keys.target)
        self._peer = socket.gethostbyname(host), port
        self._socket = self._connect()

    def _connect(self) -> socket.socket:
        fresh = socket.socket(type=socket.SOCK_DGRAM)
        try:
            fresh.connect(self._peer)
            if self.keys.local_port:  # on the one interface that leads to the device
                with fresh:
                    local = fresh.getsockname()[0]
                fresh = socket.socket(type=socket.SOCK_DGRAM)
                fresh.bind((local, self.keys.local_port))
                fresh.connect(self._peer)
        except OSError:
            fresh.close()
            raise
        return fresh

    def begin(self) -> None:
        super().begin()
        self._used = False
        self._doubt_until = float("inf") if self._is_fixed else 0.0

    @property
    def _is_fixed(self) -> bool:
        return bool(self.keys.local_port or self.listeners or self.taps)

    def _send(self, data: bytes) -> None:
        # Each transaction asks from a new port, where no late or repeated datagram can arrive.
        if not self._used and not self._is_fixed:
            with self._socket:
                self._socket = self._connect()
            self._fragment.clear()
        self._used = True
        super()._send(data)
