"""Many monitored records at 10 Hz: stationioc beside the C IOC, with one libca client in C."""

import json
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from stationioc.errors import StationError
from stationioc.serve.loopback import Ports, loopback_environment
from stationioc.serve.repeater import Repeater

from ..processes import STATIONIOC, serving
from . import Result, Settings

_CALC = (
    'record(calc, "B:{}") {{ field(SCAN, ".1 second") field(CALC, "VAL+1") field(HIGH, "1e9") field(HSV, "MINOR") }}\n'
)


def measure(settings: Settings) -> Result:
    count = settings.records
    with TemporaryDirectory() as folder:
        client, database = _build_client(Path(folder)), Path(folder) / "load.db"
        database.write_text("".join(map(_CALC.format, range(count))) + 'record(ao, "B:set") {}\n')
        ours = (*STATIONIOC, "run", str(files("stationioc.iocs") / "load.yaml"), "-m", f"LAST={count - 1}")
        theirs = (sys.executable, "-m", "pvxslibs.ioc", "-d", str(database))
        figures = {
            "stationioc": _load(ours, "ready", client, settings),
            "C IOC": _load(theirs, "initialization complete", client, settings),
        }
    return Result(f"{count:,} monitored records at 10 Hz ({10 * count:,} updates a second offered)", figures)


def _build_client(folder: Path) -> Path:
    if not shutil.which("cc"):
        raise StationError("this benchmark needs a C compiler, cc, to build its client")
    base = Path(str(files("epicscorelibs")))
    source = str(files("stationioc.tools.benchmarks") / "caload.c")
    includes = [f"-I{base / 'include' / part}" for part in ("", "os/Linux", "compiler/gcc")]
    libraries = [str(path) for name in ("ca", "Com") for path in (base / "lib").glob(f"lib{name}.so.*")]
    command = ["cc", "-O2", source, "-o", str(folder / "caload"), *includes, *libraries, f"-Wl,-rpath,{base / 'lib'}"]
    built = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    if built.returncode:
        raise StationError(f"cc could not build the benchmark's client:\n{built.stderr}")
    return folder / "caload"


def _load(command: Sequence[str], ready: str, client: Path, settings: Settings) -> dict[str, float]:
    ports, repeater = Ports.free(), Repeater("127.0.0.1", 0)
    environment = loopback_environment([ports], repeater.port)
    start = time.monotonic()
    try:
        with serving(command, environment | ports.settings(), ready, quiet=True) as server:
            started = time.monotonic() - start
            arguments = [str(client), "B:", str(settings.records), str(settings.seconds), str(server.pid)]
            done = subprocess.run(
                arguments, env=environment, capture_output=True, text=True, timeout=settings.seconds + 150, check=False
            )
            memory = psutil.Process(server.pid).memory_info().rss
    finally:
        repeater.stop()
    if done.returncode:
        raise StationError(f"the benchmark's client failed: {done.stdout}{done.stderr}")
    report = json.loads(done.stdout)
    return {
        "records connected": report["connected"],
        "updates delivered a second": report["updates_per_s"],
        "server CPU an update, us": report["cpu_us_per_update"],
        "put round trip p50, ms": report["put_p50_ms"],
        "put round trip p99, ms": report["put_p99_ms"],
        "time to connect all, s": report["connect_s"],
        "time to ready, s": started,
        "memory, MB": memory / 1e6,
    }
