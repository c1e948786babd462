"""Subscribing and putting by PVAccess, with p4p."""

import json
import math
import threading
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from p4p import Type, Value
from p4p.client.raw import Context, Disconnected, Subscription

from stationioc.clients.errands import Errands
from stationioc.clients.sink import Sink
from stationioc.epics import Severity
from stationioc.layout.values import Array
from stationioc.records.batch import MetadataKey, PvMetadata, Received
from stationioc.serve.gate import Done
from stationioc.serve.pva.normative import CODES, status_from
from stationioc.serve.pva.text import mend_text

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
_DESCRIPTIVE = frozenset(("display", "control", "valueAlarm", "value.choices"))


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

    def __init__(self, sink: Sink, context: PvaContext) -> None:
        self.sink = sink
        self._context = context

    @property
    def found(self) -> bool:
        return self.sink.connected

    def open(self) -> None:
        self._context.users[self.sink.name] += 1
        self._monitor = _PvaSubscription(self.sink)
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

    def __init__(self, sink: Sink) -> None:
        self.kind = ""
        self.muted = False
        self.delivering = threading.Lock()
        self._sink = sink
        self._subscription: Subscription | None = None

    def start(self, context: Context) -> None:
        # As a structure, since a request in text would send the mask as a string, which QSRV does not read as a number.
        request = Value(_REQUEST, {"record": {"_options": {"queueSize": str(QUEUE), "DBE": self._sink.mask}}})
        self._subscription = context.monitor(self._sink.name, self._drain, request)
        self._drain()  # the first notice may have come before the assignment

    def stop(self) -> None:
        subscription, self._subscription = self._subscription, None
        if subscription:
            subscription.close()

    def _drain(self) -> None:
        with self.delivering:
            while not self.muted and self._subscription and (update := self._subscription.pop()) is not None:
                if not isinstance(update, Value):
                    if not isinstance(update, Disconnected):
                        self._sink.report(str(update))
                    self.kind = ""
                    self._sink.lost()
                    continue
                changed = update.changedSet(parents=True)
                try:
                    self._take(update, changed)
                except UnicodeDecodeError:
                    mend_text(update)
                    self._take(update, changed)

    def _take(self, update: Value, changed: set[str]) -> None:
        first, kind = not self.kind, self.kind or _kind(update)
        if first or not _DESCRIPTIVE.isdisjoint(changed):
            metadata: PvMetadata = {"type": kind}
            for key, path in _METADATA.items():
                if _is_plain(item := update.get(path)):
                    metadata[key] = item
            self._sink.describe(metadata)
        if first or not changed.isdisjoint(("value", "alarm", "timeStamp")) or kind == "json":
            severity = min(max(_whole(update, "alarm.severity"), 0), int(Severity.INVALID))
            status = status_from(_whole(update, "alarm.status"), str(update.get("alarm.message", "")))
            stamp = _whole(update, "timeStamp.secondsPastEpoch"), _whole(update, "timeStamp.nanoseconds")
            value, self.kind = _value(update, kind), kind
            self._sink.sample(kind, value, *stamp, severity, status)


def _is_plain(item: object) -> bool:
    """Any structure may have a field of that name, with anything in it."""
    if isinstance(item, list):
        return all(isinstance(label, str) for label in item)
    return isinstance(item, str | int) or (isinstance(item, float) and math.isfinite(item))


def _whole(update: Value, path: str) -> int:
    value = update.get(path)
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
