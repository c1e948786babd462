"""Subscribing and putting by Channel Access, with libca.

Directly, because a channel must be opened anew to restart its search, and subscribed anew when its type changes.
"""

import ctypes
import logging
import math
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial

import numpy as np
from epicscorelibs.ca import cadef
from epicscorelibs.ca import dbr as host

from stationioc.clients.errands import Errands
from stationioc.clients.lanes import CA_FORMS, LONGEST, RECORD, Lane
from stationioc.clients.sink import Sink
from stationioc.clients.threads import keep_state, this_thread
from stationioc.epics import DBE_PROPERTY, EPOCH, MAX_STRING
from stationioc.errors import Refused
from stationioc.records.batch import MetadataKey, PvMetadata, Received
from stationioc.serve.ca import dbr
from stationioc.serve.gate import Done
from stationioc.text import decoded
from stationioc.times import SECOND

_TYPES = ("string", "int16", "float32", "enum", "uint8", "int32", "float64")
_NORMAL, _pack = cadef.ECA_NORMAL, RECORD.pack
_HEAD = struct.Struct("=HHII")
_ELEMENTS = [element.newbyteorder("=") for element in dbr.ELEMENTS]
_TIME_SIZES = [dbr.value_offset(7 * dbr.TIME + base) for base in range(7)]  # up to the value
_CTRL_SIZES = [dbr.value_offset(7 * dbr.CTRL + base) for base in range(7)]
_LIMITS: dict[MetadataKey, str] = {
    "lopr": "lower_disp",
    "hopr": "upper_disp",
    "drvl": "lower_ctrl",
    "drvh": "upper_ctrl",
}
_LIMITS |= {"lolo": "lower_alarm", "low": "lower_warning", "high": "upper_warning", "hihi": "upper_alarm"}

# Each call into libca gives up the GIL, and a flood of events would keep it. So events give way to subscribing.
GIVE_WAY = 0.001
LONGEST_GIVING = 0.1  # for one subscription, which waits for longer if its server has frozen

log = logging.getLogger(__name__)


class _EventArguments(ctypes.Structure):
    """As `event_handler_args`, but with data that is read by slicing, which is quickest."""

    _fields_ = [
        (name, ctypes.POINTER(ctypes.c_char) if name == "raw_dbr" else kind)
        for name, kind in cadef.event_handler_args._fields_
    ]


class CaContext:
    """libca reads the environment soon after this is made."""

    def __init__(self) -> None:
        self.errands = Errands("ca", self._flush)
        self.subscribing_until = 0.0
        self.errands.add(self._create)

    def _create(self) -> None:
        cadef.ca_context_create(1)
        cadef.ca_add_exception_event(_on_exception, None)

    def _flush(self) -> None:
        cadef.ca_flush_io()
        self.subscribing_until = 0.0


class CaSource:
    protocol = "ca"

    def __init__(self, sink: Sink, context: CaContext, lane: Lane | None) -> None:
        self.sink = sink
        self._context = context
        self._lane = lane

    @property
    def found(self) -> bool:
        return self._channel.found

    def open(self) -> None:
        self._channel = _Search(self.sink, self._context, self._lane)
        self._context.errands.add(self._channel.create)

    def mute(self) -> None:
        self._channel.muted = True
        with self._channel.delivering:
            pass

    def close(self, forget: bool = True) -> None:
        self.mute()
        self._context.errands.add(self._channel.clear)

    def put(self, value: Received, wait: bool, done: Done) -> Callable[[], None]:
        if isinstance(value, str) and self.sink.name.endswith("$"):
            value = np.frombuffer(value.encode() + b"\0", np.uint8)
        elif any(isinstance(item, str) and len(item.encode()) > MAX_STRING for item in np.ravel(value).tolist()):
            raise Refused(f"Channel Access carries {MAX_STRING} bytes of text; put to {self.sink.name}.VAL$")
        unsent = [value]
        self._context.errands.add(partial(self._channel.put, unsent, wait, done))
        return unsent.clear


