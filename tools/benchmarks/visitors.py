"""Clients of each protocol that come, and leave at any stage: whether the servers go on, and what they then hold."""

import random
import time
from collections.abc import Callable

from stationioc.serve.loopback import free_port

from . import Parameters, Result, conversations
from .testbed import Testbed

CLIENTS_A_SECOND = 500  # of --seconds, for each protocol
PVS = [f"S:r{number}" for number in range(1, 19)]
FILES = {
    "IOC": "{ioc: s, prefix: 'S:', log: {puts: false}, records: {'r{1..18}': {type: ao, val: 0}}}",
    "archiver": "{archiver: a, prefix: 'A:', store: store, http: $(HISTORY), groups: {g: {pvs: ['S:r1']}}}",
    "console": "{console: c, prefix: 'C:', http: $(CONSOLE), iocs: ['S:']}",
}


def measure(settings: Parameters) -> Result:
    dice, count = random.Random(settings.seed), max(int(CLIENTS_A_SECOND * settings.seconds), 1)
    history, console = free_port(), free_port()
    with Testbed(len(FILES), HISTORY=history, CONSOLE=console) as bed:
        ports = bed.ports
        servers = {name: bed.run(bed.write(f"{name}.yaml", FILES[name]), server=n) for n, name in enumerate(FILES)}
        visits: dict[str, tuple[str, Callable[[random.Random | None], None]]] = {
            "CA": ("IOC", lambda dice: conversations.visit(ports[0].ca, conversations.ca, PVS, dice)),
            "PVA": ("IOC", lambda dice: conversations.visit(ports[0].pva, conversations.pva, PVS, dice)),
            "PVA by p4p": ("IOC", lambda dice: open_screen(bed, dice)),
            "HTTP": ("archiver", lambda dice: conversations.visit(history, conversations.history, PVS, dice)),
            "WebSocket": ("console", lambda dice: conversations.visit(console, conversations.browser, PVS, dice)),
        }
        figures = {}
        for protocol, (name, visit) in visits.items():
            visit(None)
            start, memory, files = time.monotonic(), servers[name].memory_info().rss, servers[name].num_fds()
            for _ in range(count):
                visit(dice)
            visit(None)
            figures[protocol] = {
                "clients a second": count / (time.monotonic() - start),
                "memory gained, MB": (servers[name].memory_info().rss - memory) / 1e6,
                "open files gained": servers[name].num_fds() - files,
            }
    return Result(f"{count:,} clients of each kind leave at any stage, and then one is served to the end", figures)


def open_screen(bed: Testbed, dice: random.Random | None) -> None:
    """A real client, which leaves while it subscribes. Without dice it waits for a value."""
    with bed.client() as client:
        monitors = [client.monitor(pv, lambda update: None) for pv in PVS]
        if dice:
            time.sleep(dice.uniform(0, 0.03))
        else:
            client.get(PVS[0], timeout=conversations.PATIENCE)
    del monitors
