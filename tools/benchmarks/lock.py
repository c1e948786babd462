"""Puts on a link that polls saturate: the priority lock beside a first-come one."""

import json
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np

from stationioc import Driver, Record
from stationioc.harness import RunningIoc
from stationioc.layout.values import PvValue
from stationioc.polling.lock import Priority, PriorityLock

from . import Parameters, Result

TRANSACTION = 0.005
POLLERS = {"fast": "10ms", "slow": "20ms", "third": "20ms", "fourth": "20ms"}
PUTTERS = 4


def measure(settings: Parameters) -> Result:
    figures = {"priority": _load(settings, first_come=False), "first come": _load(settings, first_come=True)}
    title = f"Puts on a link that {len(POLLERS)} pollers saturate, with transactions of {TRANSACTION * 1000:g} ms"
    return Result(title, figures)


def _load(settings: Parameters, first_come: bool) -> dict[str, float]:
    done: Counter[str] = Counter()
    waited: list[int] = []

    class Slow(Driver):
        def read(self, record: Record) -> float:
            time.sleep(TRANSACTION)
            done[record.scan] += 1
            return 0.0

        def write(self, record: Record, value: PvValue) -> None:
            time.sleep(TRANSACTION)
            done["put"] += 1

    class Watched(PriorityLock):
        def acquire(self, priority: Priority, timeout: float, *, holding: bool = False) -> bool:
            before = done.total()
            acquired = super().acquire(Priority.PUT if first_come else priority, timeout, holding=holding)
            if priority == Priority.PUT:
                waited.append(done.total() - before)
            return acquired

    records = {f"{poller}{{1..20}}": {"type": "ai", "scan": poller} for poller in POLLERS} | {"set": {"type": "ao"}}
    file = {"ioc": "lock", "pollers": POLLERS, "devices": {"d": {"driver": "slow", "records": records}}}
    with TemporaryDirectory() as folder, patch("stationioc.polling.link.PriorityLock", Watched):
        (Path(folder) / "lock.yaml").write_text(json.dumps(file))
        with RunningIoc(Path(folder) / "lock.yaml", drivers={"slow": Slow}) as ioc:
            ioc.wait("d:slow20")
            trips = _put_for(ioc, settings.seconds, pause=4 * TRANSACTION)
            most = max(waited)
            before = done.copy()
            with ThreadPoolExecutor(PUTTERS) as pool:
                list(pool.map(lambda _: _put_for(ioc, settings.seconds, pause=0), range(PUTTERS)))
            streamed = done - before
    return {
        "most transactions a put waited for": most,
        "put round trip p50, ms": float(np.percentile(trips, 50)) * 1000,
        "put round trip p99, ms": float(np.percentile(trips, 99)) * 1000,
        **{f"in a stream of puts: {kind} a second": streamed[kind] / settings.seconds for kind in ("put", *POLLERS)},
    }


def _put_for(ioc: RunningIoc, seconds: float, pause: float) -> list[float]:
    trips = []
    end = time.monotonic() + seconds
    while (start := time.monotonic()) < end:
        ioc.put("d:set", 1.0)
        trips.append(time.monotonic() - start)
        time.sleep(random.uniform(pause, 2 * pause))
    return trips