class _Search:
    """One search for a PV, and what came of it. Its methods are errands, but for `changed`."""

    def __init__(self, sink: Sink, context: CaContext, lane: Lane | None) -> None:
        self.sink = sink
        self.context = context
        self.lane = lane
        self.found = self.muted = False
        self.delivering = threading.Lock()
        self.puts: set[object] = set()  # libca keeps no reference to what it will call
        self._id: int | None = None
        self._subscriptions: list[_Subscription] = []

    def create(self) -> None:
        made = ctypes.c_void_p()
        cadef.ca_create_channel(self.sink.name, _on_connection, ctypes.py_object(self), 0, ctypes.byref(made))
        self._id = made.value

    def clear(self) -> None:
        if self._id:
            cadef.ca_clear_channel(self._id)
        self._id, self._subscriptions = None, []

    def put(self, unsent: list[Received], wait: bool, done: Done) -> None:
        for value in unsent[:1]:
            self.puts.add(put := (self, done))
            try:
                code, count, data, _array = host.value_to_dbr(self._id, cadef.ca_field_type(self._id), value)
                if wait:
                    cadef.ca_array_put_callback(code, count, self._id, data, _on_put, ctypes.py_object(put))
                else:
                    cadef.ca_array_put(code, count, self._id, data)
                    self.puts.discard(put)
                    done(None)
            except (cadef.CAException, cadef.Disconnected, ValueError, TypeError, AssertionError) as error:
                self.puts.discard(put)
                done(str(error) or type(error).__name__)

    def changed(self, chid: int, connected: bool) -> None:
        """In libca's thread. A subscription outlives an outage, unless the PV has come back as another type."""
        self.found = connected
        if not connected:
            with self.delivering:
                if not self.muted:
                    self.sink.lost()
            return
        with suppress(cadef.Disconnected):
            native = cadef.ca_field_type(chid), cadef.ca_element_count(chid)
            for subscription in self._subscriptions:
                subscription.valid = subscription.native == native
            self.context.errands.add(partial(self._subscribe, chid, native))

    def _subscribe(self, chid: int, native: tuple[int, int]) -> None:
        if self.muted or (self._subscriptions and self._subscriptions[0].valid):
            return
        for old in self._subscriptions:
            cadef.ca_clear_subscription(old.id)
        self._subscriptions = [_PropertySubscription(self, native), _ValueSubscription(self, native)]
        self.context.subscribing_until = time.monotonic() + LONGEST_GIVING
        for subscription in self._subscriptions:
            subscription.start(chid)


class _Subscription:
    family: int
    count: int
    mask: int
    buffer: bytearray | None = None  # of its lane, if its events go there

    def __init__(self, channel: _Search, native: tuple[int, int]) -> None:
        self.channel = channel
        self.sink = channel.sink
        self.native = native
        self.valid = True
        self.id = ctypes.c_void_p()
        self.base, self.capacity = native
        self.is_text = self.base == dbr.CHAR and self.sink.name.endswith("$")
        self.is_array = self.capacity != 1 and not self.is_text
        self.kind = "string" if self.is_text else _TYPES[self.base] + "[]" * self.is_array

    def start(self, chid: int) -> None:
        request = 7 * self.family + self.base, self.count, chid, self.mask
        try:
            cadef.ca_create_subscription(*request, _on_event, ctypes.py_object(self), ctypes.byref(self.id))
        except cadef.CAException as error:
            self.sink.report(f"cannot subscribe: {error}")

    def deliver(self, event: _EventArguments) -> None:
        if self.valid and event.status == cadef.ECA_NORMAL:
            self.take(ctypes.addressof(event.raw_dbr.contents), event.count)
        elif self.valid and isinstance(self, _ValueSubscription):
            self.sink.report(cadef.ca_message(event.status))
            self.sink.lost()

    def take(self, address: int, count: int) -> None:
        raise NotImplementedError


