"""From a CAN event frame to an interlock's output frame, while the whole tracker is being scanned."""

import asyncio
import random
import time
from collections.abc import Callable

import numpy as np

from stationioc.errors import StationError
from stationioc.kinds import load
from stationioc.layout.entry_points import find_simulator
from stationioc.serve.loopback import free_port
from stationioc.simulation.rig import Rig

from . import Parameters, Result
from .testbed import Testbed, cpu_seconds, shipped, wait_for

PATIENCE = 30.0
FILE = shipped("tracker.yaml")
POWER_FRAME = 0x200  # and the node's number


def measure(settings: Parameters) -> Result:
    figures = asyncio.run(_run(settings, free_port(4)))
    return Result("An interlock of the tracker, with its 2,048 channels being scanned", {"stationioc": figures})


async def _run(settings: Parameters, port: int) -> dict[str, float]:
    frames: asyncio.Queue[float] = asyncio.Queue()

    class Timed(find_simulator("elmb")):  # type: ignore[misc]
        def on_pdo(self, identifier: int, data: bytes) -> None:
            if identifier == POWER_FRAME + self.node and not data[0] & 1:
                frames.put_nowait(time.perf_counter())
            super().on_pdo(identifier, data)

    rig = Rig(load(FILE, {"PORT": str(port)}), {"elmb": Timed})
    await rig.start()
    with Testbed() as bed:
        bed.callback(rig.stop)
        process = await asyncio.to_thread(bed.run, FILE, "-m", f"PORT={port}", quiet=True)
        client = bed.enter_context(bed.client())
        await _until(lambda: client.get("SCT:group:temperatures")["alarm.severity"] == 0)
        dice, delays = random.Random(settings.seed), []
        cpu, start = cpu_seconds(process), time.monotonic()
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
        share = (cpu_seconds(process) - cpu) / (time.monotonic() - start)
        await asyncio.to_thread(bed.close)
    p50, p99, longest = np.percentile(delays, (50, 99, 100)) * 1000
    return {
        "trips": len(delays),
        "p50, ms": p50,
        "p99, ms": p99,
        "longest, ms": longest,
        "IOC CPU, % of a core": 100 * share,
    }


async def _until(condition: Callable[[], bool]) -> None:
    if not await asyncio.to_thread(wait_for, condition, PATIENCE, 0.01):
        raise StationError(f"the tracker did not settle in {PATIENCE:g} s")
