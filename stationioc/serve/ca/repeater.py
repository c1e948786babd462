"""A CA repeater for processes that are libca clients."""

import socket
import threading
from contextlib import suppress

from caproto import Beacon, RepeaterConfirmResponse

from stationioc.serve.ca.messages import parse_header
from stationioc.serve.network import LOOPBACK, Address

MAX_CLIENTS = 1000
_REGISTER = 24


class Repeater:
    """Passes beacons on to the CA clients of this host, unless another repeater has the port.

    Without one, libca starts caRepeater: a program that may be absent, listens on every interface and outlives us.
    """

    def __init__(self, host: str, port: int) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._clients: dict[Address, None] = {}
        self._stopping = False
        try:
            self._socket.bind((host, port))
        except OSError:
            self._socket.close()
            return
        self.port = self._socket.getsockname()[1]
        self._socket.settimeout(0.5)
        threading.Thread(target=self._run, name="repeater", daemon=True).start()

    def stop(self) -> None:
        self._stopping = True

    def _run(self) -> None:
        with self._socket:
            while not self._stopping:
                with suppress(OSError):
                    self._take(*self._socket.recvfrom(1024))

    def _take(self, datagram: bytes, peer: Address) -> None:
        header, _ = parse_header(datagram, 0) or (None, 0)
        if (not datagram or (header and header.command == _REGISTER)) and _is_local(peer[0]):
            self._clients = {client: None for client in list(self._clients)[-MAX_CLIENTS:] if _is_bound(client[1])}
            self._clients[peer] = None
            self._socket.sendto(bytes(RepeaterConfirmResponse(peer[0])), peer)
        elif header and header.command == Beacon.ID:
            if not header.second:  # a server on all interfaces leaves its address for the repeater to fill in
                datagram = bytes(Beacon(header.type, header.elements, header.first, peer[0]))
            for client in self._clients:
                self._socket.sendto(datagram, client)


def _can_bind(address: Address) -> bool:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe, suppress(OSError):
        probe.bind(address)
        return True
    return False


def _is_local(host: str) -> bool:
    return _can_bind((host, 0))


def _is_bound(port: int) -> bool:
    return not _can_bind((LOOPBACK, port))
