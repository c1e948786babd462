"""A client's TCP connection: framing, and flow control that keeps a slow client's trouble its own."""

import asyncio
import logging
import socket
import time

from stationioc.layout.record_types import MAX_ARRAY_BYTES
from stationioc.serve.ca.messages import Header, parse_header

MAX_MESSAGE = MAX_ARRAY_BYTES + 1024
SOCKET_BACKLOG = 2**20  # unsent bytes past which a client counts as busy
EVENT_BACKLOG = 8 * 2**20  # events kept for a busy client, in bytes ...
EVENT_DELAY = 2.0  # ... and in seconds; past either, it is sent only the latest values
TIME_SLICE = 0.005
LARGE = SOCKET_BACKLOG // 8  # so much goes to the socket at once

Parts = tuple[bytes | memoryview, ...]  # of one message

log = logging.getLogger(__name__)


class ProtocolError(Exception):
    """The peer does not speak Channel Access."""


class Connection(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self) -> None:
        self.address = ""
        self._loop = asyncio.get_running_loop()
        self._input = bytearray()
        self._discarding = 0
        self._output: list[bytes | memoryview] = []
        self._output_size = 0
        self._backlog: list[bytes | memoryview] = []
        self._backlog_size = 0
        self._backlog_since = 0.0
        self._socket_full = False
        self._events_off = False
        self._flush_due = False

    def admit(self, header: Header) -> bool:
        """Whether to take a message's payload, or to read past it. Raises `ProtocolError`."""
        raise NotImplementedError

    def handle(self, header: Header, payload: bytes) -> None:
        raise NotImplementedError

    def catch_up(self) -> None:
        """Send the present value of each monitor that has missed events."""
        raise NotImplementedError

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        self.address = (transport.get_extra_info("peername") or ("",))[0]
        transport.set_write_buffer_limits(SOCKET_BACKLOG)
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    def close(self) -> None:
        self.flush()
        self._transport.abort()

    def data_received(self, data: bytes) -> None:
        self._input += data
        self._work()

    def _work(self) -> None:
        if self._transport.is_closing():
            return
        self._flush_due = True
        try:
            unfinished = self._handle_input()
        except ProtocolError as error:
            log.warning("closed the Channel Access connection from %s: %s", self.address, error)
            self.close()
            return
        self.flush()
        if unfinished:
            self._transport.pause_reading()
            if not self._socket_full:
                self._loop.call_soon(self._work)
        else:
            self._transport.resume_reading()

    def _handle_input(self) -> bool:
        """Returns whether it left whole messages for later."""
        at, data, deadline = 0, self._input, time.monotonic() + TIME_SLICE
        try:
            while at < len(data):
                if self._discarding:
                    skipped = min(self._discarding, len(data) - at)
                    at, self._discarding = at + skipped, self._discarding - skipped
                if not (parsed := parse_header(data, at)):
                    return False
                if self._socket_full or (at and time.monotonic() > deadline):
                    return True
                header, start = parsed
                if not self.admit(header):
                    at, self._discarding = start, header.size
                    continue
                if len(data) < start + header.size:
                    return False
                at = start + header.size
                self.handle(header, bytes(data[start:at]))
            return False
        finally:
            del data[:at]

    def send(self, *parts: bytes | memoryview) -> None:
        for part in parts:
            if len(part) > LARGE:  # so that it is not copied to be joined
                self._write()
            self._output.append(part)
            self._output_size += len(part)
            if self._output_size > LARGE:
                self._write()
        if not self._flush_due:
            self._flush_due = True
            self._loop.call_soon(self.flush)

    def flush(self) -> None:
        self._flush_due = False
        self._write()

    def _write(self) -> None:
        output, self._output, self._output_size = self._output, [], 0
        if output and not self._transport.is_closing():
            self._transport.write(output[0] if len(output) == 1 else b"".join(output))

    @property
    def busy(self) -> bool:
        return self._socket_full or self._events_off

    @property
    def overwhelmed(self) -> bool:
        if not self._backlog:
            return False
        return self._backlog_size > EVENT_BACKLOG or time.monotonic() - self._backlog_since > EVENT_DELAY

    def send_event(self, *parts: bytes | memoryview) -> None:
        if not self._backlog and not self.busy:
            self.send(*parts)
            return
        if not self._backlog:
            self._backlog_since = time.monotonic()
        self._backlog += parts
        self._backlog_size += sum(map(len, parts)) + 48

    def release_backlog(self) -> None:
        backlog, self._backlog, self._backlog_size = self._backlog, [], 0
        if backlog:
            self.send(b"".join(backlog))

    def switch_events(self, on: bool) -> None:
        self._events_off = not on
        self._resume_events()

    def pause_writing(self) -> None:
        self._socket_full = True

    def resume_writing(self) -> None:
        self._socket_full = False
        # Requests first: a client that never quite keeps up must still have its puts and echoes answered.
        self._loop.call_soon(self._work)
        self._loop.call_soon(self._resume_events)

    def _resume_events(self) -> None:
        if not self.busy and not self._transport.is_closing():
            self.release_backlog()
            self.catch_up()
