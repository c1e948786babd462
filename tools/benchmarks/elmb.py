"""16 simulated ELMBs that fill a 125 kbit/s bus: each frame that they send against what a PVAccess client gets."""

import asyncio
import time
from functools import partial
from pathlib import Path

import can
import psutil
from p4p import Value

from stationioc import Simulator
from stationioc.errors import StationError
from stationioc.kinds import load
from stationioc.layout.entry_points import find_simulator
from stationioc.layout.record import Record
from stationioc.serve.loopback import free_port
from stationioc.simulation.rig import Rig
from stationioc.simulation.slcan import bits

from . import Parameters, Result
from .testbed import Testbed, cpu_seconds, stamp_of, wait_for

NODES, CHANNELS, BITRATE = 16, 64, 125_000
ANALOG_BITS = bits(can.Message(data=bytes(6), is_extended_id=False))
PERIOD = 0.79  # the frames of one SYNC, with guarding, take 0.797 s: the bus never rests
PATIENCE = 60.0
LONGEST_DELAY = 5.0  # for the last frames, beyond their time in the queue for the bus

_FILE = """\
ioc: bench
prefix: "B:"
pollers: {{slow: {period}}}
links:
  bus: {{can: {{interface: slcan, channel: "socket://127.0.0.1:{port}", bitrate: {bitrate}, sleep_after_open: 0}}}}
devices:
"""
_DEVICE = """\
  n{node}:
    driver: elmb
    link: bus
    node: {node}
    adc: {{rate: 101}}
    records:
      "c{{0..{last}}}": {{type: ai, io: {{channel: $(N)}}}}
"""

Sample = tuple[str, int]  # a PV, and the number of the conversion


class _Traffic:
    def __init__(self) -> None:
        self.counting = False
        self.bits = 0
        self.sent: set[Sample] = set()
        self.delivered: dict[Sample, float] = {}
        self.connected: set[str] = set()

    def simulator(self) -> type[Simulator]:
        traffic, conversions = self, dict[str, int]()

        class Numbered(find_simulator("elmb")):  # type: ignore[misc]
            def value(self, record: Record) -> int:
                conversions[record.name] = count = conversions.get(record.name, 0) + 1
                if traffic.counting:
                    traffic.sent.add((record.name, count))
                return count

            def emit(self, identifier: int, data: bytes) -> None:
                traffic.bits += traffic.counting * bits(can.Message(data=data, is_extended_id=False))
                super().emit(identifier, data)

        return Numbered

    def update(self, name: str, update: Value) -> None:
        if update["alarm.severity"] == 0:
            self.connected.add(name)
            self.delivered[name, int(update["value"])] = stamp_of(update)


def measure(settings: Parameters) -> Result:
    with Testbed() as bed:
        devices = "".join(_DEVICE.format(node=node, last=CHANNELS - 1) for node in range(1, NODES + 1))
        path = bed.write("elmb.yaml", _FILE.format(period=PERIOD, port=free_port(), bitrate=BITRATE) + devices)
        figures = asyncio.run(_run(bed, path, settings.seconds))
    title = f"{NODES} ELMBs ({NODES * CHANNELS:,} channels) on a simulated bus of {BITRATE // 1000} kbit/s"
    return Result(title, {"stationioc": figures})


async def _run(bed: Testbed, path: Path, seconds: float) -> dict[str, float]:
    traffic = _Traffic()
    rig = Rig(load(path), {"elmb": traffic.simulator()})
    try:
        await rig.start()
        return await asyncio.to_thread(_watch, bed, path, seconds, traffic)
    finally:
        rig.stop()


def _watch(bed: Testbed, path: Path, seconds: float, traffic: _Traffic) -> dict[str, float]:
    names = [f"B:n{node}:c{channel}" for node in range(1, NODES + 1) for channel in range(CHANNELS)]
    with bed.serving("run", path, settings=bed.ports[0].settings(), quiet=True) as server, bed.client() as client:
        monitors = [client.monitor(name, partial(traffic.update, name)) for name in names]
        if not wait_for(lambda: len(traffic.connected) == len(names), PATIENCE, 0.1):
            raise StationError(
                f"only {len(traffic.connected)} of {len(names)} channels had a value after {PATIENCE:g} s"
            )
        process = psutil.Process(server.pid)
        cpu, start, traffic.counting = cpu_seconds(process), time.time(), True
        time.sleep(seconds)
        cpu, end, traffic.counting = cpu_seconds(process) - cpu, time.time(), False
        wait_for(lambda: traffic.sent <= traffic.delivered.keys(), LONGEST_DELAY + seconds / 50, 0.1)
        for monitor in monitors:
            monitor.close()
    seconds, delivered = end - start, len(traffic.sent & traffic.delivered.keys())
    return {
        "the bus's limit, analog frames a second": BITRATE / ANALOG_BITS,
        "analog frames received a second": sum(start <= stamp < end for stamp in traffic.delivered.values()) / seconds,
        "offered by the nodes, % of the bus": 100 * traffic.bits / seconds / BITRATE,
        "analog frames sent": len(traffic.sent),
        "samples delivered to the client": delivered,
        "lost": len(traffic.sent) - delivered,
        "IOC CPU, % of a core": 100 * cpu / seconds,
    }
