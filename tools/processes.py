"""Child processes that serve on private loopback ports, for the demo and the benchmarks."""

import os
import queue
import random
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import IO, NamedTuple, Self

from stationioc.errors import StationError

STATIONIOC = (sys.executable, "-m", "stationioc.tools")
LONGEST_START = 120.0
LONGEST_STOP = 30.0


def free_port() -> int:
    """One that is free for TCP and UDP, from below the range that the system hands out unasked."""
    for port in random.SystemRandom().sample(range(10_000, 32_000), 1000):
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp, suppress(OSError):
            tcp.bind(("127.0.0.1", port))
            udp.bind(("127.0.0.1", port))
            return port
    raise StationError("found no free port on 127.0.0.1")


class Ports(NamedTuple):
    ca: int
    pva: int
    pva_search: int

    @classmethod
    def free(cls) -> Self:
        return cls(free_port(), free_port(), free_port())

    def settings(self) -> dict[str, str]:
        names = ("EPICS_CAS_SERVER_PORT", "EPICS_PVAS_SERVER_PORT", "EPICS_PVAS_BROADCAST_PORT")
        return {name: str(port) for name, port in zip(names, self, strict=True)}


def client_settings(servers: Sequence[Ports]) -> dict[str, str]:
    return {
        "EPICS_CA_ADDR_LIST": " ".join(f"127.0.0.1:{ports.ca}" for ports in servers),
        "EPICS_CA_AUTO_ADDR_LIST": "NO",
        "EPICS_PVA_ADDR_LIST": " ".join(f"127.0.0.1:{ports.pva_search}" for ports in servers),
        "EPICS_PVA_AUTO_ADDR_LIST": "NO",
    }


def loopback_environment(servers: Sequence[Ports], repeater_port: int) -> dict[str, str]:
    """This process's environment, with EPICS kept to loopback and clients pointed at these servers."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("EPICS_")}
    for server in ("EPICS_CAS_", "EPICS_PVAS_"):
        environment[server + "INTF_ADDR_LIST"] = environment[server + "BEACON_ADDR_LIST"] = "127.0.0.1"
        environment[server + "AUTO_BEACON_ADDR_LIST"] = "NO"
    private = {"EPICS_CA_REPEATER_PORT": str(repeater_port), "EPICS_PVA_BROADCAST_PORT": str(free_port())}
    return environment | private | client_settings(servers)


@contextmanager
def serving(
    command: Sequence[str], environment: Mapping[str, str], ready: str = "ready", quiet: bool = False
) -> Iterator["subprocess.Popen[str]"]:
    """Run a server from when it prints `ready` until the block ends. With `quiet`, read its stderr too."""
    with subprocess.Popen(
        command,
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT if quiet else None,
        text=True,
        errors="replace",
    ) as process:
        outcome: queue.Queue[str | None] = queue.Queue()
        threading.Thread(target=_watch, args=(process.stdout, ready, outcome), daemon=True).start()
        try:
            try:
                last_words = outcome.get(timeout=LONGEST_START)
            except queue.Empty:
                last_words = f"not ready after {LONGEST_START:g} s"
            if last_words is not None:
                raise StationError(f"{' '.join(command[2:])} did not start{last_words and ': '}{last_words}")
            yield process
        finally:
            process.terminate()
            try:
                process.wait(LONGEST_STOP)
            except subprocess.TimeoutExpired:
                process.kill()


def _watch(output: IO[str], ready: str, outcome: "queue.Queue[str | None]") -> None:
    line = ""
    with suppress(ValueError):  # closed as the block ends
        for line in output:
            if ready in line and outcome.empty():
                outcome.put(None)
    outcome.put(line.strip())
