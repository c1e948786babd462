"""CAN links, by python-can."""

import errno
import io
import logging
import re
import select
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import can
from can.util import dlc2len

from stationioc.errors import reason
from stationioc.layout.links import LinkKeys
from stationioc.links.wire import Wire

POLL = 0.1
RETRY = 0.002
CHUNK, MAX_LINE = 4096, 32
LONGEST_LINE = 143  # a CAN FD frame with a time stamp
_DATA_FRAME = re.compile(r"(?:[tdb][0-9A-Fa-f]{3}|[TDBx][0-9A-Fa-f]{8})([0-9A-Fa-f])([0-9A-Fa-f]*)\r")
_STAMP = 4  # the digits of time that an adapter may add to a line

log = logging.getLogger(__name__)


class _BufferedPort:
    """slcan reads its port byte by byte, at three system calls each: a third of a core for a full 125 kbit/s bus."""

    def __init__(self, port: Any) -> None:
        self.__dict__.update(_port=port, _unread=io.BytesIO(), in_waiting=MAX_LINE, _arrival=None)
        with suppress(OSError, AttributeError):  # not every kind of port has a descriptor, or a socket
            (arrival := select.poll()).register(port.fileno(), select.POLLIN)
            self.__dict__["_arrival"], port.timeout = arrival, 0
            port._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def read(self, size: int) -> bytes:
        if not (data := self._unread.read(size)):
            if self._arrival:
                self._arrival.poll(POLL * 1000 / 2)
            self.__dict__["_unread"] = io.BytesIO(self._port.read(CHUNK))
            data = self._unread.read(size)
        return bytes(data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._port, name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._port, name, value)


def _whole_line(read: Callable[[float | None], str | None], unfinished: bytearray, timeout: float | None) -> str | None:
    """slcan would make a frame of a line that has lost characters, or of the parts of two."""
    line = read(timeout)
    del unfinished[LONGEST_LINE:]  # what is left is still too long for a frame
    if line and line[0] in "tdbTDBx":
        match = _DATA_FRAME.fullmatch(line)
        if not match or len(match[2]) - 2 * dlc2len(int(match[1], 16)) not in (0, _STAMP):
            raise ValueError("the line is not as long as it says")
    return line


class CanBus(Wire[can.Message]):
    """A CAN link, as a driver's `link`. Its `listeners` get each `can.Message` in its thread, and must not wait."""

    def __init__(self, keys: LinkKeys) -> None:
        super().__init__(keys)
        self._bus: Any = None  # slcan's is mended through its private parts
        self._sending = threading.Lock()

    def open(self) -> None:
        super().open()
        self._receiver = threading.Thread(target=self._receive, args=(self._bus,), name="can", daemon=True)
        self._receiver.start()

    def _open(self) -> None:
        options = self.keys.can or {}
        self._bus = can.Bus(**{"ignore_config": True, **options})
        if options["interface"] == "slcan":
            self._bus._read = partial(_whole_line, self._bus._read, self._bus._buffer)
        if options["interface"] == "slcan" and "timeout" not in options:
            self._bus.serialPortOrig = _BufferedPort(self._bus.serialPortOrig)

    def _close(self) -> None:
        bus, self._bus = self._bus, None
        if bus:
            self._receiver.join(2 * POLL)
            try:
                bus.shutdown()
            finally:  # slcan gives up before it closes a port that it can no longer write to
                with suppress(AttributeError):
                    bus.serialPortOrig.close()

    def send(self, message: can.Message) -> None:
        """From any thread. The frame is handed to the interface once, or this raises `ConnectionError`."""
        self._require_open()
        deadline = time.monotonic() + self.timeout
        with self._sending, self._guarded():
            while True:
                try:
                    self._bus.send(message, self.timeout)
                    break
                except can.CanOperationError as error:
                    if error.error_code != errno.ENOBUFS or time.monotonic() > deadline:
                        raise
                    time.sleep(RETRY)  # the transmit queue is full, and Linux does not wait for it
        self.counts["sent"] += 1

    def _receive(self, bus: can.BusABC) -> None:
        while self._bus is bus:
            try:
                message = bus.recv(POLL)
            except (ValueError, IndexError):  # a garbled line from a serial adapter
                self.counts["errors"] += 1
            except Exception as error:
                if self._bus is bus:
                    self.is_open, self.error = False, f"{self.keys.target}: {reason(error.__cause__ or error)}"
                return
            else:
                if message is not None:
                    self._deliver(message)

    def _deliver(self, message: can.Message) -> None:
        self.counts["errors" if message.is_error_frame else "received"] += 1
        for listener in () if message.is_error_frame else list(self.listeners):
            try:
                listener(message)
            except Exception as error:
                self.counts["errors"] += 1
                log.warning(
                    "%s: frame %03X was not understood: %s", self.keys.target, message.arbitration_id, reason(error)
                )
