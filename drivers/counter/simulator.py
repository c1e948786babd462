"""A counting board, with as many channels, sensors and supplies as its records name."""

import struct
import time
from contextlib import suppress

import numpy as np

from stationioc import Record, Refused, Simulator
from stationioc.layout.values import to_number
from stationioc.polling.stand_in import normal
from stationioc.records.calibration import to_raw

from . import protocol
from .model import CounterIo, CounterOptions
from .protocol import OUTPUT, OUTPUTS, REPLY, VALUE, BoardFrame, BoardIdentity, FrameKind, Why

RATE = 100.0
LIMIT = 5000.0  # of a threshold in mV, and of a supply in V
STEADINESS = 20  # a barometer scatters far less than the usual 1%, which would swamp a pressure correction
QUIET = 0.02  # a pause this long ends a frame


class _Refusal(Exception):
    pass


class CounterSimulator(Simulator[CounterOptions, CounterIo, bytes]):
    def now(self) -> float:
        """The board's own clock."""
        return time.monotonic()

    def boot(self) -> None:
        self._records = {record.io.place: record for record in self.records if record.io is not None}
        sizes = [
            max((number for kind, number in self._records if kind in kinds), default=0)
            for kinds in (("channel", "threshold"), ("sensor",), ("hv", "hv_read"))
        ]
        channels, _, supplies = sizes
        self._identity = BoardIdentity("simulated", (1, 0, 0), 0, *sizes)
        self._outputs = {("threshold", n + 1): 0.0 for n in range(channels)}
        self._outputs |= {("hv", n + 1): 0.0 for n in range(supplies)}
        self._session, self._interval = protocol.NO_SESSION, self.options.interval
        self._last: BoardFrame | None = None
        self._end: float | None = None  # of the interval under way
        self._sequence = self._trim = 0
        self._buffer: bytes | None = None
        self._rest, self._heard_at = b"", 0.0

    def changed(self, record: Record[CounterIo]) -> None:
        if record.io is not None and record.fields.output:
            self._outputs[record.io.place] = self.values.pop(record.key)

    def value(self, record: Record[CounterIo]) -> object:
        if record.io is None or record.key in self.values:
            return super().value(record)
        kind, number = record.io.place
        if kind in OUTPUTS:
            return self._outputs[kind, number]
        if kind == "channel":
            rate = RATE if record.fields.normal is None else float(record.fields.normal)
            return self._random.poisson(max(rate, 0) * self._interval)
        if kind == "hv_read" and ("hv", number) in self._records:
            return self._outputs["hv", number] * self._random.normal(1, 1e-4)
        usual, sigma = normal(record.fields)
        value = self._random.normal(to_number(usual), sigma / STEADINESS)
        if not (curve := record.fields.curve):
            return value
        with suppress(Refused):
            return to_raw(curve, value)
        return super().value(record)

    def receive(self, data: bytes) -> None:
        rest = self._rest if self.now() < self._heard_at + QUIET else b""
        frames, _, self._rest = protocol.split(rest + data, ended=False)
        self._heard_at = self.now()
        for frame in frames:
            to_any = frame.kind == FrameKind.IDENTIFY and frame.board == protocol.ANY_BOARD
            is_mine = (to_any or frame.board == self.options.board) and not frame.kind & REPLY
            if is_mine and frame.version == protocol.VERSION and (reply := self._reply(frame)):
                self.send(reply.encode())

    def _reply(self, request: BoardFrame) -> BoardFrame | None:
        in_session = request.kind != FrameKind.IDENTIFY and request.session == self._session
        if in_session and self._last:
            if request.tag == self._last.tag:
                return self._last
            if (request.tag - self._last.tag) % 2**32 >= 2**31:
                return None
        try:
            kind, payload = request.kind, self._carry_out(request)
        except _Refusal as refusal:
            kind, payload = FrameKind.REFUSED, bytes(refusal.args)
        except struct.error:
            kind, payload = FrameKind.REFUSED, bytes([Why.UNKNOWN_REQUEST])
        reply = BoardFrame(kind | REPLY, self.options.board, self._session, request.tag, payload)
        if request.kind != FrameKind.IDENTIFY and request.session == self._session:
            self._last = reply
        return reply

    def _carry_out(self, request: BoardFrame) -> bytes:
        kind, payload = request.kind, request.payload
        if kind == FrameKind.IDENTIFY:
            return self._identity.encode()
        if request.session == protocol.NO_SESSION or (kind != FrameKind.CONFIGURE and request.session != self._session):
            raise _Refusal(Why.WRONG_SESSION)
        if kind == FrameKind.CONFIGURE:
            if not 0.1 <= (interval := protocol.MICROSECONDS.unpack(payload)[0] / 1e6) <= 60:
                raise _Refusal(Why.OUT_OF_RANGE)
            self._session, self._interval, self._end = request.session, interval, None
            return b""
        if kind == FrameKind.START:
            self._end = self.now() + protocol.MICROSECONDS.unpack(payload)[0] / 1e6 + self._interval
            self._sequence = self._trim = 0
            return b""
        if kind == FrameKind.READ:
            return self._read(*protocol.QUESTION.unpack(payload))
        if kind in (FrameKind.SET, FrameKind.GET):
            return self._output(payload[: OUTPUT.size], payload[OUTPUT.size :] if kind == FrameKind.SET else None)
        raise _Refusal(Why.UNKNOWN_REQUEST)

    def _output(self, which: bytes, setting: bytes | None) -> bytes:
        code, number = OUTPUT.unpack(which)
        if code >= len(OUTPUTS) or (place := (OUTPUTS[code], number)) not in self._outputs:
            raise _Refusal(Why.NO_SUCH_OUTPUT)
        if setting is not None:
            if not abs(value := VALUE.unpack(setting)[0]) <= LIMIT:
                raise _Refusal(Why.OUT_OF_RANGE)
            self._outputs[place] = value
        return VALUE.pack(self._outputs[place])

    def _read(self, held: int, trim: int) -> bytes:
        if self._end is None:
            raise _Refusal(Why.NOT_COUNTING)
        now, length = self.now(), self._interval * (1 + self._trim / 1e6)
        if now >= self._end:
            passed = int((now - self._end) // length) + 1
            self._sequence, self._end, self._buffer = self._sequence + passed, self._end + passed * length, None
        self._trim = trim
        progress = protocol.PROGRESS.pack(self._sequence, round((self._end - now) * 1e6))
        if self._sequence in (0, held):
            return progress
        self._buffer = self._buffer or self._measure()
        return progress + self._buffer

    def _measure(self) -> bytes:
        counts, *analog = (
            [self.value(record) if (record := self._records.get((kind, n + 1))) else 0 for n in range(size)]
            for kind, size in self._identity.inputs.items()
        )
        parts = np.clip(np.array(counts), 0, 2**32 - 1).astype("<u4"), *(np.array(each, "<f4") for each in analog)
        return b"".join(part.tobytes() for part in parts)
