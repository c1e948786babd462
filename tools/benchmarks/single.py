"""One record at a time, on a server that is otherwise idle."""

from . import Parameters, Result
from .peers import Peer, built, c_ioc, ours, python_peer, reports, started


def measure(settings: Parameters) -> Result:
    peers: dict[str, Peer] = {
        "stationioc": ours,
        "C IOC": c_ioc,
        "caproto": python_peer("caproto"),
        "pythonSoftIOC": python_peer("softioc"),
    }
    figures = {}
    with built("caload.c") as client:
        for name, peer in peers.items():
            with started(peer, 0) as served:
                (report,) = reports(served, client, "trips", 0, settings.seconds / 2)
            figures[name] = {
                "get round trip p50, us": report["get_us"],
                "put round trip p50, us": report["put_us"],
                "server CPU a monitored put, us": report["cpu_us"],
            }
    return Result("One client that gets, then puts with completion, as fast as it can", figures)
