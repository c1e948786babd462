"""One record, and the PV that it mirrors."""

import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from stationioc import Driver, Readings, Record, Refused, Status
from stationioc.epics import IO_INTR
from stationioc.layout.values import ValueType
from stationioc.text import cut, decoded

from .model import EpicsIo, EpicsOptions
from .properties import FieldValues, alarming, mirrored


class Seat(NamedTuple):
    """Where the readings go."""

    driver: Driver[EpicsOptions, EpicsIo]
    record: Record[EpicsIo]


class Reflection:
    """Its readings come in a client library's thread."""

    def __init__(self, seat: Seat, changed: set["Reflection"], away_since: int | None) -> None:
        """It adds itself to `changed` when `describe` is due."""
        self.pv = seat.record.io.pv
        self.heard = threading.Event()
        self.away_since = away_since
        self._seat = seat
        self._changed = changed
        self._lock = threading.Lock()
        self._closed = False
        self._latest = Readings([None], status=Status.COMM)
        self._metadata: Mapping[str, object] = {}
        self._given: FieldValues = {}
        self._idle_limits: set[str] = set()  # those that the PV's server does not apply
        self.remote = seat.driver.monitor(self.pv, self._take, self._note)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self.remote.close()

    def move(self, seat: Seat, changed: set["Reflection"]) -> None:
        """To the driver that a reload has made. Until now the readings went by the old one, so none is lost."""
        with self._lock:
            old, new = self._seat.record.fields, seat.record.fields
            self._seat, self._changed = seat, changed
            if (old.type, old.value_type, old.curve) != (new.type, new.value_type, new.curve):
                self._publish(self._latest)

    def repeat(self) -> None:
        with self._lock:
            self._publish(self._latest)

    def _take(self, reading: Readings) -> None:
        record, value, stamp = self._seat.record, _value(reading), cast(int, reading.times)
        if value is None:
            self.away_since = self.away_since or stamp
        elif self.away_since:
            # With its own time, a value from before the alarm would come before it in an archive, and never end it.
            reading = reading if stamp > self.away_since else reading._replace(times=time.time_ns())
            self.away_since = None
        with self._lock:
            self._latest = reading
            if record.scan == IO_INTR or record.fields.output or value is None:
                self._publish(reading)
        if not reading.severity and alarming(self._given, value):
            self._changed.add(self)
        self.heard.set()

    def _publish(self, reading: Readings) -> None:
        if not self._closed:
            self._seat.driver.publish([self._seat.record], reading._replace(values=[self._shown(reading)]))

    def _shown(self, reading: Readings) -> object:
        kind = self._seat.record.fields.value_type
        is_text = kind.element == "string" and not kind.capacity
        return _as_text(_value(reading), self._metadata) if is_text else _value(reading)

    def _note(self, metadata: Mapping[str, object]) -> None:
        if metadata != self._metadata:
            self._metadata, self._idle_limits = metadata, set()
            self._changed.add(self)

    def describe(self) -> None:
        """In the driver's thread, as it waits for the IOC."""
        if not self._metadata:
            return
        wanted, latest = mirrored(self._seat.record.fields, self._metadata), self._latest
        if not latest.severity:
            self._idle_limits.update(alarming(wanted, _value(latest)))
        wanted |= dict.fromkeys(self._idle_limits & wanted.keys(), 0)
        before = dict(self._given)
        for key, value in wanted.items():
            if value or before.get(key):
                self._set(key, value)
        self._given = wanted
        labels = [key for key, _, _ in self._seat.record.fields.state_fields]
        was_misjudged = not latest.severity and alarming(before, _value(latest))
        if was_misjudged or (before and any(before.get(key) != wanted.get(key) for key in labels)):
            self.repeat()

    def _set(self, key: str, value: object) -> None:
        """A field that a client has set stays so, and one that cannot hold the value stays as it is."""
        driver, field = self._seat.driver, f"{self._seat.record.name}.{key.upper()}"
        with suppress(Refused):
            now, kind = driver.get(field), driver.kind_of(field)
            is_ours = not now or (key in self._given and now == _fitted(kind, self._given[key]))
            if is_ours and now != (fitted := _fitted(kind, value)):
                driver.put(field, fitted, process=False)

    def put(self, value: object) -> Future[object]:
        """It ends with what the PV then has."""
        if not self.remote.connected:
            raise Refused(f"{self.remote.name} is not connected")
        answer: Future[object] = Future()

        def finished(sent: Future[None]) -> None:
            if sent.cancelled():
                answer.cancel()
            elif error := sent.exception():
                answer.set_exception(error)
            else:
                with self._lock:  # so that it keeps its place among the readings
                    answer.set_result(self._latest._replace(values=self._shown(self._latest)))

        self.remote.put(value).add_done_callback(finished)
        return answer


def _value(reading: Readings) -> object:
    return cast(list[object], reading.values)[0]


def _fitted(kind: ValueType, value: object) -> object:
    return kind.convert(cut(value, kind.size) if isinstance(value, str) and kind.element == "string" else value)


def _as_text(value: object, metadata: Mapping[str, object]) -> object:
    """A state as its label, and an array of characters as the text in it."""
    if isinstance(value, np.ndarray) and value.dtype.itemsize == 1:
        return decoded(value.tobytes())
    if isinstance(value, int) and isinstance(labels := metadata.get("states"), list):
        return ValueType("enum", labels=tuple(labels)).label(value)
    return value
