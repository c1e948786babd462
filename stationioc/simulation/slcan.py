"""A CAN bus behind a serial adapter that speaks SLCAN: frames as lines, no faster than the bit rate allows."""

import asyncio
import re
from collections import deque
from collections.abc import Callable

import can

MAX_WAITING = 100_000
_FRAME = re.compile(rb"(?:([tr])([0-9A-Fa-f]{3})|([TR])([0-9A-Fa-f]{8}))([0-8])((?:[0-9A-Fa-f]{2}){0,8})")


def bits(message: can.Message) -> int:
    """With the gap after it, and no stuffing: the shortest that a frame can be."""
    return (67 if message.is_extended_id else 47) + 8 * len(message.data)


class Slcan:
    def __init__(self, bitrate: int, write: Callable[[bytes], None], deliver: Callable[[can.Message], None]) -> None:
        self._bitrate = bitrate
        self._write = write
        self._deliver = deliver
        self._loop = asyncio.get_running_loop()
        self._input = b""
        self._waiting: deque[tuple[float, bytes]] = deque()
        self._free_at = 0.0

    def receive(self, data: bytes) -> None:
        *lines, rest = (self._input + data).split(b"\r")
        self._input = rest[-64:]
        for match in filter(None, map(_FRAME.fullmatch, lines)):
            message = can.Message(
                arbitration_id=int(match[2] or match[4], 16),
                is_extended_id=bool(match[3]),
                is_remote_frame=(match[1] or match[3]) in b"rR",
                dlc=int(match[5]),
                data=bytes.fromhex(match[6].decode()),
            )
            self._occupy(message)
            self._deliver(message)

    def send(self, message: can.Message) -> None:
        if len(self._waiting) >= MAX_WAITING:
            return
        letter = "r" if message.is_remote_frame else "t"
        head = (
            f"{letter.upper()}{message.arbitration_id:08X}"
            if message.is_extended_id
            else f"{letter}{message.arbitration_id:03X}"
        )
        self._waiting.append(
            (self._occupy(message), f"{head}{len(message.data)}{message.data.hex().upper()}\r".encode())
        )
        if len(self._waiting) == 1:
            self._loop.call_at(self._waiting[0][0], self._flush)

    def _occupy(self, message: can.Message) -> float:
        self._free_at = max(self._free_at, self._loop.time()) + bits(message) / self._bitrate
        return self._free_at

    def _flush(self) -> None:
        lines = []
        while self._waiting and self._waiting[0][0] <= self._loop.time():
            lines.append(self._waiting.popleft()[1])
        self._write(b"".join(lines))
        if self._waiting:
            self._loop.call_at(self._waiting[0][0], self._flush)
