"""The servers that benchmarks compare. Each has B:0 and on, counting up at 10 Hz, and the setpoint B:set."""

import json
import logging
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from stationioc.errors import StationError

from ..processes import STATIONIOC, serving
from .testbed import Testbed, shipped

LOAD = shipped("load.yaml")

_CALC = (
    'record(calc, "B:{}") {{ field(SCAN, ".1 second") field(CALC, "VAL+1") field(HIGH, "1e9") field(HSV, "MINOR") }}\n'
)

Peer = Callable[[Path, int], tuple[Sequence[str], str]]  # from a folder and a count: a command, and its word for ready


def ours(folder: Path, count: int, more: str = "", text: str | None = None) -> tuple[Sequence[str], str]:
    text = text or (LOAD.read_text() if count else "{ioc: load, prefix: 'B:', records: {set: {type: ao}}}")
    (folder / "load.yaml").write_text(text + more)
    return (*STATIONIOC, "run", str(folder / "load.yaml"), "-m", f"LAST={count - 1}"), "ready"


def with_journal(folder: Path, count: int) -> tuple[Sequence[str], str]:
    return ours(folder, count, "state: .\njournal: {}\n")


def c_ioc(folder: Path, count: int, text: str | None = None) -> tuple[Sequence[str], str]:
    (folder / "load.db").write_text((text or "".join(map(_CALC.format, range(count)))) + 'record(ao, "B:set") {}\n')
    return (sys.executable, "-m", "pvxslibs.ioc", "-d", str(folder / "load.db")), "initialization complete"


def python_peer(package: str) -> Peer:
    def command(folder: Path, count: int) -> tuple[Sequence[str], str]:
        if not find_spec(package):
            raise StationError(f"this benchmark needs its peer: pip install {package}")
        return (sys.executable, "-P", "-m", f"{__package__}.python_peers", package, str(count)), "serving"

    return command


class Served(NamedTuple):
    pid: int
    environment: dict[str, str]  # for its clients
    seconds: float  # until it was ready


@contextmanager
def started(peer: Peer, count: int) -> Iterator[Served]:
    with Testbed() as bed:
        (ports,), (command, ready) = bed.ports, peer(bed.folder, count)
        own = ports.settings() | {"EPICS_CA_SERVER_PORT": str(ports.ca)}  # caproto reads only the client's variable
        start = time.monotonic()
        with serving(command, bed.environment | own, ready, quiet=True) as server:
            yield Served(server.pid, bed.environment, time.monotonic() - start)


@contextmanager
def built(source: str) -> Iterator[str]:
    """One of the clients here, compiled against the libraries that p4p brings."""
    compiler = "c++" if source.endswith(".cpp") else "cc"
    if not shutil.which(compiler):
        raise StationError(f"this benchmark needs a compiler, {compiler}, to build its client")
    base, pvxs = (Path(str(files(name))) for name in ("epicscorelibs", "pvxslibs"))
    flags = [f"-I{base / 'include' / part}" for part in ("", "os/Linux", "compiler/gcc")] + [f"-I{pvxs / 'include'}"]
    logging.disable(logging.WARNING)  # the import has setuptools_dso talk of its patches
    macros = import_module("epicscorelibs.config").get_config_var("CPPFLAGS")  # among them, the C++ ABI
    logging.disable(logging.NOTSET)
    flags += [f"-D{name}={value or 1}" for name, value in macros]
    for folder, name in ((pvxs, "pvxs") if compiler == "c++" else (base, "ca"), (base, "Com")):
        flags += [*map(str, (folder / "lib").glob(f"lib{name}.so.*")), f"-Wl,-rpath,{folder / 'lib'}"]
    with TemporaryDirectory() as name:
        command = [compiler, "-O2", str(files(__package__ or "") / source), "-o", f"{name}/client", "-pthread", *flags]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
        if done.returncode:
            raise StationError(f"{compiler} could not build the benchmark's client:\n{done.stderr}")
        yield f"{name}/client"


def reports(served: Served, client: str, *arguments: object, copies: int = 1) -> list[dict[str, float]]:
    """What the client prints, as JSON."""
    command = [client, *map(str, arguments), str(served.pid)]
    running = [
        subprocess.Popen(command, env=served.environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        for _ in range(copies)
    ]
    try:
        outputs = [process.communicate(timeout=4000)[0] for process in running]
    finally:
        for process in running:
            process.kill()
    if any(process.returncode for process in running):
        raise StationError(f"the benchmark's client failed: {outputs[0]}")
    return list(map(json.loads, outputs))
