"""Passing the PVAccess searches that reach a site on to its processes.

EPICS base's own client keeps only the first port of each address in its list. pvxs repeats each search that it gets
to a multicast group within the host, with the address that it was sent to and the one to answer; this listens there.
"""

import asyncio
import logging
import socket
from collections.abc import Sequence
from contextlib import suppress

from stationioc.errors import reason
from stationioc.serve.network import LOOPBACK

GROUP = "224.0.0.128"
ORIGIN_TAG, TAG_SIZE = 22, 24  # a header, and an IPv6 address that ends in the IPv4 one

log = logging.getLogger(__name__)


class SearchRelay:
    def __init__(self, port: int) -> None:
        self.ports: Sequence[int] = ()
        self._loop = asyncio.get_running_loop()
        self._socket = socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._sender = socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._socket.bind((GROUP, port))
            membership = socket.inet_aton(GROUP) + socket.inet_aton(LOOPBACK)
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
            self._sender.bind((LOOPBACK, 0))  # so that nothing which it sends can leave the host
        except OSError as error:
            log.warning("EPICS base's pvget will find only the site's own PVs: %s", reason(error))
        else:
            self._loop.add_reader(self._socket, self._pass_on)

    def _pass_on(self) -> None:
        with suppress(OSError):
            data = self._socket.recv(2**16)
            if len(data) > TAG_SIZE and data[3] == ORIGIN_TAG:
                asked = socket.inet_ntoa(data[TAG_SIZE - 4 : TAG_SIZE])  # a process answers only where it listens
                for port in self.ports:
                    self._sender.sendto(data[TAG_SIZE:], (asked, port))

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()
        self._sender.close()
