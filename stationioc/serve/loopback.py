"""Private loopback ports, and the EPICS variables that keep servers and clients to them."""

import itertools
import os
import random
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Self

from stationioc.errors import StationError
from stationioc.serve.network import PORT_VARIABLES


class PortRange:
    """Gives its free ports in turn, since one that has been given may not be bound yet."""

    def __init__(self, first: int, count: int) -> None:
        self._count = count
        self._first = first
        self._turns = itertools.count(random.SystemRandom().randrange(count))

    def take(self, count: int) -> int:
        first = length = 0
        for turn in itertools.islice(self._turns, self._count):
            if not _is_free(port := self._first + turn % self._count):
                length = 0
                continue
            first, length = (first, length + 1) if port == first + length else (port, 1)
            if length == count:
                return first
        raise StationError(f"found no {count} free ports in a row on 127.0.0.1")


port_range = PortRange(10_000, 10_000)  # below those that the system hands out unasked


def free_port(count: int = 1) -> int:
    """One that is free for TCP and UDP; with a count, the first of so many in a row."""
    return port_range.take(count)


def _is_free(port: int) -> bool:
    with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp, suppress(OSError):
        tcp.bind(("127.0.0.1", port))
        udp.bind(("127.0.0.1", port))
        return True
    return False


class PrivatePorts(NamedTuple):
    ca: int
    pva: int
    pva_search: int

    @classmethod
    def free(cls) -> Self:
        return cls(free_port(), free_port(), free_port())

    def settings(self) -> dict[str, str]:
        return {name: str(port) for name, port in zip(PORT_VARIABLES, self, strict=True)}


def client_settings(servers: Sequence[PrivatePorts]) -> dict[str, str]:
    return {
        "EPICS_CA_ADDR_LIST": " ".join(f"127.0.0.1:{ports.ca}" for ports in servers),
        "EPICS_CA_AUTO_ADDR_LIST": "NO",
        "EPICS_PVA_ADDR_LIST": " ".join(f"127.0.0.1:{ports.pva_search}" for ports in servers),
        "EPICS_PVA_AUTO_ADDR_LIST": "NO",
    }


def loopback_settings(servers: Sequence[PrivatePorts], repeater_port: int) -> dict[str, str]:
    """EPICS kept to loopback, with clients pointed at these servers."""
    settings = {"EPICS_CA_REPEATER_PORT": str(repeater_port), "EPICS_PVA_BROADCAST_PORT": str(free_port())}
    for server in ("EPICS_CAS_", "EPICS_PVAS_"):
        settings[server + "INTF_ADDR_LIST"] = settings[server + "BEACON_ADDR_LIST"] = "127.0.0.1"
        settings[server + "AUTO_BEACON_ADDR_LIST"] = "NO"
    return settings | client_settings(servers)


def loopback_environment(servers: Sequence[PrivatePorts], repeater_port: int) -> dict[str, str]:
    """This process's environment, with those settings in place of its own for EPICS."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("EPICS_")}
    return environment | loopback_settings(servers, repeater_port)
