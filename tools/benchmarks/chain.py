"""A chain of ten linked records, from one database, in the C IOC and in ours."""

import time
from collections.abc import Sequence
from pathlib import Path

import psutil

from ..processes import STATIONIOC
from . import Parameters, Result
from .peers import Peer, built, c_ioc, reports, started
from .testbed import cpu_seconds

CHAINS = 100
SCANS = 10  # a second

_CHAIN = """
record(ao, "{0}set") {{ field(OUT, "{0}1.A PP MS") {1} }}
record(calcout, "{0}1") {{ field(CALC, "A+VAL%2+1") field(OUT, "{0}2 PP MS") }}
record(ao, "{0}2") {{ field(FLNK, "{0}3") }}
record(ai, "{0}3") {{ field(INP, "{0}2 MS") field(HIGH, "1e9") field(HSV, "MINOR") field(FLNK, "{0}4") }}
record(calc, "{0}4") {{ field(INPA, "{0}3 MS") field(INPB, "{0}2") field(CALC, "A*2-B") field(FLNK, "{0}5") }}
record(fanout, "{0}5") {{ field(LNK1, "{0}6") field(LNK2, "{0}8") }}
record(longout, "{0}6") {{ field(DOL, "{0}4") field(OMSL, "closed_loop") field(OUT, "{0}7 PP") }}
record(longin, "{0}7") {{ }}
record(calcout, "{0}8") {{ field(INPA, "{0}7") field(CALC, "A%2") field(OUT, "{0}9 PP") }}
record(bo, "{0}9") {{ field(ZNAM, "Even") field(ONAM, "Odd") }}
"""


def _ours(folder: Path, text: str) -> tuple[Sequence[str], str]:
    (folder / "chain.db").write_text(text)
    return (*STATIONIOC, "run", str(folder / "chain.db")), "ready"


def measure(settings: Parameters) -> Result:
    one = _CHAIN.format("B:", "")
    many = "".join(_CHAIN.format(f"B:{number}:", 'field(SCAN, ".1 second")') for number in range(CHAINS))
    peers: dict[str, Peer] = {
        "stationioc": lambda folder, count: _ours(folder, many if count else one),
        "C IOC": lambda folder, count: c_ioc(folder, 0, many if count else one),
    }
    figures = {}
    with built("caload.c") as client:
        for name, peer in peers.items():
            with started(peer, 0) as served:
                (report,) = reports(served, client, "trips", 0, settings.seconds / 2)
            with started(peer, CHAINS) as served:
                time.sleep(1)
                before, start = cpu_seconds(process := psutil.Process(served.pid)), time.monotonic()
                time.sleep(settings.seconds)
                share = (cpu_seconds(process) - before) / (time.monotonic() - start)
            figures[name] = {
                "put with completion, round trip p50, us": report["put_us"],
                "server CPU a put through the chain, us": report["cpu_us"],
                "server CPU a scanned chain, no client, us": share / CHAINS / SCANS * 1e6,
            }
    return Result(f"Ten linked records: set off by a client's puts, and {CHAINS} such chains scanned at 10 Hz", figures)
