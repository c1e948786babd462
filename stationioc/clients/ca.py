"""Subscribing and putting by Channel Access, with libca.

Directly, because a channel must be opened anew to restart its search, and subscribed anew when its type changes.
"""

import asyncio
import ctypes
import logging
import math
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from epicscorelibs.ca import cadef
from epicscorelibs.ca import dbr as host

from stationioc.clients.sink import Sink
from stationioc.epics import DBE_PROPERTY, EPOCH, MAX_STRING
from stationioc.errors import Refused
from stationioc.serve.ca import dbr
from stationioc.times import SECOND

_TYPES = ("string", "int16", "float32", "enum", "uint8", "int32", "float64")
_HEAD = struct.Struct("=HHII")
_LIMITS = {"lopr": "lower_disp", "hopr": "upper_disp", "drvl": "lower_ctrl", "drvh": "upper_ctrl"}
_LIMITS |= {"lolo": "lower_alarm", "low": "lower_warning", "high": "upper_warning", "hihi": "upper_alarm"}

log = logging.getLogger(__name__)

# Each call into libca gives up the GIL, and a flood of events would keep it. So events give way to subscribing.
_subscribing = threading.Event()
GIVE_WAY = 0.001


def start_context() -> None:
    """For this thread. libca reads the environment now."""
    cadef.ca_context_create(1)
    cadef.ca_add_exception_event(_on_exception, None)


class CaSource:
    protocol = "ca"

    def __init__(self, sink: Sink) -> None:
        self.sink = sink
        self.name = sink.name
        self._loop = asyncio.get_running_loop()
        self._channel: int | None = None
        self._subscriptions: list[_Subscription] = []

    @property
    def found(self) -> bool:
        return bool(self._channel) and cadef.ca_state(self._channel) == cadef.cs_conn

    def open(self) -> None:
        channel = ctypes.c_void_p()
        cadef.ca_create_channel(self.name, _on_connection, ctypes.py_object(self), 0, ctypes.byref(channel))
        self._channel = channel.value

    def mute(self) -> None:
        for subscription in self._subscriptions:
            subscription.muted = True

    def close(self, forget: bool = True) -> None:
        if self._channel:
            cadef.ca_clear_channel(self._channel)  # it waits for callbacks under way
            cadef.ca_flush_io()
        self._channel, self._subscriptions = None, []

    def put(self, value: Any, done: Callable[[str | None], None]) -> Any:
        """`done` is called in libca's thread. Returns what must be kept until then."""
        if isinstance(value, str) and self.name.endswith("$"):
            value = np.frombuffer(value.encode() + b"\0", np.uint8)
        elif any(isinstance(item, str) and len(item.encode()) > MAX_STRING for item in np.ravel(value).tolist()):
            raise Refused(f"Channel Access carries {MAX_STRING} bytes of text; put to {self.name}.VAL$")
        try:
            code, count, data, array = host.value_to_dbr(self._channel, cadef.ca_field_type(self._channel), value)
            cadef.ca_array_put_callback(code, count, self._channel, data, _on_put, ctypes.py_object(done))
        except (cadef.CAException, cadef.Disconnected, ValueError, TypeError, AssertionError) as error:
            raise Refused(str(error)) from None
        cadef.ca_flush_io()
        return done, array

    def connected(self, channel: int) -> None:
        """In libca's thread. A subscription outlives an outage, unless the PV has come back as another type."""
        with suppress(cadef.Disconnected, RuntimeError):
            native = cadef.ca_field_type(channel), cadef.ca_element_count(channel)
            for subscription in self._subscriptions:
                subscription.valid = subscription.native == native
            self._loop.call_soon_threadsafe(self._subscribe, channel, native)

    def _subscribe(self, channel: int, native: tuple[int, int]) -> None:
        if channel != self._channel or (self._subscriptions and self._subscriptions[0].valid):
            return
        for old in self._subscriptions:
            cadef.ca_clear_subscription(old.id)
        self._subscriptions = [_Properties(self.sink, native), _Values(self.sink, native)]
        _subscribing.set()
        self._loop.call_soon(_subscribed)  # after the others that wait
        for subscription in self._subscriptions:
            subscription.start(channel)


def _subscribed() -> None:
    cadef.ca_flush_io()
    _subscribing.clear()


