"""Noticing that the clients have fallen behind their servers, by the bytes that wait unread on their connections.

Neither libca nor p4p says when a server has skipped events, and the servers' clocks cannot be relied on to show it.
"""

import fcntl
import logging
import os
import socket
import stat
import struct
import termios
import threading
import time
from contextlib import suppress
from pathlib import Path

from stationioc.archive.collect.intake import Intake
from stationioc.times import LATEST, SECOND

LOOK = 0.025
UNREAD = 16 * 1024  # bytes: more than libca reads at once
PATIENCE = SECOND // 10
AFTERMATH = SECOND  # what replaced the skipped events comes only once the rest has been read
LONGEST_STALL = SECOND
QUIET = 60 * SECOND  # in step for so long, before it is logged again
LOOKS_A_SURVEY = 40

log = logging.getLogger(__name__)


class Pace:
    """It looks from a thread, since the clients go on reading while the event loop is busy."""

    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep_looking, name="pace", daemon=True)

    def start(self) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def stop(self) -> None:
        self._stopping.set()

    def _keep_looking(self) -> None:
        clear: dict[int, int] = {}  # for each connection, when it was last seen with little to read
        self._intake.in_step = 0, time.time_ns() + LONGEST_STALL
        while True:
            clear = {connection: clear.get(connection, time.monotonic_ns()) for connection in _outgoing()}
            for _ in range(LOOKS_A_SURVEY):
                if self._stopping.wait(LOOK):
                    self._intake.in_step = self._intake.in_step[0], LATEST
                    return
                now = time.monotonic_ns()
                clear = {connection: at if _unread(connection) > UNREAD else now for connection, at in clear.items()}
                self._note(now - min(clear.values(), default=now) > PATIENCE)

    def _note(self, is_behind: bool) -> None:
        """A look that is overdue means that the whole process was held up."""
        (since, until), now = self._intake.in_step, time.time_ns()
        if is_behind or now > until:
            if now > since + QUIET:
                log.warning("the archiver has fallen behind its monitors, so IOCs may skip events")
            since = now + AFTERMATH
        self._intake.in_step = min(since, now + AFTERMATH), now + LONGEST_STALL


def _outgoing() -> list[int]:
    """The descriptors of the TCP connections that this process has made. The libraries do not give theirs."""
    ports, listening = {}, set()
    for descriptor in [int(path.name) for path in Path("/dev/fd").iterdir()]:
        with suppress(OSError):  # it is no socket, or has been closed
            borrowed = socket.socket(fileno=descriptor)
            try:
                if borrowed.type == socket.SOCK_STREAM and borrowed.family in (socket.AF_INET, socket.AF_INET6):
                    ports[descriptor] = borrowed.getsockname()[1]
                    if borrowed.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                        listening.add(ports[descriptor])
            finally:
                borrowed.detach()
    return [descriptor for descriptor, port in ports.items() if port not in listening]


def _unread(descriptor: int) -> int:
    with suppress(OSError):
        if stat.S_ISSOCK(os.fstat(descriptor).st_mode):  # its number may be a file's by now
            return int(struct.unpack("i", fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)))[0])
    return 0
