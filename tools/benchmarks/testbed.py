"""What most benchmarks set up: a scratch folder, private ports, processes of stationioc, and a client."""

import subprocess
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
from p4p import Value
from p4p.client.thread import Context

from stationioc.serve.ca.repeater import Repeater
from stationioc.serve.loopback import PrivatePorts, loopback_environment

from ..processes import STATIONIOC, serving


class Testbed(ExitStack):
    """Its clients find all of its servers. It has a repeater, or libca would start one that outlives us."""

    def __init__(self, servers: int = 1, **variables: object) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(TemporaryDirectory()))
        self.callback((repeater := Repeater("127.0.0.1", 0)).stop)
        self.ports = [PrivatePorts.free() for _ in range(servers)]
        self.environment = loopback_environment(self.ports, repeater.port) | {k: str(v) for k, v in variables.items()}

    def write(self, name: str, text: str) -> Path:
        (path := self.folder / name).write_text(text)
        return path

    def serving(
        self, *words: object, settings: Mapping[str, str] | None = None, quiet: bool = False
    ) -> AbstractContextManager["subprocess.Popen[str]"]:
        return serving((*STATIONIOC, *map(str, words)), {**self.environment, **(settings or {})}, quiet=quiet)

    def run(self, *words: object, server: int = 0, quiet: bool = False) -> psutil.Process:
        """`stationioc run` on that server's ports, until the end."""
        running = self.serving("run", *words, settings=self.ports[server].settings(), quiet=quiet)
        return psutil.Process(self.enter_context(running).pid)

    def client(self) -> Context:
        keys = {name: value for name, value in self.environment.items() if name.startswith("EPICS_PVA_")}
        return Context("pva", conf=keys, useenv=False, nt=False)


def shipped(name: str) -> Path:
    return Path(str(files("stationioc.iocs") / name))


def cpu_seconds(process: psutil.Process) -> float:
    return float(sum(process.cpu_times()[:2]))


def stamp_of(update: Value) -> float:
    return float(update["timeStamp.secondsPastEpoch"] + update["timeStamp.nanoseconds"] / 1e9)


def wait_for(condition: Callable[[], bool], timeout: float, pause: float) -> bool:
    """Returns whether it came true in time."""
    deadline = time.monotonic() + timeout
    while not (holds := condition()) and time.monotonic() < deadline:
        time.sleep(pause)
    return holds