class _Subscription:
    family: int
    count: int
    mask: int

    def __init__(self, sink: Sink, native: tuple[int, int]) -> None:
        self.sink = sink
        self.native = native
        self.valid = True
        self.muted = False
        self.id = ctypes.c_void_p()
        self.base, self.capacity = native
        self.is_text = self.base == dbr.CHAR and sink.name.endswith("$")
        self.is_array = self.capacity != 1 and not self.is_text
        self.kind = "string" if self.is_text else _TYPES[self.base] + "[]" * self.is_array

    def start(self, channel: int) -> None:
        request = 7 * self.family + self.base, self.count, channel, self.mask
        try:
            cadef.ca_create_subscription(*request, _on_event, ctypes.py_object(self), ctypes.byref(self.id))
        except cadef.CAException as error:
            self.sink.report(f"cannot subscribe: {error}")

    def take(self, address: int, count: int) -> None:
        raise NotImplementedError


class _Values(_Subscription):
    family, count = dbr.TIME, 0

    def __init__(self, sink: Sink, native: tuple[int, int]) -> None:
        super().__init__(sink, native)
        self.mask = sink.mask
        self._offset = dbr.value_offset(7 * dbr.TIME + self.base)
        self._element = dbr.ELEMENTS[self.base].newbyteorder("=")

    def take(self, address: int, count: int) -> None:
        data = ctypes.string_at(address, self._offset + count * self._element.itemsize)
        status, severity, seconds, nanoseconds = _HEAD.unpack_from(data)
        value: Any = np.frombuffer(data, self._element, count, self._offset)
        if self.is_text:
            value = dbr.decoded(value.tobytes())
        elif self.base == dbr.STRING:
            value = [dbr.decoded(item) for item in value.tolist()]
            value = value if self.is_array else "".join(value)
        elif not self.is_array and count:
            value = value.item()
        kind = self.kind if count or self.is_array or isinstance(value, str) else self.kind + "[]"
        self.sink.sample(kind, value, seconds + EPOCH // SECOND, nanoseconds, min(severity, 3), min(status, 255))


class _Properties(_Subscription):
    family, count, mask = dbr.CTRL, 1, DBE_PROPERTY

    def take(self, address: int, count: int) -> None:
        metadata: dict[str, Any] = {"type": self.kind, "nelm": self.capacity}
        if self.base != dbr.STRING:
            head = host.DbrCodeToType[7 * dbr.CTRL + self.base].from_address(address)
            if self.base == dbr.ENUM:
                metadata["states"] = [dbr.decoded(bytes(label)) for label in head.raw_strs[: head.no_str]]
            else:
                limits = {key: getattr(head, f"{name}_limit") for key, name in _LIMITS.items()}
                metadata |= {key: limit for key, limit in limits.items() if math.isfinite(limit)}
                metadata |= {"egu": dbr.decoded(bytes(head.units)), "prec": getattr(head, "precision", 0)}
        self.sink.describe(metadata)


def _connection_changed(arguments: Any) -> None:
    source = cadef.ca_puser(arguments.chid)
    if arguments.op == cadef.CA_OP_CONN_UP:
        source.connected(arguments.chid)
    else:
        source.sink.lost()


def _event(arguments: Any) -> None:
    if _subscribing.is_set():
        time.sleep(GIVE_WAY)
    subscription = arguments.usr
    if subscription.muted:  # this thread holds the lock that any other would have to wait for
        cadef.ca_clear_subscription(subscription.id)
    elif arguments.status == cadef.ECA_NORMAL and subscription.valid:
        subscription.take(arguments.raw_dbr, arguments.count)
    elif subscription.valid and isinstance(subscription, _Values):
        subscription.sink.report(cadef.ca_message(arguments.status))
        subscription.sink.lost()


def _put_done(arguments: Any) -> None:
    arguments.usr(None if arguments.status == cadef.ECA_NORMAL else cadef.ca_message(arguments.status))


def _exception(arguments: Any) -> None:
    log.info("Channel Access: %s: %s", cadef.ca_message(arguments.stat), dbr.decoded(arguments.ctx or b""))


_on_connection = cadef.connection_handler(_connection_changed)
_on_event = cadef.event_handler(_event)
_on_put = cadef.event_handler(_put_done)
_on_exception = cadef.exception_handler(_exception)
