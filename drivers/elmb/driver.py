import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from stationioc import Record, StationError, Transaction
from stationioc.layout.values import PvValue, to_number

from ..canopen import frames
from ..canopen.bits import get_bit, set_bit, whole
from ..canopen.node import Receiver
from ..canopen.node_driver import NodeDriver
from ..canopen.sdo import Aborted
from ..canopen.tpdo import Tpdo
from . import protocol
from .model import ElmbIo, ElmbOptions
from .protocol import INPUT_PORTS, OUTPUT_PORTS
from .scan import Scan

BUSY_PAUSE = 0.02


class Elmb(NodeDriver[ElmbOptions, ElmbIo]):
    heartbeat_unit = 1.0

    def prepare(self) -> None:
        super().prepare()
        records = [record for record in self.records if record.io is not None]
        self._analog = {record: record.io.channel for record in records if record.io.channel is not None}
        self._digital = [record for record in records if record.io.port and not record.fields.output]
        self._on_change = [record for record in self._digital if record.scan == "I/O Intr"]
        channels = self.options.adc.channels or protocol.CHANNELS
        for record in records:
            ports = OUTPUT_PORTS if record.fields.output else INPUT_PORTS
            if record.io.port and record.io.port not in ports:
                kind = "output" if record.fields.output else "input"
                self.refuse(f"the {kind} ports are {' and '.join(ports)}", record, "port")
            elif record.io.port is None and record.fields.output:
                self.refuse("a channel is an input; an output needs a port", record, "channel")
            elif record.io.channel is not None and record.io.channel >= channels:
                self.refuse(f"with adc.channels at {channels}, a scan ends at {channels - 1}", record, "channel")

    def configure(self) -> None:
        sdo = self.node.sdo
        codes = {subindex: bytes([code]) for subindex, code in self.options.adc.codes().items()}
        if wrong := {sub: code for sub, code in codes.items() if not sdo.holds(protocol.ADC, sub, code)}:
            self.node.command(frames.PAUSE)
            for subindex, code in wrong.items():
                self._set_adc(subindex, code)
        # A node may have been stored with these on a timer.
        for index, records in ((protocol.DIGITAL_PDO, self._digital), (protocol.MICROVOLTS_PDO, self._analog)):
            setting = index, protocol.TRANSMISSION, bytes([protocol.ON_SYNC])
            if records and sdo.holds(*setting) is False:
                sdo.write(*setting)
        if self.options.port_a_outputs is not None:
            sdo.ensure(protocol.OUTPUT_MASK, 2, bytes([self.options.port_a_outputs]))
        if self._on_change:
            sdo.ensure(protocol.SEND_ON_CHANGE, 0, b"\x01")

    def _set_adc(self, subindex: int, code: bytes) -> None:
        """The node turns this down until the conversion under way has ended."""
        deadline = time.monotonic() + self.link.timeout
        while True:
            try:
                return self.node.sdo.write(protocol.ADC, subindex, code)
            except Aborted as error:
                if error.code != protocol.BUSY or time.monotonic() > deadline:
                    raise
            time.sleep(BUSY_PAUSE)

    def receivers(self) -> list[Receiver]:
        node, timeout = self.node.number, self.link.timeout
        self._scan = Scan(node, self._analog, timeout, self.publish, self.count_lost) if self._analog else None
        decoders = {record: partial(_input, record) for record in self._digital}
        self._ports = Tpdo(protocol.DIGITAL_IN + node, 2, decoders, 1, timeout, self.publish, self.count_lost)
        return [receiver for receiver in (self._scan, self._ports if decoders else None) if receiver]

    def open(self) -> None:
        super().open()
        for record in self._on_change:
            self._ports.start(self.node, record, self.read)

    def transactions(self, records: Sequence[Record[ElmbIo]]) -> Iterable[Transaction]:
        if analog := [record for record in records if record.io.port is None]:
            yield Transaction(analog, partial(self._start_scan, self.syncing()))
        if digital := [record for record in records if record in self._digital]:
            yield Transaction(digital, self.syncing())
        yield from super().transactions([record for record in records if record.fields.output])

    def _start_scan(self, sync: Callable[[], None]) -> None:
        sync()
        if self._scan and self._scan.unanswered:
            raise StationError(f"node {self.node.number} sends no scan after SYNC")

    def reads_back(self, record: Record[ElmbIo]) -> bool:
        return True

    def read(self, record: Record[ElmbIo]) -> int:
        self.check()
        index, ports = (
            (protocol.WRITE_PORTS, OUTPUT_PORTS) if record.fields.output else (protocol.READ_PORTS, INPUT_PORTS)
        )
        return get_bit(self._port(index, ports.index(record.io.port)), record.io.bit)

    def _port(self, index: int, position: int) -> int:
        return frames.number(self.node.sdo.read(index, position + 1, 1))

    def write_output(self, record: Record[ElmbIo], value: PvValue) -> None:
        position, bit = OUTPUT_PORTS.index(record.io.port), record.io.bit
        value = whole(to_number(value), 0, 255 if bit is None else 1)
        # The frame replaces whole ports, and may end after the first.
        ports = [self._port(protocol.WRITE_PORTS, each) for each in range(position)]
        ports.append(value if bit is None else set_bit(self._port(protocol.WRITE_PORTS, position), bit, value))
        self.link.send(frames.frame(protocol.DIGITAL_OUT + self.node.number, bytes(ports)))
        self.confirm(record, value)

    def describe(self, emergency: bytes) -> str:
        code = frames.number(emergency[:2])
        known = protocol.HARDWARE_FAULTS.get(emergency[3]) if code == protocol.HARDWARE else None
        return known or protocol.EMERGENCIES.get(code) or super().describe(emergency)


def _input(record: Record[ElmbIo], data: bytes) -> int:
    return get_bit(data[INPUT_PORTS.index(record.io.port)], record.io.bit)
