"""Requests to one unit, in pymodbus's frames, over a link.

pymodbus's clients are not used, as each opens a port of its own. Nor is its search for a reply, which lets a
transaction number of 0 match any request.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast

import numpy as np
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu import bit_message as bits
from pymodbus.pdu import register_message as registers

from stationioc.links.stream import DOUBT, Stream
from stationioc.times import format_duration

from .model import BIT_TABLES, ModbusOptions
from .point import Cells, describe
from .rejection import UNREACHABLE, Rejection
from .units import Unit, Units

READS: dict[str, type[ModbusPDU]] = {
    "coil": bits.ReadCoilsRequest,
    "discrete": bits.ReadDiscreteInputsRequest,
    "holding": registers.ReadHoldingRegistersRequest,
    "input": registers.ReadInputRegistersRequest,
}
READ_TABLES = {read.function_code: table for table, read in READS.items()}
EXCEPTION = 0x80  # added to the function of the request
LONGEST_FRAME = 260
KEPT = 4 * LONGEST_FRAME  # of the input: a flood must not make the search outlast the time-out
SHOWN = 12  # bytes of what was no reply, for the message
LEAST_GAP = 0.00175  # between RTU frames, at any speed


class Master:
    """Use it only while the link is held."""

    def __init__(self, link: Stream, options: ModbusOptions) -> None:
        self._link = link
        self._options = options
        self._units = Units()
        self._is_rtu = (options.framing or link.kind) != "tcp"
        self._decoder = DecodePDU(is_server=False)
        self._framer = (FramerRTU if self._is_rtu else FramerSocket)(self._decoder)
        self._gap = options.pause
        if self._is_rtu and link.kind == "serial":
            character = 1 + link.keys.bits + (link.keys.parity != "none") + link.keys.stop_bits
            self._gap = max(options.pause, 3.5 * character / link.keys.baud, LEAST_GAP)

    @property
    def _unit(self) -> Unit:
        return self._units.by_address[self._options.unit]

    def join(self) -> None:
        """At each opening. What was known of the units is kept, as a terminal server may still hold a late reply."""
        self._units = cast(Units, self._link.shared.setdefault("modbus", self._units))
        if not self._units.claim_turn(self._unit, self._link.timeout):
            raise TimeoutError(self._unit.silence)

    def read(self, table: str, start: int, count: int) -> Cells:
        request = READS[table](address=start, count=count)
        reply = self._decoder.decode(self._ask(request, table, "reading"))
        return np.array(reply.bits[:count] if table in BIT_TABLES else reply.registers, np.uint16)

    def write(self, table: str, start: int, cells: Cells) -> None:
        is_single = len(cells) == 1 and not self._options.write_multiple
        request: ModbusPDU
        if table == "coil":
            coils = bits.WriteSingleCoilRequest if is_single else bits.WriteMultipleCoilsRequest
            request = coils(address=start, bits=cells.astype(bool).tolist())
        else:
            holding = registers.WriteSingleRegisterRequest if is_single else registers.WriteMultipleRegistersRequest
            request = holding(address=start, registers=cells.tolist())
        self._ask(request, table, "writing")

    def write_masked(self, address: int, mask: int, value: int) -> None:
        self._ask(registers.MaskWriteRegisterRequest(address, ~mask & 0xFFFF, value), "holding", "writing")

    def _ask(self, request: ModbusPDU, table: str, verb: str) -> bytes:
        """The reply, from its function on. Raises `Rejection` for an exception."""
        place, function = describe(table, request.address, request.count), request.function_code
        about = f"{verb} {place} of unit {self._options.unit} with function {function}"
        is_read = function in READ_TABLES
        # An RTU reply does not name its request, so the next one may be a late one, or an echo. A read uses that up.
        if self._is_rtu and (function in self._unit.unanswered or (not is_read and self._units.echoes is None)):
            self._exchange(request if is_read else READS[table](address=request.address, count=1), f"before {about}")
        reply = self._exchange(request, about)
        if reply[0] & EXCEPTION:
            raise Rejection(reply[1], about)
        # The reply to a write repeats the beginning of the request.
        if not is_read and self._unit_and(reply) not in self._framer.buildFrame(request):
            raise ValueError(f"the reply {reply.hex(' ')} does not confirm {about}")
        return reply

    def _exchange(self, request: ModbusPDU, about: str) -> bytes:
        unit, link = self._unit, self._link
        request.dev_id, request.transaction_id = self._options.unit, self._units.next_transaction()
        deadline = time.monotonic() + self._options.pause + link.timeout
        is_in_doubt = unit.unanswered or time.monotonic() < unit.failed_at + DOUBT * link.timeout
        with self._noting_silence(about):
            self._await_quiet(deadline - link.timeout / 2)
            unit.unanswered.add(request.function_code)
            link.write(frame := self._framer.buildFrame(request), unit)
            reply, rest = self._await_reply(request, frame, deadline)
            if self._is_rtu and is_in_doubt:
                link.end()  # now, as the next request may be sent on the strength of this reply
                if unit.without_unasked(rest):
                    raise ValueError("a late reply to an earlier request got in the way")
            # Any other reply is known by its transaction number or its unit, and need not wait for the link's check.
            link.begin()
            unit.unanswered.clear()
            if reply[0] & EXCEPTION and reply[1] in UNREACHABLE:
                raise TimeoutError(str(Rejection(reply[1], "")).strip())
        return reply

    @contextmanager
    def _noting_silence(self, about: str) -> Iterator[None]:
        self._unit.silence = ""
        try:
            yield
        except TimeoutError as error:
            self._unit.silence, self._unit.failed_at = f"{error} {about}", time.monotonic()
            raise TimeoutError(self._unit.silence) from None

    def _await_quiet(self, deadline: float) -> None:
        while self._gap:
            time.sleep(max(self._link.heard_at + self._gap - time.monotonic(), 0))
            if not self._link.overhear(0):
                return
            if time.monotonic() + self._gap > deadline:
                raise TimeoutError("the wire is never silent, which prevents")

    def _await_reply(self, request: ModbusPDU, frame: bytes, deadline: float) -> tuple[bytes, bytes]:
        """The reply, and what came after it. Noise, and the replies to other requests, are passed over."""
        is_read = request.function_code in READ_TABLES
        data = first = b""
        with suppress(TimeoutError):
            while (left := deadline - time.monotonic()) > 0:
                more = self._link.read(timeout=left)
                first, data = (first + more)[:SHOWN], (data + more)[-KEPT:]
                # The echo of a write would pass for its reply.
                heard = data.partition(frame)[2] if self._units.echoes and not is_read else data
                for reply in self._candidates(request, heard):
                    whole = self._framer.encode(reply, request.dev_id, request.transaction_id)
                    before, found, after = heard.partition(whole)
                    if found:
                        if is_read:
                            self._units.echoes = frame in before
                        return reply, after
        waited = format_duration(self._link.timeout)
        raise TimeoutError(f"no valid reply in {waited} (heard {first.hex(' ')})" if first else f"no reply in {waited}")

    def _candidates(self, request: ModbusPDU, data: bytes) -> Iterator[bytes]:
        """The stretches of the data that begin as a reply to the request does, and are as long."""
        for head, size in (_shape(request), (bytes([request.function_code | EXCEPTION]), 2)):
            at = 0
            while at := data.find(self._unit_and(head), at) + 1:
                if at + size <= len(data):
                    yield data[at : at + size]

    def _unit_and(self, data: bytes) -> bytes:
        """In both framings the unit comes just before the function."""
        return bytes([self._options.unit]) + data


def _shape(request: ModbusPDU) -> tuple[bytes, int]:
    """How the reply begins, and its size."""
    function = request.function_code
    if table := READ_TABLES.get(function):
        count = (request.count + 7) // 8 if table in BIT_TABLES else 2 * request.count
        return bytes([function, count]), 2 + count
    is_masked = isinstance(request, registers.MaskWriteRegisterRequest)
    return bytes([function]) + request.address.to_bytes(2), 7 if is_masked else 5
