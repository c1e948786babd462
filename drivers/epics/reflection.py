"""One record, and the PV that it mirrors."""

import time
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import cast

import numpy as np

from stationioc import Readings, Refused, Severity, Status
from stationioc.epics import IO_INTR
from stationioc.layout.values import ValueType
from stationioc.text import decoded

from .courier import Courier, Seat
from .properties import FieldValues, alarming, mirrored


class Reflection:
    """Its readings come in a client library's thread."""

    def __init__(self, seat: Seat, courier: Courier, changed: set["Reflection"], away_since: int | None) -> None:
        """It adds itself to `changed` when `describe` is due."""
        self.pv = seat.record.io.pv
        self.heard = False
        self.away_since = away_since
        self._seat = seat
        self._courier = courier
        self._changed = changed
        self._closed = False
        self._latest = Readings(None, time.time_ns(), Status.COMM, Severity.INVALID)
        self._metadata: Mapping[str, object] = {}
        self._given: FieldValues = {}
        self._idle_limits: set[str] = set()  # those that the PV's server does not apply
        self.remote = seat.driver.monitor(self.pv, self._take, self._note)

    def close(self) -> None:
        with self._courier.lock:
            self._closed = True
        self.remote.close()

    def move(self, seat: Seat) -> None:
        """To the driver that a reload has made. Until now the readings went by the old one, so none is lost."""
        with self._courier.lock:
            old, new, self._seat = self._seat.record.fields, seat.record.fields, seat
            if (old.type, old.value_type, old.curve) != (new.type, new.value_type, new.curve):
                self._publish()

    def repeat(self) -> None:
        with self._courier.lock:
            self._publish()

    def _take(self, reading: Readings) -> None:
        (value,), stamp = cast(list[object], reading.values), cast(int, reading.times)
        if value is None:
            self.away_since = self.away_since or stamp
        elif self.away_since:
            # With its own time, a value from before the alarm would come before it in an archive, and never end it.
            stamp, self.away_since = stamp if stamp > self.away_since else time.time_ns(), None
        with self._courier.lock:
            self._latest, record = Readings(value, stamp, reading.status, reading.severity), self._seat.record
            if record.scan == IO_INTR or record.fields.output or value is None:
                self._publish()
        if not reading.severity and alarming(self._given, value):
            self._changed.add(self)
        self.heard = True

    def _publish(self) -> None:
        if not self._closed:
            self._courier.add(self._seat, self._shown())

    def _shown(self) -> Readings:
        kind, latest = self._seat.record.fields.value_type, self._latest
        is_text = kind.element == "string" and not kind.capacity
        return latest._replace(values=_as_text(latest.values, self._metadata)) if is_text else latest

    def _note(self, metadata: Mapping[str, object]) -> None:
        if metadata != self._metadata:
            self._metadata, self._idle_limits = metadata, set()
            self._changed.add(self)

    def describe(self) -> None:
        """In the driver's thread, as it waits for the IOC."""
        if not self._metadata:
            return
        fields, latest, before = self._seat.record.fields, self._latest, self._given
        wanted = mirrored(fields, self._metadata)
        if not latest.severity:
            self._idle_limits.update(alarming(wanted, latest.values))
        wanted |= dict.fromkeys(self._idle_limits & wanted.keys(), 0)
        for key, value in wanted.items():
            if value or before.get(key):
                self._set(key, value, before.get(key))
        self._given = wanted
        relabelled = before and any(before.get(key) != wanted.get(key) for key, _, _ in fields.state_fields)
        if relabelled or (not latest.severity and alarming(before, latest.values)):
            self.repeat()

    def _set(self, key: str, value: object, before: object) -> None:
        """A field that a client has set stays so, and one that cannot hold the value stays as it is."""
        driver, field = self._seat.driver, f"{self._seat.record.name}.{key.upper()}"
        with suppress(Refused):
            if (now := driver.get(field)) != value and (not now or now == before):
                driver.put(field, value, process=False)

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
                with self._courier.lock:  # so that it keeps its place among the readings
                    self._courier.deliver()
                    answer.set_result(self._shown())

        self.remote.put(value).add_done_callback(finished)
        return answer


def _as_text(value: object, metadata: Mapping[str, object]) -> object:
    """A state as its label, and an array of characters as the text in it."""
    if isinstance(value, np.ndarray) and value.dtype.itemsize == 1:
        return decoded(value.tobytes())
    if isinstance(value, int) and isinstance(labels := metadata.get("states"), list):
        return ValueType("enum", labels=tuple(labels)).label(value)
    return value
