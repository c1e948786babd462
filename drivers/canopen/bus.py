"""What the nodes on one CAN link share: the listener that sorts its frames, and SYNC."""

import time

import can

from stationioc import StationError
from stationioc.links.can_bus import CanBus

from . import frames
from .node import CanNode, Receiver

MAX_CLOCK_ERROR = 10**10  # in ns; some adapters count from when they were plugged in


class Bus:
    def __init__(self, link: CanBus) -> None:
        self.syncs = 0
        self._link = link
        self._nodes: dict[int, CanNode] = {}
        self._senders: dict[int, CanNode] = {}

    @staticmethod
    def of(link: CanBus) -> "Bus":
        if not isinstance(bus := link.shared.get("canopen"), Bus):
            bus = link.shared["canopen"] = Bus(link)
            link.listeners[:] = [*(listener for listener in link.listeners if not isinstance(listener, Bus)), bus]
        return bus

    def claim(self, number: int) -> CanNode:
        if number not in self._nodes:
            self._nodes[number] = CanNode(number, self._link.send, self._link.timeout)
            for function in (frames.EMERGENCY, frames.SDO_REPLY, frames.GUARD):
                self._senders[function + number] = self._nodes[number]
        node = self._nodes[number]
        if node.claimed:
            raise StationError(f"another device on this link is node {number} too")
        node.claimed = True
        return node

    def subscribe(self, node: CanNode, receivers: list[Receiver]) -> None:
        self._senders |= {identifier: node for receiver in receivers for identifier in receiver.identifiers}
        node.receivers = receivers

    def sync(self) -> None:
        for node in self._nodes.values():
            with node.lock:
                for receiver in node.receivers:
                    receiver.synced()
        self.syncs += 1
        self._link.send(frames.frame(frames.SYNC))

    def __call__(self, message: can.Message) -> None:
        node = self._senders.get(message.arbitration_id)
        if node and not message.is_remote_frame and not message.is_extended_id:
            now, stamp = time.time_ns(), int(message.timestamp * 1e9)
            stamp = stamp if abs(now - stamp) < MAX_CLOCK_ERROR else now
            node.receive(message.arbitration_id, bytes(message.data), stamp)
