"""Many PVAccess monitors at 10 Hz, with one pvxs client in C++."""

from stationioc.errors import StationError

from . import Parameters, Result
from .peers import Peer, built, c_ioc, ours, python_peer, reports, started


def measure(settings: Parameters) -> Result:
    peers: dict[str, Peer] = {
        "stationioc": ours,
        "pythonSoftIOC": python_peer("softioc"),
        "plain p4p": python_peer("p4p"),
        "C IOC": c_ioc,
    }
    count, figures = max(settings.records // 20, 1), {}
    with built("pvaload.cpp") as client:
        for name, peer in peers.items():
            with started(peer, count) as served:
                (report,) = reports(served, client, count, settings.seconds)
            if not report["updates_per_s"]:
                raise StationError(f"{name} has delivered no update; try fewer --records")
            figures[name] = {
                "updates delivered a second": report["updates_per_s"],
                "server CPU an update, us": report["cpu_share"] / report["updates_per_s"] * 1e6,
            }
    return Result(f"{count:,} PVAccess monitors at 10 Hz ({10 * count:,} updates a second offered)", figures)
