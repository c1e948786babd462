"""Telling a supervisor that this process lives, in systemd's protocol, which a site speaks too."""

import os
import socket
from collections.abc import Callable

from stationioc.station.service import Host, Service

SOCKET = "NOTIFY_SOCKET"
IN_SITE = "STATIONIOC_SUPERVISED"
MACROS = "STATIONIOC_MACROS"  # which of the variables are macros that its site has given it


class Notifier(Service):
    def __init__(self, host: Host, on_orphaned: Callable[[], None]) -> None:
        super().__init__(host)
        address = os.environ.pop(SOCKET, "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._on_orphaned = on_orphaned if os.environ.pop(IN_SITE, "") else None

    def send(self, message: bytes) -> None:
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as channel:
                channel.sendto(message, self._address)
        except ConnectionRefusedError:
            if self._on_orphaned:  # or it would keep its ports and hardware from the site's successor
                self._on_orphaned()
        except OSError:
            pass  # the next one is due in a second

    def tick(self) -> None:
        self.send(b"WATCHDOG=1")

    async def wind_down(self) -> None:
        self.send(b"STOPPING=1")


SITE = "STATIONIOC_SITE"  # the prefix that `stationioc status` and a console ask by default
