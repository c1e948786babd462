"""16 simulated ELMBs that fill a 125 kbit/s bus: each frame that they send against what a PVAccess client gets."""

import asyncio
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import can
import psutil
from p4p.client.thread import Context

from stationioc.errors import StationError
from stationioc.kinds import load
from stationioc.layout.entry_points import find_simulator
from stationioc.serve.loopback import PrivatePorts, client_settings, free_port, loopback_environment
from stationioc.simulation.rig import Rig
from stationioc.simulation.slcan import bits

from ..processes import STATIONIOC, serving
from . import Parameters, Result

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

    def simulator(self) -> Any:
        traffic, conversions = self, dict[str, int]()

        class Numbered(find_simulator("elmb")):  # type: ignore[misc]
            def value(self, record: Any) -> int:
                conversions[record.name] = count = conversions.get(record.name, 0) + 1
                if traffic.counting:
                    traffic.sent.add((record.name, count))
                return count

            def emit(self, identifier: int, data: bytes) -> None:
                traffic.bits += traffic.counting * bits(can.Message(data=data, is_extended_id=False))
                super().emit(identifier, data)

        return Numbered

    def update(self, name: str, update: Any) -> None:
        if update["alarm.severity"] == 0:
            self.connected.add(name)
            stamp = update["timeStamp.secondsPastEpoch"] + update["timeStamp.nanoseconds"] / 1e9
            self.delivered[name, int(update["value"])] = stamp


def measure(settings: Parameters) -> Result:
    with TemporaryDirectory() as folder:
        path = Path(folder) / "elmb.yaml"
        devices = "".join(_DEVICE.format(node=node, last=CHANNELS - 1) for node in range(1, NODES + 1))
        path.write_text(_FILE.format(period=PERIOD, port=free_port(), bitrate=BITRATE) + devices)
        figures = asyncio.run(_run(path, settings.seconds))
    title = f"{NODES} ELMBs ({NODES * CHANNELS:,} channels) on a simulated bus of {BITRATE // 1000} kbit/s"
    return Result(title, {"stationioc": figures})


async def _run(path: Path, seconds: float) -> dict[str, float]:
    traffic = _Traffic()
    rig = Rig(load(path), {"elmb": traffic.simulator()})
    try:
        await rig.start()
        return await asyncio.to_thread(_watch, path, seconds, traffic)
    finally:
        rig.stop()


def _watch(path: Path, seconds: float, traffic: _Traffic) -> dict[str, float]:
    ports = PrivatePorts.free()
    environment = loopback_environment([ports], free_port()) | ports.settings()
    client_keys = client_settings([ports]) | {"EPICS_PVA_BROADCAST_PORT": str(free_port())}
    names = [f"B:n{node}:c{channel}" for node in range(1, NODES + 1) for channel in range(CHANNELS)]
    with (
        serving((*STATIONIOC, "run", str(path)), environment, quiet=True) as server,
        Context("pva", conf=client_keys, useenv=False, nt=False) as client,
    ):
        monitors = [client.monitor(name, partial(traffic.update, name)) for name in names]
        if not _wait(lambda: len(traffic.connected) == len(names), PATIENCE):
            raise StationError(
                f"only {len(traffic.connected)} of {len(names)} channels had a value after {PATIENCE:g} s"
            )
        process = psutil.Process(server.pid)
        cpu, start, traffic.counting = sum(process.cpu_times()[:2]), time.time(), True
        time.sleep(seconds)
        cpu, end, traffic.counting = sum(process.cpu_times()[:2]) - cpu, time.time(), False
        _wait(lambda: traffic.sent <= traffic.delivered.keys(), LONGEST_DELAY + seconds / 50)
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


def _wait(condition: Any, timeout: float) -> bool:
    deadline = time.monotonic() + timeout
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)
    return bool(condition())
