"""Subscribing and putting by PVAccess, with p4p."""

import json
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from p4p import Type, Value
from p4p.client.raw import Context, Disconnected

from stationioc.clients.sink import Sink
from stationioc.epics import Severity
from stationioc.serve.normative import CODES, status_from

QUEUE = 2048  # the server merges updates once this many wait for us; by default that would be four

_OPTIONS = ("_options", ("S", None, [("queueSize", "s"), ("DBE", "i")]))
_REQUEST = Type([("field", ("S", None, [])), ("record", ("S", None, [_OPTIONS]))])
_TYPES = {code: name for name, code in CODES.items()} | {"?": "uint8"}
_METADATA = {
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


def start_context(settings: dict[str, str]) -> Any:
    return Context("pva", conf=settings, useenv=False, nt=False)


class PvaSource:
    protocol = "pva"

    def __init__(self, sink: Sink, context: Any) -> None:
        self.sink = sink
        self._context = context
        self._subscription: Any = None
        self._kind = ""
        self._lock = threading.Lock()

    @property
    def found(self) -> bool:
        return self.sink.connected

    def open(self) -> None:
        # As a structure, since a request in text would send the mask as a string, which QSRV does not read as a number.
        request = Value(_REQUEST, {"record": {"_options": {"queueSize": str(QUEUE), "DBE": self.sink.mask}}})
        self._subscription = self._context.monitor(self.sink.name, self._drain, request)
        self._drain()  # the first notice may have come before the assignment

    def mute(self) -> None:
        """Left to `close`, which stops deliveries first."""

    def close(self, forget: bool = True) -> None:
        """With `forget`, the channel is let go of too, so that it will be searched for afresh."""
        with self._lock:
            subscription, self._subscription = self._subscription, None
        if subscription:
            subscription.close()
        if subscription and forget:
            self._context.disconnect(self.sink.name)

    def put(self, value: Any, done: Callable[[str | None], None]) -> Any:
        """`done` is called in p4p's thread. Returns what must be kept until then."""
        fields = {"value.index" if self._kind == "enum" else "value": value}

        def finished(result: Any) -> None:
            done((str(result) or type(result).__name__) if isinstance(result, Exception) else None)

        return self._context.put(self.sink.name, finished, fields, "field()record[block=true]", get=False)

    def _drain(self, *_: Any) -> None:
        with self._lock:
            while self._subscription and (update := self._subscription.pop()) is not None:
                if isinstance(update, Value):
                    self._take(update)
                else:
                    if not isinstance(update, Disconnected):
                        self.sink.report(str(update))
                    self._kind = ""
                    self.sink.lost()

    def _take(self, update: Any) -> None:
        first = not self._kind
        self._kind = self._kind or _kind(update)
        changed = update.changedSet(parents=True)
        if first or not _DESCRIPTIVE.isdisjoint(changed):
            values = {key: update.get(path) for key, path in _METADATA.items()}
            known = {
                k: v for k, v in values.items() if v is not None and (not isinstance(v, float) or math.isfinite(v))
            }
            self.sink.describe({"type": self._kind, **known})
        if first or not changed.isdisjoint(("value", "alarm", "timeStamp")) or self._kind == "json":
            severity = min(max(_whole(update, "alarm.severity"), 0), int(Severity.INVALID))
            status = status_from(_whole(update, "alarm.status"), str(update.get("alarm.message", "")))
            stamp = _whole(update, "timeStamp.secondsPastEpoch"), _whole(update, "timeStamp.nanoseconds")
            self.sink.sample(self._kind, _value(update, self._kind), *stamp, severity, status)


def _whole(update: Any, path: str) -> int:
    value = update.get(path)
    return value if isinstance(value, int) else 0


def _kind(update: Any) -> str:
    code = update.type()["value"] if "value" in update else None
    if isinstance(code, str) and code.removeprefix("a") in _TYPES:
        return _TYPES[code.removeprefix("a")] + "[]" * code.startswith("a")
    return "enum" if isinstance(update.get("value.index"), int) and "value.choices" in update else "json"


def _value(update: Any, kind: str) -> Any:
    if kind == "json":
        return json.dumps(update.todict(), default=_plain, separators=(",", ":"))
    value = update["value.index" if kind == "enum" else "value"]
    if kind.endswith("[]") and value is None:
        return [] if kind == "string[]" else np.empty(0)
    return int(value) if isinstance(value, bool) else value


def _plain(value: Any) -> Any:
    return value.todict() if isinstance(value, Value) else value.tolist()
