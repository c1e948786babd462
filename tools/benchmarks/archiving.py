"""Archiving a C IOC's monitors on one core, beside Python clients that do nothing with them."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import psutil
from p4p.client.thread import Context

from stationioc.errors import StationError

from . import Parameters, Result
from .peers import c_ioc, started
from .testbed import Testbed, cpu_seconds, stamp_of, wait_for

# Records at 10 Hz: a client takes most just short of overload.
LOADS = (1500, 2500, 4000, 6000)
HEAVY_LOADS = (6000, 10_000, 20_000, 25_000, 30_000)
STARTING = 30_000
SETTLING = 3.0
LONGEST_START = 60.0


class Taken(NamedTuple):
    rate: float  # samples a second
    cpu: float  # µs a sample


Taker = Callable[[dict[str, str], int, float], Taken]  # from the clients' environment, a count of PVs, and seconds


def measure(settings: Parameters) -> Result:
    figures: dict[str, dict[str, float]] = {"stationioc": {}, "aioca or p4p": {}}
    ours, theirs = figures.values()
    for column, protocol, taker, loads in (
        (ours, "CA", partial(archiver_rate, "ca"), HEAVY_LOADS),
        (theirs, "CA", partial(peer_rate, "aioca"), LOADS),
        (ours, "PVA", partial(archiver_rate, "pva"), LOADS),
        (theirs, "PVA", partial(peer_rate, "p4p"), LOADS),
    ):
        best = best_rate(taker, settings.seconds, loads)
        column |= {f"{protocol}: samples a second": best.rate, f"{protocol}: CPU a sample, µs": best.cpu}
    for column, more in zip((ours, theirs), starts(min(STARTING, settings.records)), strict=True):
        column |= more
    return Result("The most that one core takes from a C IOC's monitors: stored on disk, or only counted", figures)


def best_rate(taker: Taker, seconds: float, loads: Sequence[int] = LOADS) -> Taken:
    """The load rises until the client takes under four fifths of it."""
    results = []
    for count in loads:
        with _offering(count) as environment:
            taken = taker(environment, count, seconds / 2)
        # More than is offered would be a backlog that it was catching up on.
        results.append(taken._replace(rate=min(taken.rate, 10 * count)))
        if taken.rate < 8 * count:
            break
    return max(results)


def starts(count: int) -> tuple[dict[str, float], dict[str, float]]:
    """From the start of the process until each of so many busy PVs has given a sample, by Channel Access."""
    connected, cpu = "Start: until all are connected, s", "Start: CPU until then, s"
    with _offering(count) as environment:
        start = time.time()
        with _archiver("ca", environment, count) as (process, client):
            ready = time.time() - start
            if not wait_for(lambda: client.get("ioc:connected", timeout=60)["value"] == count, LONGEST_START, 0.1):
                raise StationError(f"the archiver had not connected {count} PVs after {LONGEST_START:g} s")
            ours = {connected: time.time() - start, cpu: cpu_seconds(process), "Start: until ready, s": ready}
        start = time.time()
        report = _peer("aioca", environment, count, 0)
    return ours, {connected: report["connected"] - start, cpu: report["starting"]} if report else {}


def peer_rate(peer: str, environment: dict[str, str], count: int, seconds: float) -> Taken:
    """Of the updates that reach a callback which only counts."""
    if not (report := _peer(peer, environment, count, seconds)):
        return Taken(0, 0)
    return Taken(report["events"] / report["seconds"], 1e6 * report["cpu"] / max(report["events"], 1))


def archiver_rate(protocol: str, environment: dict[str, str], count: int, seconds: float) -> Taken:
    with _archiver(protocol, environment, count) as (process, client):
        wait_for(lambda: client.get("ioc:connected", timeout=60)["value"] == count, LONGEST_START, 0.1)
        readings = []
        for pause in (SETTLING, seconds):
            time.sleep(pause)
            stored = client.get("ioc:stored", timeout=60)
            readings.append((stored["value"], stamp_of(stored), cpu_seconds(process), time.monotonic()))
    samples, between, cpu, elapsed = (last - first for first, last in zip(*readings, strict=True))
    rate = samples / max(between, 1e-3)
    return Taken(rate, 1e6 * cpu / elapsed / max(rate, 1))


def _peer(peer: str, environment: dict[str, str], count: int, seconds: float) -> dict[str, float]:
    """Empty if it has not connected in time."""
    if not find_spec(peer):
        raise StationError(f"this benchmark needs its peer: pip install {peer}")
    command = [sys.executable, "-P", "-m", f"{__package__}.monitor_peers", peer, *map(str, (count, SETTLING, seconds))]
    # As in the archiver: on one core, a library's thread at real-time priority would starve the rest of the peer.
    environment = environment | {"EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING": "NO"}
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=seconds + LONGEST_START, check=False
        )
    except subprocess.TimeoutExpired:
        return {}
    if done.returncode:
        raise StationError(f"{peer} failed: {done.stderr}")
    return dict(json.loads(done.stdout))


@contextmanager
def _archiver(protocol: str, environment: dict[str, str], count: int) -> Iterator[tuple[psutil.Process, Context]]:
    with Testbed() as bed, bed.client() as client:
        pvs = f"{protocol}://B:{{0..{count - 1}}}"
        file = bed.write("archiver.yaml", f"{{archiver: a, store: store, groups: {{g: {{pvs: '{pvs}'}}}}}}")
        with bed.serving("run", file, settings=environment | bed.ports[0].settings(), quiet=True) as process:
            yield psutil.Process(process.pid), client


@contextmanager
def _offering(count: int) -> Iterator[dict[str, str]]:
    """A C IOC on one core; what is started within the block has another. Only Linux can arrange that."""
    with ExitStack() as stack:
        with _on_core(0):
            served = stack.enter_context(started(c_ioc, count))
        with _on_core(-1):
            yield served.environment


@contextmanager
def _on_core(index: int) -> Iterator[None]:
    with ExitStack() as stack:
        if hasattr(os, "sched_setaffinity"):
            stack.callback(os.sched_setaffinity, 0, cores := os.sched_getaffinity(0))
            os.sched_setaffinity(0, {sorted(cores)[index]})
        yield
