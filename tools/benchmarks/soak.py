"""A station and its archiver under faults, with clients that come and go: what each process holds, as time passes."""

import random
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
from p4p.client.thread import Context, RemoteError

from stationioc.kinds import load
from stationioc.serve.ca.repeater import Repeater
from stationioc.serve.loopback import PrivatePorts, free_port, loopback_environment

from ..processes import STATIONIOC, serving
from . import Parameters, Result, conversations

ROUND = 3.0
LEAVERS = 10  # of each protocol in a round, which leave at any stage
FAULTS = ("silence", "late 2s", "garble", "cut", "reboot")
FILE = Path(str(files("stationioc.iocs") / "demo_hut.yaml"))

_ARCHIVER = "{archiver: a, prefix: 'A:', store: store, groups: {g: {iocs: ['HUT:'], pvs: [HUT:ioc:HEARTBEAT, pva://HUT:ioc:UPTIME]}}}"


def measure(settings: Parameters) -> Result:
    dice, ports, repeater = (
        random.Random(settings.seed),
        [PrivatePorts.free(), PrivatePorts.free()],
        Repeater("127.0.0.1", 0),
    )
    with ExitStack() as stack:
        stack.callback(repeater.stop)
        folder = Path(stack.enter_context(TemporaryDirectory()))
        environment = loopback_environment(ports, repeater.port) | {"DIR": str(folder), "CAN_PORT": str(free_port())}
        (folder / "archiver.yaml").write_text(_ARCHIVER)
        simulator = stack.enter_context(serving((*STATIONIOC, "sim", str(FILE)), environment, quiet=True))
        commands = {
            "IOC": (str(FILE), "--state", str(folder), "--fault-rate", "0.02"),
            "archiver": (str(folder / "archiver.yaml"),),
        }
        processes = {
            name: psutil.Process(
                stack.enter_context(serving((*STATIONIOC, "run", *words), environment | own.settings(), quiet=True)).pid
            )
            for (name, words), own in zip(commands.items(), ports, strict=True)
        }
        names, held = list(load(FILE).records), list[list[tuple[float, int, int]]]()
        end = time.monotonic() + settings.seconds
        while time.monotonic() < end or len(held) < 3:
            assert simulator.stdin
            print(dice.choice(FAULTS) if dice.random() < 0.3 else "heal", file=simulator.stdin, flush=True)
            _visit(dice, dice.sample(names, 30), environment)
            for port, conversation in [(ports[0].ca, conversations.ca), (ports[0].pva, conversations.pva)] * LEAVERS:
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


def _visit(dice: random.Random, names: list[str], environment: dict[str, str]) -> None:
    """A Channel Access client that is killed, and a PVAccess one that puts, reloads and leaves."""
    keys = {name: value for name, value in environment.items() if name.startswith("EPICS_PVA_")}
    command = [sys.executable, "-m", "caproto.commandline.monitor", "--no-repeater", *names[:10]]
    with (
        subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as visitor,
        Context("pva", conf=keys, useenv=False, nt=False) as client,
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
