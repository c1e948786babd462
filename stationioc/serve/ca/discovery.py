"""The UDP side of Channel Access: answering searches, and sending beacons."""

import asyncio
import ipaddress
import itertools
import logging
import socket
import struct
from collections.abc import Callable

import psutil

from stationioc.errors import reason
from stationioc.serve.ca import messages
from stationioc.serve.ca.messages import Command, message, parse_header
from stationioc.serve.network import ANY, Address, Network, cannot_listen

MAX_DATAGRAM = 1400
FIRST_BEACON_DELAY = 0.02
_VERSION = struct.pack(">H", messages.VERSION)

log = logging.getLogger(__name__)


class Discovery:
    def __init__(self, network: Network, serves: Callable[[str], object]) -> None:
        self._network = network
        self._serves = serves
        self._loop = asyncio.get_running_loop()
        self._sockets: list[socket.socket] = []
        self._beacons: asyncio.Task[None] | None = None

    def start(self) -> None:
        senders = {}
        for address in self._network.ca.addresses:
            senders[address] = self._listen(address, None)
            # On Linux a socket bound to one address hears no broadcasts.
            for broadcast in _broadcasts(address) if address != ANY else ():
                self._listen(broadcast, senders[address])
        self._beacons = asyncio.create_task(self._send_beacons(senders))

    def stop(self) -> None:
        if self._beacons:
            self._beacons.cancel()
        for listener in self._sockets:
            self._loop.remove_reader(listener)
            listener.close()

    def _listen(self, host: str, sender: socket.socket | None) -> socket.socket:
        listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._sockets.append(listener)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, not self._network.ca.local)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**20)
        listener.setblocking(False)
        try:
            listener.bind((host, self._network.ca_port))
        except OSError as error:
            raise cannot_listen((host, self._network.ca_port), error) from None
        self._loop.add_reader(listener, self._receive, listener, sender or listener)
        return listener

    def _receive(self, listener: socket.socket, sender: socket.socket) -> None:
        try:
            for _ in range(16):
                datagram, peer = listener.recvfrom(65536)
                if peer[0] not in self._network.ca.ignored:
                    for reply in self._answer(datagram):
                        sender.sendto(reply, peer)
        except OSError:
            return  # nothing more to read, or no room to send; the client will search again

    def _answer(self, datagram: bytes) -> list[bytes]:
        version = message(Command.VERSION, 0, messages.VERSION)
        answers = []
        at = 0
        while parsed := parse_header(datagram, at):
            header, start = parsed
            at = start + header.size
            if header.command == Command.VERSION:  # it carries the number by which the client times its searches
                version = message(Command.VERSION, header.type, messages.VERSION, header.first)
            elif header.command != Command.SEARCH or at > len(datagram):
                break
            elif self._serves(messages.text(datagram[start:at])):
                answers.append(messages.found(self._network.ca_port, header, _VERSION))
        most = (MAX_DATAGRAM - len(version)) // 24
        return [version + b"".join(answers[first : first + most]) for first in range(0, len(answers), most)]

    async def _send_beacons(self, senders: dict[str, socket.socket]) -> None:
        failing: set[tuple[str, Address]] = set()
        delay = FIRST_BEACON_DELAY
        for number in itertools.count():
            for address, sender in senders.items():
                own = int(ipaddress.IPv4Address(address))
                beacon = message(Command.BEACON, messages.VERSION, self._network.ca_port, number % 2**32, own)
                for target in beacon_targets(self._network, address):
                    try:
                        sender.sendto(beacon, target)
                    except OSError as error:
                        if (address, target) not in failing:
                            log.warning("cannot send beacons to %s port %d: %s", *target, reason(error))
                        failing.add((address, target))
            await asyncio.sleep(delay)
            delay = min(2 * delay, self._network.beacon_period)


def beacon_targets(network: Network, address: str) -> list[Address]:
    named = [(host, port or network.beacon_port) for host, port in network.ca.beacons]
    automatic = [(host, network.beacon_port) for host in _broadcasts(address)] if network.ca.auto_beacons else []
    return list(dict.fromkeys(named + automatic))


def _broadcasts(address: str) -> list[str]:
    if ipaddress.IPv4Address(address).is_loopback:
        return []
    return [
        entry.broadcast
        for entries in psutil.net_if_addrs().values()
        for entry in entries
        if entry.family == socket.AF_INET and entry.broadcast and address in (ANY, entry.address)
    ]
