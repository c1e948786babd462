"""The simulators for an IOC's file, each at the address that the file gives its link, and their faults."""

import asyncio
import copy
import logging
import re
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from stationioc.errors import Refused, StationError, reason, unknown
from stationioc.layout.entry_points import find_simulator
from stationioc.layout.links import LinkKeys
from stationioc.layout.plan import DevicePlan, Plan
from stationioc.layout.values import to_number
from stationioc.simulation.ends import end_at
from stationioc.simulation.simulator import Simulator
from stationioc.times import parse_duration

if TYPE_CHECKING:
    from can import Message

    from stationioc.simulation.slcan import Slcan

TICK = 0.005
COMMANDS = {
    "silence": "[DEVICE]: hear nothing and say nothing",
    "late": "[DEVICE] TIME: answer so much later",
    "garble": "[DEVICE]: spoil each reply",
    "cut": "[DEVICE]: unplug its link",
    "reboot": "[DEVICE]: forget all that it was told",
    "heal": "[DEVICE]: end all faults",
    "set": "DEVICE RECORD VALUE: give a record this raw value",
    "get": "DEVICE RECORD: print its raw value",
}

log = logging.getLogger(__name__)


class _FarLink:
    def __init__(self, keys: LinkKeys) -> None:
        self.devices: list[_Instrument] = []
        self.is_cut = True
        self.target = keys.target
        self._bus: Slcan | None = None
        if keys.can is None:
            self._end = end_at(keys.kind, keys.target, self._deliver)
        elif keys.can["interface"] == "slcan":
            from stationioc.simulation import slcan

            self._bus = slcan.Slcan(
                keys.can.get("bitrate", 125_000), lambda data: self._end.sender()(data), self._deliver
            )
            self._end = end_at("serial", str(keys.can.get("channel")).partition("@")[0], self._bus.receive)
        else:
            raise StationError("a simulated CAN bus has the interface slcan, and a channel of socket://127.0.0.1:PORT")

    async def connect(self) -> None:
        try:
            if self.is_cut:
                await self._end.start()
        except OSError as error:
            raise StationError(f"cannot simulate {self.target}: {reason(error)}") from None
        self.is_cut = False

    def cut(self) -> None:
        self.is_cut = True
        self._end.stop()

    def sender(self) -> Callable[..., None]:
        """It takes frames on a CAN link, and bytes on any other."""
        return self._bus.send if self._bus else self._end.sender()

    def _deliver(self, data: "bytes | Message") -> None:
        for device in self.devices:
            device.call(device.simulator.receive, data)


class _Instrument:
    def __init__(self, plan: DevicePlan, link: _FarLink, simulator: type[Simulator]) -> None:
        self.key = plan.key
        self.link = link
        self.silent = self.garbled = False
        self.delay = 0.0
        self.simulator = simulator(plan.driver.options, plan.records, self._send)

    def call(self, method: Callable[..., None], *arguments: object) -> None:
        try:
            if not self.silent:
                method(*arguments)
        except Exception as error:
            log.warning("the simulator of %s failed: %s", self.key, reason(error))

    def _send(self, data: "bytes | Message") -> None:
        if self.silent or self.link.is_cut:
            return
        send = partial(self.link.sender(), _garbled(data) if self.garbled else data)
        if self.delay:
            asyncio.get_running_loop().call_later(self.delay, send)
        else:
            send()


def _garbled(data: "bytes | Message") -> "bytes | Message":
    """A line keeps its terminator, and a frame its identifier."""
    if isinstance(data, bytes):
        return re.sub(rb"[^\r\n]", b"?", data)
    frame = copy.copy(data)
    frame.data = bytearray(byte ^ 0xA5 for byte in data.data[:-1])
    frame.dlc = len(frame.data)
    return frame


class Rig:
    """Runs in the event loop that makes it."""

    def __init__(self, plan: Plan, simulators: dict[str, type[Simulator]] | None = None) -> None:
        self.devices: dict[str, _Instrument] = {}
        self._links: dict[str, _FarLink] = {}
        self._ticker: asyncio.Task[None] | None = None
        for key, device in plan.devices.items():
            if (name := device.keys.link) is None:
                continue
            try:
                driver = device.keys.driver or ""
                link = self._links[name] = self._links.get(name) or _FarLink(plan.links[name])
                simulator = (simulators or {}).get(driver) or find_simulator(driver, type(device.driver))
                self.devices[key] = _Instrument(device, link, simulator)
            except Exception as error:
                raise StationError(f"{plan.path}: devices.{key}: {reason(error)}") from None
            link.devices.append(self.devices[key])
        if not self.devices:
            raise StationError(f"{plan.path}: no device has a link, so there is nothing to simulate")

    async def start(self) -> None:
        for link in self._links.values():
            await link.connect()
        self._ticker = asyncio.create_task(self._keep_ticking())

    def stop(self) -> None:
        if self._ticker:
            self._ticker.cancel()
        for link in self._links.values():
            link.cut()

    async def _keep_ticking(self) -> None:
        while True:
            for device in self.devices.values():
                device.call(device.simulator.tick)
            await asyncio.sleep(TICK)

    async def command(self, line: str) -> object:
        """Carry out one of `COMMANDS`. Raises `StationError`."""
        word, *rest = line.split(maxsplit=3) or [""]
        if word not in COMMANDS:
            raise StationError(unknown("command", word, COMMANDS))
        try:
            if word in ("set", "get"):
                return self._value(word, *rest)
            delay = parse_duration(rest.pop()) if word == "late" else 0.0
        except (TypeError, IndexError, ValueError):
            raise StationError(f"write {word} {COMMANDS[word]}") from None
        for device in [self._device(key) for key in rest] or self.devices.values():
            await self._fault(device, word, delay)
        return None

    def _device(self, key: str) -> _Instrument:
        if key not in self.devices:
            raise StationError(unknown("device", key, self.devices))
        return self.devices[key]

    def _value(self, word: str, device: str, key: str, *text: str) -> object:
        simulator = self._device(device).simulator
        records = {record.key: record for record in simulator.records}
        if key not in records:
            raise StationError(unknown("record", key, records))
        if word == "set":
            try:
                is_text = records[key].fields.value_type.element == "string"
                simulator.values[key] = text[0] if is_text else to_number(text[0])
            except Refused:
                simulator.values[key] = text[0]
            simulator.changed(records[key])
        return simulator.value(records[key])

    async def _fault(self, device: _Instrument, word: str, delay: float) -> None:
        if word == "heal":
            device.silent, device.garbled, device.delay = False, False, 0.0
            await device.link.connect()
        elif word == "cut":
            device.link.cut()
        elif word == "reboot":
            for record in device.simulator.records:
                if record.fields.output:
                    device.simulator.values.pop(record.key, None)
            device.simulator.boot()
        device.silent |= word == "silence"
        device.garbled |= word == "garble"
        device.delay = delay if word == "late" else device.delay
