"""One process of a site: started, listened to, and started again when it dies or hangs."""

import asyncio
import logging
import os
import re
import signal
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from stationioc.errors import StationError, reason
from stationioc.polling.backoff import Backoff
from stationioc.station.notifier import IN_SITE, SOCKET

# In ticks, as is the heartbeat's time-out: a site that was itself held up must not blame its processes.
LONGEST_START = 180
LONGEST_STOP = 60.0
LONGEST_HANG = 3.0  # for one whose heartbeat has stopped to log its threads' stacks
FIRST_DELAY, LONGEST_DELAY = 0.5, 60.0
STEADY = 60.0  # after running for so long, its next failure counts as a first one

_LOGGED = re.compile(r"[-0-9]{10}T[0-9:.]+Z ([A-Z]+) (.*)")


class Invocation(NamedTuple):
    command: Sequence[str]
    own: Mapping[str, str]  # variables whose change needs a restart
    shared: Mapping[str, str]


class Child:
    def __init__(self, name: str, launch: Invocation, on_change: Callable[[], None]) -> None:
        self.name = name
        self.launch = launch
        self.state = "Starting"
        self.restarts = 0
        self.timeout = 30.0
        self.cause = ""  # of its last failure
        self._on_change = on_change
        self._log = logging.getLogger(f"{__package__}.{name}")
        self._quiet = 0
        self._last_words = ""
        self._hung, self._asked, self._settled = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._stopping = False
        self._task = asyncio.create_task(self._keep_running())

    async def settled(self) -> None:
        """Returns once it is ready, or has failed."""
        await self._settled.wait()

    async def restart(self) -> None:
        self._settled.clear()
        self._asked.set()
        await self._settled.wait()
        if self.state != "Running":
            raise StationError(f"{self.name} did not start: {self.cause}")

    async def stop(self) -> None:
        self._stopping = True
        self._asked.set()
        await asyncio.shield(self._task)

    def tick(self) -> None:
        self._quiet += 1
        if self._quiet > (self.timeout if self.state == "Running" else LONGEST_START):
            self._hung.set()

    def _enter(self, state: str) -> None:
        self.state = state
        if state != "Starting" and not self._asked.is_set():
            self._settled.set()
        self._on_change()

    async def _keep_running(self) -> None:
        backoff = Backoff(FIRST_DELAY, LONGEST_DELAY)
        while not self._stopping:
            self._asked.clear()
            self._enter("Starting")
            started = time.monotonic()
            try:
                cause = await self._run()
            except OSError as error:
                cause = reason(error)
            if self._asked.is_set():
                continue
            if time.monotonic() - started > STEADY:
                backoff.reset()
            delay = backoff.failed()
            self.cause, self.restarts = cause, self.restarts + 1
            self._log.error("%s %s; starting it again in %g s", self.name, cause, delay)
            self._enter("Restarting")
            with suppress(TimeoutError):
                async with asyncio.timeout(delay):
                    await self._asked.wait()
        self._settled.set()

    async def _run(self) -> str:
        """Returns how it ended."""
        loop, address = asyncio.get_running_loop(), f"stationioc-{os.urandom(12).hex()}"
        self._quiet, self._last_words = 0, ""
        self._hung.clear()
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as channel:
            channel.bind("\0" + address)
            process = await asyncio.create_subprocess_exec(
                *self.launch.command,
                env={**self.launch.shared, **self.launch.own, SOCKET: f"@{address}", IN_SITE: "1"},
                stdin=asyncio.subprocess.DEVNULL,
                stdout=asyncio.subprocess.DEVNULL,
                stderr=asyncio.subprocess.PIPE,
                start_new_session=True,  # Ctrl-C is the site's to pass on, in order
            )
            loop.add_reader(channel, self._heard, channel)
            relay = asyncio.create_task(self._relay(process))
            waits = [asyncio.create_task(wait) for wait in (_ended(process), self._hung.wait(), self._asked.wait())]
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
            hung, was_running = self._hung.is_set(), self.state == "Running"
            loop.remove_reader(channel)
            asking = (signal.SIGABRT, LONGEST_HANG) if hung else (signal.SIGTERM, LONGEST_STOP)
            for number, patience in (asking, (signal.SIGKILL, 10)):
                with suppress(ProcessLookupError):
                    process.send_signal(number)
                await asyncio.wait(waits[:1], timeout=patience)
            await asyncio.wait([relay], timeout=1)
            for task in (relay, *waits):
                task.cancel()
        if hung:
            return "had no heartbeat" if was_running else "did not become ready"
        code = process.returncode or 0
        ending = f"was ended by {signal.strsignal(-code)} ({-code})" if code < 0 else f"exited with code {code}"
        return f"{ending}: {self._last_words}" if code > 0 and self._last_words else ending

    def _heard(self, channel: socket.socket) -> None:
        with suppress(OSError):
            message, self._quiet = channel.recv(100), 0
            if message == b"READY=1":
                self._enter("Running")

    async def _relay(self, process: asyncio.subprocess.Process) -> None:
        assert process.stderr
        while not process.stderr.at_eof():
            with suppress(ValueError):  # a line past the reader's limit
                if line := (await process.stderr.readline()).decode(errors="replace").rstrip():
                    level, text = match.groups() if (match := _LOGGED.fullmatch(line)) else ("WARNING", line)
                    self._last_words = text[:500]
                    self._log.log(logging.getLevelNamesMapping().get(level, logging.INFO), "%s: %s", self.name, text)


async def _ended(process: asyncio.subprocess.Process) -> bool:
    """Not `wait`, which also waits for any of its own children that hold its stderr."""
    while process.returncode is None:
        await asyncio.sleep(0.05)
    return True
