"""Many monitored records at 10 Hz: stationioc beside the C IOC, with one libca client in C."""

import psutil

from . import Parameters, Result
from .peers import Peer, built, c_ioc, ours, reports, started, with_journal


def measure(settings: Parameters) -> Result:
    count = settings.records
    peers: dict[str, Peer] = {"stationioc": ours, "C IOC": c_ioc, "with a journal": with_journal}
    with built("caload.c") as client:
        figures = {name: load(peer, client, count, settings.seconds) for name, peer in peers.items()}
    return Result(f"{count:,} monitored records at 10 Hz ({10 * count:,} updates a second offered)", figures)


def load(peer: Peer, client: str, count: int, seconds: float) -> dict[str, float]:
    with started(peer, count) as served:
        (report,) = reports(served, client, "monitor", count, seconds)
        memory = psutil.Process(served.pid).memory_info().rss
    return {
        "records connected": report["connected"],
        "updates delivered a second": report["updates_per_s"],
        "server CPU an update, us": report["cpu_share"] / max(report["updates_per_s"], 1) * 1e6,
        "put round trip p50, ms": report["put_p50_ms"],
        "put round trip p99, ms": report["put_p99_ms"],
        "time to connect all, s": report["connect_s"],
        "time to ready, s": served.seconds,
        "memory, MB": memory / 1e6,
    }
