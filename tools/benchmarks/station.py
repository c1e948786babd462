"""The Aragats station with its four boards counting at 100 ms, journal on, against their simulators."""

import time
from importlib.resources import files
from tempfile import TemporaryDirectory

import psutil
from p4p.client.thread import Context

from stationioc.serve.loopback import PrivatePorts, free_port, loopback_environment

from ..processes import STATIONIOC, serving
from . import Parameters, Result

BOARDS = ("nm", "snt", "ammm", "maket")
SETTLING = 3.0


def measure(settings: Parameters) -> Result:
    ports = PrivatePorts.free()
    environment = loopback_environment([ports], free_port())
    file = (str(files("stationioc.iocs") / "aragats.yaml"), "-m", f"PORT={free_port()},INTERVAL=100ms,PERIOD=5s")
    keys = {name: value for name, value in environment.items() if name.startswith("EPICS_PVA_")}
    with (
        TemporaryDirectory() as state,
        serving((*STATIONIOC, "sim", *file), environment),
        serving((*STATIONIOC, "run", *file, "--state", state), environment | ports.settings()) as server,
        Context("pva", conf=keys, useenv=False, nt=False) as client,
    ):
        process = psutil.Process(server.pid)

        def counts() -> list[float]:
            totals = [
                sum(client.get(f"ARAGATS:{b}:board:{key}").value for b in BOARDS) for key in ("sequence", "missed")
            ]
            return [*totals, sum(process.cpu_times()[:2]), time.monotonic()]

        time.sleep(SETTLING)
        before = counts()
        time.sleep(settings.seconds)
        intervals, missed, cpu, seconds = (after - first for after, first in zip(counts(), before, strict=True))
        memory = process.memory_info().rss
    figures = {
        "intervals counted": intervals,
        "intervals missed": missed,
        "IOC CPU, % of a core": 100 * cpu / seconds,
        "memory, MB": memory / 1e6,
    }
    return Result(f"{len(BOARDS)} detectors at 100 ms, for {settings.seconds:g} s", {"stationioc": figures})
