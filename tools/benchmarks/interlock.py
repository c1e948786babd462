"""From a CAN event frame to an interlock's output frame, while the whole tracker is being scanned."""

import asyncio
import random
import time
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from p4p.client.thread import Context

from stationioc.errors import StationError
from stationioc.kinds import load
from stationioc.layout.entry_points import find_simulator
from stationioc.serve.loopback import PrivatePorts, free_port, loopback_environment
from stationioc.simulation.rig import Rig

from ..processes import STATIONIOC, serving
from . import Parameters, Result

PATIENCE = 30.0
FILE = Path(str(files("stationioc.iocs") / "tracker.yaml"))
POWER_FRAME = 0x200  # and the node's number


def measure(settings: Parameters) -> Result:
    ports, port = PrivatePorts.free(), free_port(4)
    figures = asyncio.run(_run(settings, ports, port))
    return Result("An interlock of the tracker, with its 2,048 channels being scanned", {"stationioc": figures})


async def _run(settings: Parameters, ports: PrivatePorts, port: int) -> dict[str, float]:
    frames: asyncio.Queue[float] = asyncio.Queue()

    class Timed(find_simulator("elmb")):  # type: ignore[misc]
        def on_pdo(self, identifier: int, data: bytes) -> None:
            if identifier == POWER_FRAME + self.node and not data[0] & 1:
                frames.put_nowait(time.perf_counter())
            super().on_pdo(identifier, data)

    rig = Rig(load(FILE, {"PORT": str(port)}), {"elmb": Timed})
    environment = loopback_environment([ports], free_port())
    keys = {name: value for name, value in environment.items() if name.startswith("EPICS_PVA_")}
    command = (*STATIONIOC, "run", str(FILE), "-m", f"PORT={port}")
    await rig.start()
    with ExitStack() as stack:
        stack.callback(rig.stop)
        server = await asyncio.to_thread(
            stack.enter_context, serving(command, environment | ports.settings(), quiet=True)
        )
        client = stack.enter_context(Context("pva", conf=keys, useenv=False, nt=False))
        await _until(lambda: client.get("SCT:group:temperatures")["alarm.severity"] == 0)
        process, dice, delays = psutil.Process(server.pid), random.Random(settings.seed), []
        cpu, start = sum(process.cpu_times()[:2]), time.monotonic()
        while time.monotonic() - start < 3 * settings.seconds:
            layer, stave = dice.randint(1, 4), dice.randint(1, 8)
            device, branch = f"elmb{layer}-{stave}", f"layer{layer}:stave{stave}:"
            await asyncio.sleep(dice.uniform(0, 0.02))
            sent = time.perf_counter()
            await rig.command(f"set {device} {branch}cooling 0")
            async with asyncio.timeout(PATIENCE):
                delays.append(await frames.get() - sent)
            await _until(lambda: client.get(f"SCT:{branch}dry:step")["value"] == "")  # noqa: B023
            await rig.command(f"set {device} {branch}cooling 1")
            await _until(lambda: client.get(f"SCT:{branch}cooling")["value.index"] == 1)  # noqa: B023
            for command_pv in ("dry:reset", "power"):
                await asyncio.to_thread(client.put, f"SCT:{branch}{command_pv}", {"value.index": 1})
        share = (sum(process.cpu_times()[:2]) - cpu) / (time.monotonic() - start)
        await asyncio.to_thread(stack.close)
    p50, p99, longest = np.percentile(delays, (50, 99, 100)) * 1000
    return {
        "trips": len(delays),
        "p50, ms": p50,
        "p99, ms": p99,
        "longest, ms": longest,
        "IOC CPU, % of a core": 100 * share,
    }


async def _until(condition: Any) -> None:
    deadline = time.monotonic() + PATIENCE
    while not await asyncio.to_thread(condition):
        if time.monotonic() > deadline:
            raise StationError(f"the tracker did not settle in {PATIENCE:g} s")
        await asyncio.sleep(0.01)
