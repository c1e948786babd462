"""Logging that cannot flood a disk, nor block the thread that logs."""

import logging
import os
import queue
import threading
import time
from contextlib import suppress
from logging.handlers import SysLogHandler

from stationioc.errors import StationError, reason
from stationioc.text import printable

RATE = 20.0  # lines a second from each part of the program, after a first burst
BURST = 500
MAX_QUEUED = 10_000
LONGEST_FLUSH = 1.0


class Limited(logging.Handler):
    """Passes records to another handler from a thread of its own, and says how many it had to leave out."""

    def __init__(self, target: logging.Handler) -> None:
        super().__init__()
        self.target = target
        self._queue: queue.Queue[logging.LogRecord | threading.Event] = queue.Queue(MAX_QUEUED)
        self._allowance: dict[str, tuple[float, float]] = {}
        self._left_out: dict[str, int] = {}
        threading.Thread(target=self._write, name="log", daemon=True).start()

    def _allowed(self, name: str) -> float:
        """How many lines that part may log now. With none, one is counted as left out."""
        now = time.monotonic()
        allowance, then = self._allowance.get(name, (BURST, now))
        self._allowance[name] = (allowance := min(BURST, allowance + (now - then) * RATE)), now
        if allowance < 1 or self._queue.full():
            self._left_out[name] = self._left_out.get(name, 0) + 1
            return 0
        return allowance

    def emit(self, record: logging.LogRecord) -> None:
        if allowance := self._allowed(record.name):
            self._queue.put_nowait(record)
            self._allowance[record.name] = allowance - 1, time.monotonic()

    def flush(self) -> None:
        written = threading.Event()
        try:
            self._queue.put_nowait(written)
        except queue.Full:
            return
        written.wait(LONGEST_FLUSH)

    def _write(self) -> None:
        reported = time.monotonic()
        while True:
            try:
                item = self._queue.get(timeout=1)
            except queue.Empty:
                item = None
            if isinstance(item, logging.LogRecord):
                self.target.handle(item)
            if time.monotonic() - reported >= 1 or isinstance(item, threading.Event):
                reported = time.monotonic()
                for name in list(self._left_out):
                    message = f"{self._left_out.pop(name)} lines from {name} were left out"
                    self.target.handle(logging.LogRecord(name, logging.WARNING, "", 0, message, None, None))
            if isinstance(item, threading.Event):
                item.set()


def is_heard(logger: logging.Logger) -> bool:
    """False, and a line is counted as left out, if making one would be wasted."""
    return all(each._allowed(logger.name) for each in logging.root.handlers if isinstance(each, Limited))


class OneLine(logging.Formatter):
    """Keeps a client's or a device's text from forging a line."""

    converter = staticmethod(time.gmtime)

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record)[:4000])


class _Stderr(logging.Handler):
    """Holds no lock while it writes: if nobody reads the pipe, the process must still be able to exit."""

    def handle(self, record: logging.LogRecord) -> bool:
        with suppress(OSError):
            os.write(2, f"{self.format(record)}\n".encode(errors="replace"))
        return True


class _Syslog(SysLogHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        _Stderr().handle(record)


def configure_logging(name: str, syslog: str | None, verbose: bool) -> None:
    target: logging.Handler = _Stderr()
    target.setFormatter(OneLine("%(asctime)s.%(msecs)03dZ %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S"))
    if syslog:
        host, _, port = syslog.partition(":")
        try:
            target = _Syslog(syslog if syslog.startswith("/") else (host, int(port or 514)), SysLogHandler.LOG_DAEMON)
        except (OSError, OverflowError) as error:
            raise StationError(f"cannot log to syslog at {syslog}: {reason(error)}") from None
        target.setFormatter(OneLine(f"stationioc-{name}[%(process)d]: %(message)s"))
    logging.basicConfig(level=logging.WARNING, handlers=[Limited(target)], force=True)
    logging.getLogger("stationioc").setLevel(logging.DEBUG if verbose else logging.INFO)
