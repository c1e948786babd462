"""Subscribing and putting by PVAccess, with p4p."""

import json
import math
import struct
import threading
import time
from collections import Counter
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from p4p import Type, Value
from p4p.client.raw import Context, Disconnected, Subscription

from stationioc.clients.errands import Errands
from stationioc.clients.lanes import AS_DOUBLE, DOUBLE_FORMS, LONGEST, Lane
from stationioc.clients.sink import Sink
from stationioc.clients.threads import keep_state, this_thread
from stationioc.epics import EPOCH, Severity
from stationioc.layout.values import Array
from stationioc.records.batch import MetadataKey, PvMetadata, Received
from stationioc.serve.gate import Done
from stationioc.serve.pva.normative import CODES, status_from
from stationioc.serve.pva.text import mend_text
from stationioc.times import SECOND

QUEUE = 2048  # the server merges updates once this many wait for us; by default that would be four

_OPTIONS = ("_options", ("S", None, [("queueSize", "s"), ("DBE", "i")]))
_REQUEST = Type([("field", ("S", None, [])), ("record", ("S", None, [_OPTIONS]))])
_TYPES = {code: name for name, code in CODES.items()} | {"?": "uint8"}
_METADATA: dict[MetadataKey, str] = {
    "desc": "display.description",
    "egu": "display.units",
    "prec": "display.precision",
    "lopr": "display.limitLow",
    "hopr": "display.limitHigh",
    "drvl": "control.limitLow",
    "drvh": "control.limitHigh",
    "lolo": "valueAlarm.lowAlarmLimit",
    "low": "valueAlarm.lowWarningLimit",
    "high": "valueAlarm.highWarningLimit",
    "hihi": "valueAlarm.highAlarmLimit",
    "states": "value.choices",
}
_DESCRIPTIVE = ("display", "control", "valueAlarm", "value.choices")
_SAMPLED = ("value", "alarm", "timeStamp")
_INVALID, _EPOCH = int(Severity.INVALID), EPOCH // SECOND
# From p4p's compiled classes: its wrappers in Python cost more than they do.
_pop, _changed = Subscription.__base__.pop, Value.__base__.changed
_status = lru_cache(256)(status_from)


class PvaContext:
    def __init__(self, settings: dict[str, str]) -> None:
        self.errands = Errands("pva")
        self.users: Counter[str] = Counter()  # by name: the subscriptions, which share one channel
        self.p4p = Context("pva", conf=settings, useenv=False, nt=False)

    def start(self, operation: Callable[[], Any], failed: Callable[[Exception], None]) -> Callable[[], None]:
        """Returns what ends the operation. It must be called, or a put would be sent whenever its server returns."""
        started = []

        def start() -> None:
            try:
                started.append(operation())
            except (RuntimeError, ValueError, TypeError) as error:
                failed(error)

        self.errands.add(start)
        return partial(self.errands.add, lambda: started and started.pop().close())

    def call(self, name: str, request: Value, done: Callable[[Value | Exception], None]) -> Callable[[], None]:
        return self.start(partial(self.p4p.rpc, name, done, request), done)

    def forget(self, name: str) -> None:
        self.errands.add(partial(self.p4p.disconnect, name))


class PvaSource:
    protocol = "pva"

    def __init__(self, sink: Sink, context: PvaContext, lane: Lane | None) -> None:
        self.sink = sink
        self._lane = lane
        self._context = context

    @property
    def found(self) -> bool:
        return bool(self._monitor.kind)

    def open(self) -> None:
        self._context.users[self.sink.name] += 1
        self._monitor = _PvaSubscription(self.sink, self._lane)
        self._context.errands.add(partial(self._monitor.start, self._context.p4p))

    def mute(self) -> None:
        self._monitor.muted = True
        with self._monitor.delivering:
            pass

    def close(self, forget: bool = True) -> None:
        self.mute()
        self._context.errands.add(self._monitor.stop)
        users, name = self._context.users, self.sink.name
        users[name] -= 1
        if not users[name]:  # or else forgetting the channel would end the other subscriptions too
            del users[name]
            if forget:
                self._context.forget(name)

    def put(self, value: Received, wait: bool, done: Done) -> Callable[[], None]:
        fields = {"value.index" if self._monitor.kind == "enum" else "value": value}

        def finished(result: Exception | None) -> None:
            done((str(result) or type(result).__name__) if isinstance(result, Exception) else None)

        request = f"field()record[block={str(wait).lower()}]"
        put = partial(self._context.p4p.put, self.sink.name, finished, fields, request, get=False)
        return self._context.start(put, finished)


