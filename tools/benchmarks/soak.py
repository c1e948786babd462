"""A station and its archiver under faults, with clients that come and go: what each process holds, as time passes."""

import random
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
from p4p.client.thread import RemoteError

from stationioc.kinds import load
from stationioc.serve.loopback import free_port

from . import Parameters, Result, conversations
from .testbed import Testbed, shipped

ROUND = 3.0
LEAVERS = 10  # of each protocol in a round, which leave at any stage
FAULTS = ("silence", "late 2s", "garble", "cut", "reboot")
FILE = shipped("demo_hut.yaml")

_ARCHIVER = "{archiver: a, prefix: 'A:', store: store, groups: {g: {iocs: ['HUT:'], pvs: [HUT:ioc:HEARTBEAT, pva://HUT:ioc:UPTIME]}}}"


def measure(settings: Parameters) -> Result:
    dice = random.Random(settings.seed)
    with Testbed(servers=2, CAN_PORT=free_port()) as bed:
        bed.environment["DIR"], ports = str(bed.folder), bed.ports[0]
        simulator = bed.enter_context(bed.serving("sim", FILE, quiet=True))
        processes = {
            "IOC": bed.run(FILE, "--state", bed.folder, "--fault-rate", "0.02", quiet=True),
            "archiver": bed.run(bed.write("archiver.yaml", _ARCHIVER), server=1, quiet=True),
        }
        names, held = list(load(FILE).records), list[list[tuple[float, int, int]]]()
        end = time.monotonic() + settings.seconds
        while time.monotonic() < end or len(held) < 3:
            assert simulator.stdin
            print(dice.choice(FAULTS) if dice.random() < 0.3 else "heal", file=simulator.stdin, flush=True)
            _visit(dice, dice.sample(names, 30), bed)
            for port, conversation in [(ports.ca, conversations.ca), (ports.pva, conversations.pva)] * LEAVERS:
                conversations.visit(port, conversation, ["HUT:heater", *dice.sample(names, 10)], dice)
            held.append(
                [(each.memory_info().rss / 1e6, each.num_threads(), each.num_fds()) for each in processes.values()]
            )
    thirds = [np.median(part, axis=0) for part in np.array_split(np.array(held), 3)]
    keys = [f"{name}: {what}" for name in processes for what in ("memory, MB", "threads", "open files")]
    figures = {
        name: dict(zip(keys, third.ravel().tolist(), strict=True))
        for name, third in zip(("last", "middle", "first"), thirds[::-1], strict=True)
    }
    return Result(f"The medians over each third of {settings.seconds:g} s, in {len(held)} rounds of clients", figures)


def _visit(dice: random.Random, names: list[str], bed: Testbed) -> None:
    """A Channel Access client that is killed, and a PVAccess one that puts, reloads and leaves."""
    command = [sys.executable, "-m", "caproto.commandline.monitor", "--no-repeater", *names[:10]]
    with (
        subprocess.Popen(command, env=bed.environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as visitor,
        bed.client() as client,
    ):
        try:
            monitors = [client.monitor(name + dice.choice(("", ".FLAGS")), lambda update: None) for name in names]
            client.put("HUT:heater", {"value": dice.uniform(0, 3000)})
            if dice.random() < 0.1:
                with suppress(RemoteError):
                    client.put("HUT:ioc:reload", {"value.index": 1})
            time.sleep(ROUND)
            for monitor in monitors:
                monitor.close()
        finally:
            visitor.kill()
