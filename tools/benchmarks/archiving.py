"""Archiving a C IOC by Channel Access monitors, beside a Python client that does nothing with them."""

import subprocess
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec

from stationioc.errors import StationError

from . import Parameters, Result
from .peers import c_ioc, started
from .testbed import Testbed, stamp_of

LOADS = (1500, 2500, 4000, 6000)  # records at 10 Hz: a client takes most just short of overload
SETTLING = 3.0

_AIOCA = """
import asyncio, os, sys, threading, time, aioca
got = 0
def take(value, index):
    global got
    got += 1
def watch(settling, seconds):  # in a thread, as an overloaded event loop never comes round to a timer
    time.sleep(settling)
    first, start = got, time.monotonic()
    time.sleep(seconds)
    print((got - first) / (time.monotonic() - start), flush=True)
    os._exit(0)
async def main(count, *times):
    subscriptions = aioca.camonitor([f"B:{n}" for n in range(count)], take, format=aioca.FORMAT_TIME, all_updates=True)
    threading.Thread(target=watch, args=times).start()
    await asyncio.Event().wait()
asyncio.run(main(int(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])))
"""


def aioca_rate(environment: dict[str, str], count: int, seconds: float) -> float:
    """Updates a second that reach a callback which only counts, from B:0 and on."""
    if not find_spec("aioca"):
        raise StationError("this benchmark needs its peer: pip install aioca")
    command = [sys.executable, "-c", _AIOCA, str(count), str(SETTLING), str(seconds)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=seconds + 300, check=False)
    if done.returncode:
        raise StationError(f"aioca failed: {done.stderr}")
    return float(done.stdout)


def best_rate(rate: Callable[[dict[str, str], int, float], float], seconds: float) -> float:
    rates = []
    for count in LOADS:
        with started(c_ioc, count) as served:
            # More than is offered would be a backlog that it was catching up on.
            rates.append(min(rate(served.environment, count, seconds / 2), 10 * count))
    return max(rates)


def measure(settings: Parameters) -> Result:
    rates = {"stationioc": _archiver_rate, "aioca": aioca_rate}
    figures = {name: {"samples a second": best_rate(rate, settings.seconds)} for name, rate in rates.items()}
    return Result("The most that is taken from a C IOC's monitors: stored on disk, or only counted", figures)


def _archiver_rate(environment: dict[str, str], count: int, seconds: float) -> float:
    with Testbed() as bed, bed.client() as client:
        file = bed.write(
            "archiver.yaml", f"{{archiver: a, store: store, groups: {{g: {{pvs: 'B:{{0..{count - 1}}}'}}}}}}"
        )
        with bed.serving("run", file, settings=environment | bed.ports[0].settings(), quiet=True):
            readings = []
            for pause in (SETTLING, seconds):
                time.sleep(pause)
                stored = client.get("ioc:stored", timeout=60)
                readings.append((stored["value"], stamp_of(stored)))
    (first, start), (last, end) = readings
    return float((last - first) / max(end - start, 1e-3))
