"""What has been heard from one node, and its NMT state. It listens for as long as the link is open."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

import can

from . import frames
from .frames import frame
from .sdo import PROBE, SHORT_WAIT, Sdo

MAX_EMERGENCIES = 64  # waiting to be shown; beyond that the oldest are only counted


class Receiver(Protocol):
    """Takes a node's PDOs to their records. Its methods are called with the node's lock held."""

    identifiers: tuple[int, ...]

    def receive(self, identifier: int, data: bytes, stamp: int) -> bool:
        """Returns whether the frame was well formed."""

    def synced(self) -> None:
        """A SYNC is about to be sent."""

    def check(self) -> None:
        """Give up on what is overdue."""


class CanNode:
    def __init__(self, number: int, send: Callable[[can.Message], None], timeout: float) -> None:
        self.number = number
        self.lock = threading.RLock()
        self.claimed = False
        self.receivers: list[Receiver] = []
        self.state: int | None = None
        self.booted = False
        self.unanswered = 0  # guarding requests since it was last heard
        self.heard_at = self.state_at = self.garbled_at = 0.0
        self.emergencies: deque[tuple[bytes, int]] = deque(maxlen=MAX_EMERGENCIES)
        self.emergency_count = 0
        self._send = send
        self._timeout = timeout
        self._answered = threading.Event()
        self.sdo = self._new_sdo()

    def _new_sdo(self) -> Sdo:
        return Sdo(self.number, lambda data: self._send(frame(frames.SDO_REQUEST + self.number, data)), self._timeout)

    def find(self, guarding: bool) -> None:
        """Raises unless the node is there. An answer that comes after the short wait counts at the next try."""
        if not self._answered.is_set():
            if guarding:
                self.guard()
            self.probe()
            if not self._answered.wait(min(SHORT_WAIT, self._timeout)):
                raise ConnectionError(self.silence())
        self.booted, self.sdo = False, self._new_sdo()

    def release(self) -> None:
        with self.lock:
            self.claimed, self.receivers = False, []
            self._answered.clear()

    def silence(self) -> str:
        garbled = self.garbled_at > self.heard_at
        return f"node {self.number} {'sends only malformed frames' if garbled else 'does not answer'}"

    def command(self, code: int) -> None:
        self._send(frame(frames.NMT, bytes([code, self.number])))

    def guard(self) -> None:
        self.unanswered += 1
        self._send(frames.guard_request(self.number))

    def probe(self) -> None:
        self._send(frame(frames.SDO_REQUEST + self.number, PROBE))

    def receive(self, identifier: int, data: bytes, stamp: int) -> None:
        with self.lock:
            well_formed = self._take(identifier, data, stamp)
            if well_formed:
                self.heard_at, self.unanswered = time.monotonic(), 0
                if not self._answered.is_set():
                    self._answered.set()
            elif well_formed is not None:
                self.garbled_at = time.monotonic()

    def _take(self, identifier: int, data: bytes, stamp: int) -> bool | None:
        function = identifier - self.number
        if function == frames.GUARD:
            if not data or data[0] & 0x7F not in frames.STATES:
                return False
            self.state, self.state_at = data[0] & 0x7F, time.monotonic()
            self.booted |= self.state == frames.BOOT_UP
        elif function in (frames.SDO_REPLY, frames.EMERGENCY) and len(data) != 8:
            return False
        elif function == frames.SDO_REPLY:
            self.sdo.receive(data)
        elif function == frames.EMERGENCY:
            self.emergencies.append((data, stamp))
            self.emergency_count += any(data[:2])
        else:
            receivers = (receiver for receiver in self.receivers if identifier in receiver.identifiers)
            return next((receiver.receive(identifier, data, stamp) for receiver in receivers), None)
        return True
