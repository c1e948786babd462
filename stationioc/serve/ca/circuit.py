"""A virtual circuit: one client's channels, and the answers to its requests."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from stationioc.errors import Refused
from stationioc.layout.values import Array
from stationioc.records.batch import Sample
from stationioc.records.channel import Channel
from stationioc.records.table import Table
from stationioc.serve.ca import dbr, messages
from stationioc.serve.ca.connection import LARGE, MAX_MESSAGE, Connection, Parts, ProtocolError
from stationioc.serve.ca.messages import Command, Header, message
from stationioc.serve.ca.monitors import Monitor, Monitors
from stationioc.serve.gate import Client, Gate

SPARE_CHANNELS = 10_000  # a client may open these and four for each record, and as many monitors
MAX_PLAIN_PAYLOAD = 16_384  # of any message that is not a put
MAX_AS_TEXT = 100_000  # elements converted between numbers and text in one request
MAX_HELD_READS = 16
LONGEST_HOLD = 0.5
_READ, _WRITE = 1, 2
_DO_REPLY = 10

log = logging.getLogger(__name__)


class _Open:
    __slots__ = ("channel", "cid", "monitors", "reads", "writable", "writing")

    def __init__(self, channel: Channel, cid: int) -> None:
        self.channel = channel
        self.cid = cid
        self.monitors: tuple[Monitor, ...] = ()
        self.reads: tuple[Header, ...] = ()
        self.writable: bool | None = None
        self.writing = 0


class Owner(Protocol):
    """What a circuit needs of its server."""

    table: Table
    gate: Gate
    port: int
    skipped: int

    def enter(self, circuit: "Circuit") -> bool: ...

    def leave(self, circuit: "Circuit") -> None: ...

    def subscribe(self, monitor: Monitor) -> None: ...

    def unsubscribe(self, monitor: Monitor) -> None: ...


class Circuit(Connection):
    def __init__(self, server: Owner) -> None:
        super().__init__()
        self.channels: dict[int, _Open] = {}
        self.monitors = Monitors()
        self._server = server
        self._client = Client("", "", "ca")
        self._next_sid = 0
        self._next_behind = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._client = self._client._replace(address=self.address)
        if self._server.enter(self):
            self.send(message(Command.VERSION, 0, messages.VERSION))
        else:
            self.close()

    def connection_lost(self, exc: Exception | None) -> None:
        for sid in list(self.channels):
            self._close_channel(sid)
        self._server.leave(self)

    def admit(self, header: Header) -> bool:
        if header.command not in self._HANDLERS:
            raise ProtocolError(f"unknown command {header.command}")
        is_put = header.command in (Command.WRITE, Command.WRITE_NOTIFY)
        if header.size > (MAX_MESSAGE if is_put else MAX_PLAIN_PAYLOAD):
            raise ProtocolError(f"a message of {header.size} bytes")
        if header.size <= MAX_PLAIN_PAYLOAD or not (opened := self._opened(header)):
            return header.size <= MAX_PLAIN_PAYLOAD
        # A large put is refused from its header, so that no client can make us hold more than the record could.
        capacity = dbr.native(opened.channel.unfiltered)[1]
        if not opened.writable:
            self._refuse_put(header, opened, "no write access")
        elif header.type >= 35 or header.size > dbr.payload_size(header.type, capacity) + 8:
            self._refuse_put(header, opened, f"holds {capacity} elements, not {header.elements}")
        else:
            return True
        return False

    def handle(self, header: Header, payload: bytes) -> None:
        self._HANDLERS[header.command](self, header, payload)

    def _opened(self, header: Header) -> _Open | None:
        """None for a channel that we have closed, as a request may cross that news on the wire."""
        if header.first >= self._next_sid:
            raise ProtocolError(f"unknown channel {header.first}")
        return self.channels.get(header.first)

    def _ignore(self, header: Header, payload: bytes) -> None:
        pass

    def _echo(self, header: Header, payload: bytes) -> None:
        self.send(message(header.command, header.type, header.elements, header.first, header.second, payload))

    def _flow(self, header: Header, payload: bytes) -> None:
        self.switch_events(on=header.command == Command.EVENTS_ON)

    def _client_name(self, header: Header, payload: bytes) -> None:
        if not self._next_sid:  # as in base, a client cannot change its name once it has channels
            name, client = messages.text(payload), self._client
            self._client = (
                client._replace(user=name) if header.command == Command.CLIENT_NAME else client._replace(host=name)
            )

    def _search(self, header: Header, payload: bytes) -> None:
        if Channel.find(self._server.table, messages.text(payload)):
            self.send(messages.found(self._server.port, header, b""))
        elif header.type == _DO_REPLY:
            self.send(message(Command.NOT_FOUND, header.type, header.elements, header.first, header.second))

    def _create(self, header: Header, payload: bytes) -> None:
        channel = Channel.find(self._server.table, messages.text(payload))
        if not channel or self._at_limit(len(self.channels), "channels") or self._next_sid == 2**32:
            self.send(message(Command.CREATE_FAILED, first=header.first))
            return
        opened = self.channels[self._next_sid] = _Open(channel, header.first)
        self.announce_rights([opened])
        self.send(message(Command.CREATE_CHANNEL, *dbr.native(channel), opened.cid, self._next_sid))
        self._next_sid += 1

    def _at_limit(self, count: int, what: str) -> bool:
        if count < SPARE_CHANNELS + 4 * len(self._server.table.rows):
            return False
        log.warning("refused more than %d %s to the client at %s", count, what, self.address)
        return True

    def announce_rights(self, channels: Iterable[_Open]) -> None:
        for opened in channels:
            if (writable := self._server.gate.may_write(opened.channel, self._client)) != opened.writable:
                opened.writable = writable
                self.send(message(Command.ACCESS_RIGHTS, first=opened.cid, second=_READ | _WRITE * writable))

    def _clear(self, header: Header, payload: bytes) -> None:
        if self._opened(header):
            self.release_backlog()
            self._close_channel(header.first)
        self.send(message(Command.CLEAR_CHANNEL, first=header.first, second=header.second))

    def withdraw(self, rows: set[int], names: set[str]) -> None:
        for sid, opened in list(self.channels.items()):
            if opened.channel.row in rows or opened.channel.name in names:
                self.release_backlog()
                self._close_channel(sid)
                self.send(message(Command.SERVER_DISCONNECT, first=opened.cid))

    def _close_channel(self, sid: int) -> None:
        for monitor in self.channels.pop(sid).monitors:
            self._server.unsubscribe(monitor)

    def _to_read(self, header: Header) -> _Open | None:
        if not dbr.readable(header.type):
            raise ProtocolError(f"unknown DBR type {header.type}")
        if not (opened := self._opened(header)):
            return None
        native, capacity = dbr.native(opened.channel)
        if header.elements > capacity:
            self.send(messages.error(header, opened.cid, messages.BADCOUNT, f"holds {capacity} elements"))
        elif capacity > 1 and (why := _too_large(header, native, header.elements or capacity)):
            self.send(messages.error(header, opened.cid, messages.TOLARGE, why))
        else:
            return opened
        return None

    def _read(self, header: Header, payload: bytes) -> None:
        if not (opened := self._to_read(header)):
            return
        if self._server.gate.refresh(opened.channel, partial(self._refreshed, opened, header)):
            return
        # caput reads straight after a put that it does not wait for, and should see what the device took.
        if opened.writing and len(opened.reads) < MAX_HELD_READS:
            if not opened.reads:
                self._loop.call_later(LONGEST_HOLD, self._answer_reads, opened)
            opened.reads += (header,)
        else:
            self._answer_reads(opened, header)

    def _refreshed(self, opened: _Open, header: Header, error: str | None) -> None:
        if error is None:
            self._answer_reads(opened, header)
        elif header.first in self.channels:
            self.send(messages.error(header, opened.cid, messages.GETFAIL, f"{opened.channel.name}: {error}"))

    def _answer_reads(self, opened: _Open, *more: Header) -> None:
        reads, opened.reads, channel = opened.reads + more, (), opened.channel
        for read in reads:
            if read.first in self.channels:
                self.send(*_reply(read.command, channel, channel.read(), read.type, read.elements, read.second))

    def _subscribe(self, header: Header, payload: bytes) -> None:
        if len(payload) < 14 or header.second in self.monitors.by_id:
            raise ProtocolError("a malformed or repeated subscription")
        if not (opened := self._to_read(header)):
            return
        if self._at_limit(len(self.monitors.by_id), "monitors"):
            self.send(messages.error(header, opened.cid, messages.ALLOCMEM, "too many monitors"))
            return
        mask = int.from_bytes(payload[12:14])
        monitor = Monitor(self, opened.channel, header.first, header.second, header.type, header.elements, mask)
        opened.monitors += (monitor,)
        self._server.subscribe(monitor)
        if opened.channel.unfiltered is not opened.channel:
            opened.channel.event(None, mask)  # the first event counts in a filter, though none holds it back
        self.post(monitor, None, None)

    def _unsubscribe(self, header: Header, payload: bytes) -> None:
        if monitor := self.monitors.by_id.get(header.second):
            opened = self.channels[monitor.sid]
            opened.monitors = tuple(other for other in opened.monitors if other is not monitor)
            self._server.unsubscribe(monitor)
            self.release_backlog()
            self.send(message(Command.EVENT_ADD, monitor.type, monitor.count, monitor.sid, monitor.id))

    def post(self, monitor: Monitor, sample: Sample | None, mask: int | None) -> None:
        if self.overwhelmed:
            self.miss([monitor.slot])
        elif sample := monitor.channel.event(sample, mask):
            self.monitors.behind[monitor.slot] = False
            self.send_event(
                *_reply(Command.EVENT_ADD, monitor.channel, sample, monitor.type, monitor.count, monitor.id)
            )

    def miss(self, slots: Array | list[int]) -> None:
        self._server.skipped += int(np.count_nonzero(self.monitors.behind[slots]))
        self.monitors.behind[slots] = True

    def catch_up(self) -> None:
        behind = np.flatnonzero(self.monitors.behind)
        # Carry on from where the last attempt stopped, so that a large array cannot keep the others waiting.
        for slot in np.roll(behind, -np.searchsorted(behind, self._next_behind)).tolist():
            if self.busy:
                self._next_behind = slot
                return
            if monitor := self.monitors.by_slot[slot]:
                self.post(monitor, None, None)

    def _write_to(self, header: Header, payload: bytes) -> None:
        if header.type > dbr.CLASS_NAME:
            raise ProtocolError(f"unknown DBR type {header.type}")
        if not (opened := self._opened(header)):
            return
        try:
            if why := _too_large(header, dbr.native(opened.channel)[0], header.elements):
                raise Refused(why)
            channel = dbr.target(opened.channel, header.type)
            value = dbr.decode(channel, header.type, header.elements, payload)
        except Refused as error:
            self._refuse_put(header, opened, str(error))
            return
        unawaited = header.command == Command.WRITE

        def done(error: str | None) -> None:
            self._answer_put(header, opened, error)
            opened.writing -= unawaited
            if not opened.writing:
                self._answer_reads(opened)

        opened.writing += unawaited
        self._server.gate.put(channel, value, self._client, done, not unawaited)

    def _refuse_put(self, request: Header, opened: _Open, why: str) -> None:
        self._server.gate.refuse(opened.channel, self._client, why, partial(self._answer_put, request, opened))

    def _answer_put(self, request: Header, opened: _Open, error: str | None) -> None:
        if request.first not in self.channels:
            return
        failure = messages.PUTFAIL if opened.writable else messages.NOWTACCESS
        if request.command == Command.WRITE_NOTIFY:
            outcome = messages.NORMAL if error is None else failure
            self.send(message(request.command, request.type, request.elements, outcome, request.second))
        elif error is not None:
            self.send(messages.error(request, opened.cid, failure, f"{opened.channel.name}: {error}"))

    _HANDLERS: ClassVar[dict[int, Callable[["Circuit", Header, bytes], None]]] = {
        Command.VERSION: _ignore,
        Command.HOST_NAME: _client_name,
        Command.CLIENT_NAME: _client_name,
        Command.ECHO: _echo,
        Command.READ_SYNC: _echo,
        Command.EVENTS_OFF: _flow,
        Command.EVENTS_ON: _flow,
        Command.SEARCH: _search,
        Command.CREATE_CHANNEL: _create,
        Command.CLEAR_CHANNEL: _clear,
        Command.READ_NOTIFY: _read,
        Command.EVENT_ADD: _subscribe,
        Command.EVENT_CANCEL: _unsubscribe,
        Command.WRITE: _write_to,
        Command.WRITE_NOTIFY: _write_to,
    }


def _too_large(header: Header, native: int, count: int) -> str | None:
    if count > MAX_AS_TEXT and (header.type % 7 == dbr.STRING or header.type >= 35) != (native == dbr.STRING):
        return f"more than {MAX_AS_TEXT} elements cannot be converted to or from text"
    if dbr.payload_size(header.type, count) > MAX_MESSAGE:
        return f"more than {MAX_MESSAGE} bytes"
    return None


def _reply(command: int, channel: Channel, sample: Sample, dbr_type: int, count: int, request: int) -> Parts:
    try:
        head, data, count = dbr.encode(channel, sample, dbr_type, count)
        outcome = messages.NORMAL
    except Refused:
        head, data, outcome = b"", bytes(dbr.payload_size(dbr_type, count)), messages.GETFAIL
    # libca takes an event with no payload for the end of its subscription.
    size = len(head) + len(data) or 8
    start, end = (
        messages.header(command, size + -size % 8, dbr_type, count, outcome, request) + head,
        bytes(-size % 8 if head or data else 8),
    )
    return (start, data, end) if size > LARGE else (b"".join((start, data, end)),)
