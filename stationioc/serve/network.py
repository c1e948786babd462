"""Where a process listens: from its file and the EPICS variables, which win."""

import errno
import ipaddress
import logging
import os
import shlex
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from stationioc.errors import StationError, reason
from stationioc.layout.files import NO_SEARCHES, ServerFile, is_loopback_alias

Address = tuple[str, int]

LOOPBACK = "127.0.0.1"
ANY = "0.0.0.0"
PORT_VARIABLES = ("EPICS_CAS_SERVER_PORT", "EPICS_PVAS_SERVER_PORT", "EPICS_PVAS_BROADCAST_PORT")
STANDARD_PORTS = (5064, 5075, 5076)
# Where the first free ports are sought, if none are named and the standard ones are taken.
SPARE_PORTS = tuple((5100 + 3 * n, 5101 + 3 * n, 5102 + 3 * n) for n in range(50))

log = logging.getLogger(__name__)


class Interfaces(NamedTuple):
    addresses: tuple[str, ...]
    ignored: frozenset[str]
    beacons: tuple[Address, ...]  # a port of 0 is the protocol's own
    auto_beacons: bool

    @property
    def local(self) -> bool:
        return all(ipaddress.ip_address(address).is_loopback for address in self.addresses)


@dataclass(frozen=True)
class Network:
    ca: Interfaces
    pva: Interfaces
    ca_port: int
    pva_port: int
    pva_search_port: int
    beacon_port: int
    beacon_period: float

    def client_settings(self) -> dict[str, str]:
        """What a client needs in its environment to find this server."""
        settings = {}
        for protocol, interfaces, port in (("CA", self.ca, self.ca_port), ("PVA", self.pva, self.pva_search_port)):
            host = interfaces.addresses[0]
            settings[f"EPICS_{protocol}_ADDR_LIST"] = f"{socket.gethostname() if host == ANY else host}:{port}"
            settings[f"EPICS_{protocol}_AUTO_ADDR_LIST"] = "NO"
        if all(map(is_loopback_alias, self.pva.addresses)):
            settings["EPICS_PVA_NAME_SERVERS"] = f"{self.pva.addresses[0]}:{self.pva_port}"
        return settings

    def describe(self, file: str = "the file") -> list[str]:
        lines = [
            f"CA on {', '.join(self.ca.addresses)} port {self.ca_port}; "
            f"PVA on {', '.join(self.pva.addresses)} port {self.pva_port}, searches on {self.pva_search_port}"
        ]
        if self.ca.local and self.pva.local:
            lines.append(f"Only this host can connect. To open it up, put `listen: all` in {file}.")
        if all(map(is_loopback_alias, self.pva.addresses)):
            lines.append(NO_SEARCHES)
        return [*lines, export_line(self.client_settings())]


def export_line(settings: Mapping[str, str]) -> str:
    return " ".join(["export", *(f"{name}={shlex.quote(value)}" for name, value in settings.items())])


def plan_network(file: ServerFile, environ: Mapping[str, str], *, standard_ports: bool = True) -> Network:
    """A port that nobody named is the standard one, or a spare one if that is taken or not wanted."""
    settings = _Variables(environ)
    listen = tuple({"all": ANY, "loopback": LOOPBACK}.get(entry, entry) for entry in file.listen)
    ca, ca_port = settings.interfaces("CA", listen)
    pva, pva_port = settings.interfaces("PVA", listen)
    ca_port = ca_port or settings.port("EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT") or file.ports.ca
    pva_port = pva_port or settings.port("EPICS_PVAS_SERVER_PORT", "EPICS_PVA_SERVER_PORT") or file.ports.pva
    search_port = settings.port("EPICS_PVAS_BROADCAST_PORT", "EPICS_PVA_BROADCAST_PORT") or file.ports.pva_search
    choices = (STANDARD_PORTS, *SPARE_PORTS) if standard_ports else SPARE_PORTS
    ca_port = _choose("EPICS_CAS_SERVER_PORT", ca, ca_port, [each[0] for each in choices])
    if _taken(ca, ca_port, socket.SOCK_DGRAM):
        log.warning("another server shares search port %d: a unicast search will reach only one of them", ca_port)
    # PVAccess clients hold the search port too, to hear beacons, so it is the TCP port that shows another server.
    spare_search_ports = {} if pva_port else {tcp: udp for _, tcp, udp in choices}
    pva_port = _choose("EPICS_PVAS_SERVER_PORT", pva, pva_port, [each[1] for each in choices])
    return Network(
        ca,
        pva,
        ca_port,
        pva_port,
        search_port or spare_search_ports.get(pva_port, choices[0][2]),
        settings.port("EPICS_CAS_BEACON_PORT", "EPICS_CA_REPEATER_PORT") or 5065,
        settings.period("EPICS_CAS_BEACON_PERIOD", "EPICS_CA_BEACON_PERIOD") or 15.0,
    )


