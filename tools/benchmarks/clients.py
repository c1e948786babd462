"""Many clients on the same records."""

import statistics

from . import Parameters, Result
from .peers import Peer, built, c_ioc, ours, reports, started

CLIENTS, RECORDS = 100, 1000


def measure(settings: Parameters) -> Result:
    peers: dict[str, Peer] = {"stationioc": ours, "C IOC": c_ioc}
    with built("caload.c") as client:
        figures = {name: crowd(peer, client, CLIENTS, settings.seconds) for name, peer in peers.items()}
    return Result(f"{CLIENTS} clients, each monitoring the same {RECORDS:,} records at 10 Hz", figures)


def crowd(peer: Peer, client: str, clients: int, seconds: float) -> dict[str, float]:
    with started(peer, RECORDS) as served:
        found = reports(served, client, "watch", RECORDS, seconds, copies=clients)
    return {
        "updates delivered a second": sum(report["updates_per_s"] for report in found),
        "server CPU, % of a core": 100 * statistics.median(report["cpu_share"] for report in found),
    }
