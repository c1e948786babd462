"""The largest load that each server delivers in full, so that others need not compare with one in overload."""

from bisect import bisect_left
from functools import partial

from . import Parameters, Result
from .peers import Peer, built, c_ioc, ours, reports, started

STEPS = (0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2)  # of --records


def measure(settings: Parameters) -> Result:
    peers: dict[str, Peer] = {"stationioc": ours, "C IOC": c_ioc}
    counts = sorted({max(round(step * settings.records), 1) for step in STEPS})
    figures: dict[str, dict[str, float]] = {name: {} for name in peers}
    for protocol, source, mode, most in (("CA", "caload.c", ["monitor"], 2), ("PVA", "pvaload.cpp", [], 0.2)):
        tried = [count for count in counts if count <= most * settings.records]
        with built(source) as client:
            for name, peer in peers.items():
                at = bisect_left(tried, True, key=partial(_falls_behind, peer, [client, *mode], settings.seconds))
                figures[name][f"{protocol}: updates a second"] = 10 * tried[at - 1] if at else 0
    return Result(
        f"The largest load delivered in full, of those tried up to {20 * settings.records:,} a second", figures
    )


def _falls_behind(peer: Peer, client: list[str], seconds: float, count: int) -> bool:
    """The window does not line up with the scans, so one of those may be missed."""
    with started(peer, count) as served:
        (report,) = reports(served, client[0], *client[1:], count, seconds)
    return report["updates_per_s"] * seconds < 0.99 * count * (10 * seconds - 1)