def _choose(variable: str, interfaces: Interfaces, named: int | None, choices: list[int]) -> int:
    if named:
        if _taken(interfaces, named, socket.SOCK_STREAM):
            raise StationError(
                f"port {named} is already in use. Is this file running already? If not, choose another port with"
                f" {variable}, `ports`, or a site's `first_port`"
            )
        return named
    port = next((port for port in choices if not _taken(interfaces, port, socket.SOCK_STREAM)), None)
    if port is None:
        raise StationError(f"ports {choices[0]} to {choices[-1]} are all in use; name one with {variable}")
    if port != choices[0] and choices[0] in STANDARD_PORTS:
        log.warning("port %d is in use by another server, so this one takes %d", choices[0], port)
    return port


def _taken(interfaces: Interfaces, port: int, kind: int) -> bool:
    for address in interfaces.addresses:
        with socket.socket(socket.AF_INET, kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
            try:
                probe.bind((address, port))
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    return True
                raise cannot_listen((address, port), error) from None
    return False


def cannot_listen(address: Address, error: OSError) -> StationError:
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else reason(error)
    if error.errno == errno.EADDRNOTAVAIL:
        cause = "it is not an address of this host"
    return StationError(f"cannot listen on {address[0]} port {address[1]}: {cause}")


class _Variables:
    def __init__(self, environ: Mapping[str, str]) -> None:
        self._environ = environ

    def _first(self, *names: str) -> tuple[str, str]:
        return next(((name, text) for name in names if (text := self._environ.get(name, "").strip())), ("", ""))

    def port(self, *names: str) -> int | None:
        name, text = self._first(*names)
        return _port(name, text) if text else None

    def period(self, *names: str) -> float | None:
        name, text = self._first(*names)
        try:
            return max(0.1, float(text)) if text else None
        except ValueError:
            raise StationError(f"{name}: {text!r} is not a number of seconds") from None

    def addresses(self, *names: str) -> list[Address]:
        name, text = self._first(*names)
        addresses = []
        for entry in text.split():
            host, _, port = entry.partition(":")
            try:
                addresses.append((socket.gethostbyname(host), _port(name, port) if port else 0))
            except (OSError, UnicodeError):
                raise StationError(f"{name}: cannot find the host {host!r}") from None
        return addresses

    def interfaces(self, protocol: str, listen: tuple[str, ...]) -> tuple[Interfaces, int | None]:
        server, client = f"EPICS_{protocol}S_", f"EPICS_{protocol}_"
        named = self.addresses(server + "INTF_ADDR_LIST")
        addresses = tuple(dict.fromkeys(host for host, _ in named)) or listen
        ignored = frozenset(host for host, _ in self.addresses(server + "IGNORE_ADDR_LIST"))
        interfaces = Interfaces((ANY,) if ANY in addresses else addresses, ignored, (), auto_beacons=False)
        _, auto = self._first(server + "AUTO_BEACON_ADDR_LIST", client + "AUTO_ADDR_LIST")
        automatic = auto.upper() not in ("NO", "0", "FALSE")
        beacons = self.addresses(server + "BEACON_ADDR_LIST")
        if not beacons:
            # The ports in a client's list are where servers listen, not repeaters.
            beacons = [(host, 0) for host, _ in self.addresses(client + "ADDR_LIST")]
        if interfaces.local:
            beacons = [beacon for beacon in beacons if ipaddress.ip_address(beacon[0]).is_loopback]
            beacons += [(LOOPBACK, 0)] if automatic else []
        interfaces = interfaces._replace(
            beacons=tuple(dict.fromkeys(beacons)), auto_beacons=automatic and not interfaces.local
        )
        return interfaces, next((port for _, port in named if port), None)


def _port(name: str, text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 65536):
        raise StationError(f"{name}: {text!r} is not a port from 1 to 65535")
    return int(text)
