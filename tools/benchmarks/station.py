"""The Aragats station with its four boards counting at 100 ms, journal on, against their simulators."""

import time

from stationioc.serve.loopback import free_port

from . import Parameters, Result
from .testbed import Testbed, cpu_seconds, shipped

BOARDS = ("nm", "snt", "ammm", "maket")
SETTLING = 3.0


def measure(settings: Parameters) -> Result:
    file = (shipped("aragats.yaml"), "-m", f"PORT={free_port()},INTERVAL=100ms,PERIOD=5s")
    with Testbed() as bed, bed.client() as client:
        bed.enter_context(bed.serving("sim", *file))
        process = bed.run(*file, "--state", bed.folder)

        def counts() -> list[float]:
            totals = [
                sum(client.get(f"ARAGATS:{b}:board:{key}").value for b in BOARDS) for key in ("sequence", "missed")
            ]
            return [*totals, cpu_seconds(process), time.monotonic()]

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