class _PvaSubscription:
    """One subscription. `start` and `stop` are errands."""

    def __init__(self, sink: Sink, lane: Lane | None) -> None:
        self.kind = ""
        self.muted = False
        self.delivering = threading.Lock()
        self._sink = sink
        self._lane = lane
        self._is_buffered = False  # whether its last sample went into the lane
        self._subscription: Subscription | None = None

    def start(self, context: Context) -> None:
        # As a structure, since a request in text would send the mask as a string, which QSRV does not read as a number.
        request = Value(_REQUEST, {"record": {"_options": {"queueSize": str(QUEUE), "DBE": self._sink.mask}}})
        self._subscription = context.monitor(self._sink.name, self._notice, request)
        self._drain()  # the first notice may have come before the assignment

    def stop(self) -> None:
        subscription, self._subscription = self._subscription, None
        if subscription:
            subscription.close()

    def _notice(self) -> None:
        """In the thread of pvxs."""
        if not this_thread.is_kept:
            keep_state()
        self._drain()

    def _drain(self) -> None:
        with self.delivering:
            while not self.muted and (queue := self._subscription) and (update := _pop(queue)) is not None:
                if not isinstance(update, Value):
                    if not isinstance(update, Disconnected):
                        self._sink.report(str(update))
                    self.kind = ""
                    self._sink.lost()
                    continue
                try:
                    self._take(update)
                except UnicodeDecodeError:
                    changed = update.changedSet()
                    mend_text(update)
                    update.unmark()
                    for path in changed:
                        update.mark(path)
                    self._take(update)

    def _take(self, update: Value) -> None:
        first, kind = not self.kind, self.kind or _kind(update)
        if first:
            self._descriptive = [path for path in _DESCRIPTIVE if path in update]
            self._sampled = [path for path in _SAMPLED if path in update]
        if first or _has_changed(update, self._descriptive):
            metadata: PvMetadata = {"type": kind}
            for key, path in _METADATA.items():
                if _is_plain(item := update.get(path)):
                    metadata[key] = item
            self._sink.describe(metadata)
        if first or _has_changed(update, self._sampled) or kind == "json":
            severity = min(max(_whole(update, "alarm.severity"), 0), _INVALID)
            status = _status(_whole(update, "alarm.status"), str(update.get("alarm.message", "")))
            stamp = _whole(update, "timeStamp.secondsPastEpoch"), _whole(update, "timeStamp.nanoseconds")
            value, self.kind = _value(update, kind), kind
            self._pass(kind, value, *stamp, severity, status)

    def _pass(self, kind: str, value: Received, seconds: int, nanoseconds: int, severity: int, status: int) -> None:
        if lane := self._lane:
            if form := DOUBLE_FORMS.get(kind):
                try:
                    head = status, severity, seconds - _EPOCH, nanoseconds
                    lane.buffer.extend(AS_DOUBLE.pack(*head, value, lane.tag(form), time.time_ns()))
                except struct.error:
                    pass  # a record cannot hold its time
                else:
                    self._is_buffered = True
                    if len(lane.buffer) >= LONGEST:
                        lane.drain()
                    return
            if self._is_buffered:
                self._is_buffered = False
                lane.drain()
        self._sink.sample(kind, value, seconds, nanoseconds, severity, status)


def _is_plain(item: object) -> bool:
    """Any structure may have a field of that name, with anything in it."""
    if isinstance(item, list):
        return all(isinstance(label, str) for label in item)
    return isinstance(item, str | int) or (isinstance(item, float) and math.isfinite(item))


def _has_changed(update: Value, paths: list[str]) -> bool:
    for path in paths:  # noqa: SIM110 (a generator is slower)
        if _changed(update, path):
            return True
    return False


def _whole(update: Value, path: str) -> int:
    try:
        value = update[path]
    except KeyError:
        return 0
    return value if isinstance(value, int) else 0


def _kind(update: Value) -> str:
    code = update.type()["value"] if "value" in update else None
    if isinstance(code, str) and code.removeprefix("a") in _TYPES:
        return _TYPES[code.removeprefix("a")] + "[]" * code.startswith("a")
    return "enum" if isinstance(update.get("value.index"), int) and "value.choices" in update else "json"


def _value(update: Value, kind: str) -> Received:
    if kind == "json":
        return json.dumps(update.todict(), default=_plain, separators=(",", ":"))
    value: Received = update["value.index" if kind == "enum" else "value"]
    if kind.endswith("[]") and value is None:
        return [] if kind == "string[]" else np.empty(0)
    return int(value) if isinstance(value, bool) else value


def _plain(value: Value | Array) -> object:
    return value.todict() if isinstance(value, Value) else value.tolist()