class _ValueSubscription(_Subscription):
    family, count = dbr.TIME, 0

    def __init__(self, channel: _Search, native: tuple[int, int]) -> None:
        super().__init__(channel, native)
        self.mask = self.sink.mask
        self._offset, self._element = _TIME_SIZES[self.base], _ELEMENTS[self.base]
        if (lane := channel.lane) and self.kind in CA_FORMS:
            self.buffer, self.tag = lane.buffer, lane.tag(CA_FORMS[self.kind])
            self.size = self._offset + self._element.itemsize

    def take(self, address: int, count: int) -> None:
        if self.buffer and self.channel.lane:
            self.channel.lane.drain()
        data = ctypes.string_at(address, self._offset + count * self._element.itemsize)
        status, severity, seconds, nanoseconds = _HEAD.unpack_from(data)
        array = np.frombuffer(data, self._element, count, self._offset)
        value: Received
        if self.is_text:
            value = decoded(array.tobytes())
        elif self.base == dbr.STRING:
            texts = [decoded(item) for item in array.tolist()]
            value = texts if self.is_array else "".join(texts)
        else:
            value = array.item() if count and not self.is_array else array
        kind = self.kind if count or self.is_array or isinstance(value, str) else self.kind + "[]"
        self.sink.sample(kind, value, seconds + EPOCH // SECOND, nanoseconds, min(severity, 3), min(status, 255))


class _PropertySubscription(_Subscription):
    family, count, mask = dbr.CTRL, 1, DBE_PROPERTY

    def take(self, address: int, count: int) -> None:
        head = ctypes.string_at(address, _CTRL_SIZES[self.base])[4:]  # without the alarm
        self.sink.describe({"type": self.kind, "nelm": self.capacity, **_properties(self.base, head)})


@lru_cache(256)  # most PVs are like many others
def _properties(base: int, data: bytes) -> PvMetadata:
    if base == dbr.STRING:
        return {}
    layout = host.DbrCodeToType[7 * dbr.CTRL + base]
    head = layout.from_buffer_copy((bytes(4) + data).ljust(ctypes.sizeof(layout), b"\0"))
    if base == dbr.ENUM:
        return {"states": [decoded(bytes(label)) for label in head.raw_strs[: head.no_str]]}
    metadata: PvMetadata = {}
    for key, name in _LIMITS.items():
        if math.isfinite(limit := getattr(head, f"{name}_limit")):
            metadata[key] = limit
    metadata |= {"egu": decoded(bytes(head.units)), "prec": getattr(head, "precision", 0)}
    return metadata


def _connection_changed(arguments: cadef.ca_connection_handler_args) -> None:
    if not this_thread.is_kept:
        keep_state()
    cadef.ca_puser(arguments.chid).changed(arguments.chid, arguments.op == cadef.CA_OP_CONN_UP)


def _event(arguments: _EventArguments) -> None:
    """In the thread that reads its server's connection, whose state was kept when its first channel connected."""
    subscription = arguments.usr
    channel = subscription.channel
    if (until := channel.context.subscribing_until) and time.monotonic() < until:
        time.sleep(GIVE_WAY)
    with channel.delivering:
        if not channel.muted:
            buffer = subscription.buffer
            if buffer is not None and subscription.valid and arguments.count == 1 and arguments.status == _NORMAL:
                buffer += _pack(arguments.raw_dbr[: subscription.size], subscription.tag, time.time_ns())
                if len(buffer) >= LONGEST:
                    channel.lane.drain()
            else:
                subscription.deliver(arguments)
            return
    cadef.ca_clear_subscription(subscription.id)  # this thread holds the lock that any other would have to wait for


def _put_done(arguments: cadef.event_handler_args) -> None:
    channel, done = put = arguments.usr
    channel.puts.discard(put)
    done(None if arguments.status == cadef.ECA_NORMAL else cadef.ca_message(arguments.status))


def _exception(arguments: cadef.exception_handler_args) -> None:
    log.info("Channel Access: %s: %s", cadef.ca_message(arguments.stat), decoded(arguments.ctx or b""))


_on_connection = cadef.connection_handler(_connection_changed)
_on_event = ctypes.cast(ctypes.CFUNCTYPE(None, _EventArguments)(_event), cadef.event_handler)
_on_put = cadef.event_handler(_put_done)
_on_exception = cadef.exception_handler(_exception)
