"""An ELMB, which takes as long over a scan as its conversion rate says."""

import struct
import time

from canopen.sdo import SdoAbortedError

from stationioc import Record

from ..canopen import frames
from ..canopen.bits import get_bit, set_bit
from ..canopen.node_simulator import NO_OBJECT, READ_ONLY, NodeSimulator
from . import protocol
from .model import ElmbIo, ElmbOptions
from .protocol import ADC, INPUT_PORTS, OUTPUT_PORTS

BAD_VALUE = 0x06090000
_CONSTANTS = {(frames.DEVICE_TYPE, 0): struct.pack("<I", 0x000F0191), (0x1008, 0): b"ELMB", (0x100A, 0): b"MA43"}
_SETTINGS = {  # the value at power-on, and the values allowed
    (frames.HEARTBEAT_TIME, 0): (0, range(256)),
    (protocol.DIGITAL_PDO, protocol.TRANSMISSION): (protocol.ON_SYNC, range(1, 2)),
    (protocol.MICROVOLTS_PDO, protocol.TRANSMISSION): (protocol.ON_SYNC, range(1, 2)),
    (ADC, protocol.ADC_CHANNELS): (protocol.CHANNELS, range(protocol.CHANNELS + 1)),
    (ADC, protocol.ADC_RATE): (0, range(len(protocol.RATES))),
    (ADC, protocol.ADC_RANGE): (4, range(len(protocol.RANGES))),
    (ADC, protocol.ADC_UNIPOLAR): (1, range(2)),
    (protocol.SEND_ON_CHANGE, 0): (0, range(2)),
    (protocol.WRITE_PORTS, 1): (0xFF, range(256)),
    (protocol.WRITE_PORTS, 2): (0xFF, range(256)),
    (protocol.OUTPUT_MASK, 2): (0xFF, range(256)),
}


class ElmbSimulator(NodeSimulator[ElmbOptions, ElmbIo]):
    heartbeat_unit = 1.0

    def boot(self) -> None:
        super().boot()
        self._settings = {key: value for key, (value, _) in _SETTINGS.items()}
        records = [record for record in self.records if record.io is not None]
        self._analog = {record.io.channel: record for record in records if record.io.port is None}
        self._inputs = [record for record in records if record.io.port and not record.fields.output]
        self._outputs = [record for record in records if record.fields.output]
        self._next_channel: int | None = None
        self._converted_at = 0.0
        self._show_outputs()

    def get_data(self, index: int, subindex: int, check_readable: bool = False) -> bytes:
        key = index, subindex
        if key in self._settings:
            return self._settings[key].to_bytes(2 if index == frames.HEARTBEAT_TIME else 1, "little")
        if index == protocol.READ_PORTS and subindex in (1, 2):
            return self._input_ports()[subindex - 1 : subindex]
        if key not in _CONSTANTS:
            raise SdoAbortedError(NO_OBJECT)
        return _CONSTANTS[key]

    def set_data(self, index: int, subindex: int, data: bytes, check_writable: bool = False) -> None:
        key, value = (index, subindex), frames.number(data)
        if key not in _SETTINGS:
            raise SdoAbortedError(READ_ONLY if key in _CONSTANTS else NO_OBJECT)
        if value not in _SETTINGS[key][1]:
            raise SdoAbortedError(BAD_VALUE)
        if index == ADC and self._next_channel is not None:
            raise SdoAbortedError(protocol.BUSY)
        if key == (protocol.WRITE_PORTS, 2):
            mask = self._settings[protocol.OUTPUT_MASK, 2]
            value = value & mask | self._settings[key] & ~mask
        self._settings[key] = value
        self._show_outputs()

    def on_sync(self) -> None:
        self.emit(protocol.DIGITAL_IN + self.node, self._input_ports())
        if self._next_channel is None and self._settings[ADC, protocol.ADC_CHANNELS]:
            self._next_channel, self._converted_at = 0, time.monotonic()

    def on_pdo(self, identifier: int, data: bytes) -> None:
        if identifier == protocol.DIGITAL_OUT + self.node:
            if not data:
                self.emergency(0x8210, 1)
            for position, port in enumerate(data[:2]):
                self.set_data(protocol.WRITE_PORTS, position + 1, bytes([port]))

    def changed(self, record: Record[ElmbIo]) -> None:
        if record in self._outputs:
            key = protocol.WRITE_PORTS, OUTPUT_PORTS.index(record.io.port) + 1
            self._settings[key] = self._with(record, self._settings[key])
            self._show_outputs()
        elif record in self._inputs and self._settings[protocol.SEND_ON_CHANGE, 0]:
            if self.state == frames.OPERATIONAL:
                self.emit(protocol.DIGITAL_IN + self.node, self._input_ports())
        elif record.key == "emcy:code":
            self.emergency(int(self.value(record)))

    def tick(self) -> None:
        super().tick()
        conversion = 1 / protocol.RATES[self._settings[ADC, protocol.ADC_RATE]]
        while (channel := self._next_channel) is not None and time.monotonic() >= self._converted_at + conversion:
            self._converted_at += conversion
            running = self.state == frames.OPERATIONAL
            if running:
                self._convert(channel)
            more = running and channel + 1 < self._settings[ADC, protocol.ADC_CHANNELS]
            self._next_channel = channel + 1 if more else None

    def _convert(self, channel: int) -> None:
        subindices = protocol.ADC_RATE, protocol.ADC_RANGE, protocol.ADC_UNIPOLAR
        rate, scale, unipolar = (self._settings[ADC, subindex] for subindex in subindices)
        record, top = self._analog.get(channel), protocol.FULL_SCALES[scale]
        value = round(self.value(record)) if record else 0
        within = min(max(value, 0 if unipolar else -top), top)
        overflows = record and within != value and record.key in self.values  # a made-up value is only kept in range
        status = (protocol.CONVERSION_ERROR if overflows else 0) | rate << 4 | scale << 1 | unipolar
        self.emit(protocol.MICROVOLTS + self.node, struct.pack("<BBi", channel, status, within))

    def _with(self, record: Record[ElmbIo], port: int) -> int:
        value = round(self.value(record))
        return value & 0xFF if record.io.bit is None else set_bit(port, record.io.bit, bool(value))

    def _input_ports(self) -> bytes:
        ports = bytearray(len(INPUT_PORTS))
        for record in self._inputs:
            if record.key in self.values or record.fields.normal is not None:
                position = INPUT_PORTS.index(record.io.port)
                ports[position] = self._with(record, ports[position])
        return bytes(ports)

    def _show_outputs(self) -> None:
        for record in self._outputs:
            port = self._settings[protocol.WRITE_PORTS, OUTPUT_PORTS.index(record.io.port) + 1]
            self.values[record.key] = get_bit(port, record.io.bit)
