"""The far end of a link to a record of this IOC, which is reached directly or as if by Channel Access."""

import asyncio
from functools import partial

import numpy as np

from stationioc.epics import DBE_ALARM, DBE_VALUE, MAX_STATES, PASSIVE
from stationioc.errors import Refused
from stationioc.features.database.casts import cast
from stationioc.features.database.completion import Completion
from stationioc.features.database.dbf import DOUBLE
from stationioc.features.database.engine import Steps
from stationioc.features.database.links import EACH, RecordLink
from stationioc.features.database.model import Linked
from stationioc.features.database.ports import Origin
from stationioc.features.database.record import INVALID, LINK
from stationioc.features.database.support import Support
from stationioc.layout.values import PvValue, ValueType
from stationioc.records.batch import Sample
from stationioc.records.channel import Channel
from stationioc.records.processor import Put
from stationioc.records.table import VAL
from stationioc.serve.gate import Done
from stationioc.station.service import Host
from stationioc.text import decoded


def converted(value: PvValue, source: ValueType, precision: int, kind: ValueType) -> PvValue:
    if kind.element == "string":
        if source.element == "enum" and isinstance(value, int):
            value = source.labels[value] if value < len(source.labels) else "Illegal Value" * (value >= MAX_STATES)
        elif kind.size > 39 and isinstance(value, np.ndarray) and value.itemsize == 1:  # a long string takes characters
            value = decoded(value.tobytes())
    return cast(value, kind, precision)


class LocalEnd:
    """A field of this IOC, which is read and written at once."""

    is_direct = True

    def __init__(
        self, host: Host, origin: Origin, link: RecordLink, channel: Channel, target: Support[Linked] | None
    ) -> None:
        self.pulls = link.process == "PP"
        self._host, self._origin, self._link, self._channel, self._target = host, origin, link, channel, target
        self._row, self._name = channel.row, channel.field
        is_attribute = target and not link.filters and (self._name == VAL or self._name in target.live)
        self._attribute = self._name.lower() if is_attribute else ""
        self._inherits = link.severity not in ("", "NMS")
        self._is_double = channel.kind == DOUBLE

    @property
    def kind(self) -> ValueType:
        return self._channel.kind

    @property
    def time(self) -> int:
        return self._target.time if self._target else self._channel.read().time

    @property
    def _precision(self) -> int:
        return int(self._host.table.fields[self._row].__dict__.get("prec", 6))

    def get(self, kind: ValueType) -> PvValue:
        target = self._target
        value = getattr(target, self._attribute) if self._attribute else self._channel.read().value
        if type(value) is not float or kind != DOUBLE:
            value = self._typed(value, kind)
        if self._inherits and self._row != self._origin.row:
            if target:
                self._origin.inherit(self._link.severity, target.sevr, target.stat, target.amsg)
            else:
                self._origin.inherit(self._link.severity, *self._channel.read()[2:], "")
        return value

    def _typed(self, value: PvValue, kind: ValueType) -> PvValue:
        if self._channel.long and kind.capacity:
            value = np.frombuffer(str(value).encode() + b"\0", np.uint8)
        if kind.element != "string":
            return cast(value, kind)
        return converted(value, self.kind, self._precision, kind)

    def _for_target(self, value: PvValue) -> PvValue:
        if self._is_double and type(value) is float:
            return value
        if self._channel.long and isinstance(value, np.ndarray):
            value = decoded(value.astype(np.uint8).tobytes())
        kind = self.kind
        if isinstance(value, str) and not value and kind.capacity and kind.element != "string":
            raise Refused("there is no number in the text")
        return cast(value, kind, self._precision if kind.element == "string" else 0)

    def put(self, value: PvValue) -> Steps[None] | None:
        origin, target = self._origin, self._target
        if not target:
            self.put_and_tell(value, partial(_release, list(map(Completion.hold, origin.completions))))
            return None
        try:
            if isinstance(value, np.ndarray) and not len(value) and not self.kind.capacity:
                target.alarm(LINK, INVALID)
            else:
                target.put(Put(self._name, self._channel.about, self._for_target(value), True, _is_urgent(origin)))
        finally:
            if self._inherits:
                target.inherit(self._link.severity, origin.nsev, origin.nsta, origin.namsg)
        if self._name == "PROC" or (self.pulls and target.is_passive):
            return target.steps(origin)
        if self._name == VAL and target.val_processes:
            target.post_value(0)
        return None

    def check(self) -> None:
        if (target := self._target) and target.link_failed and target.passes_failure_on and not target.pact:
            raise Refused(f"a link of {self._channel.name} has failed")

    def put_and_tell(self, value: PvValue, done: Done, wait: bool = True) -> None:
        try:
            self._host.puts.apply(self._channel, self._for_target(value), done, wait)
        except Refused as error:
            done(str(error))

    def process_and_tell(self, done: Done) -> None:
        if self._host.table.records[self._row].scan != PASSIVE:
            done(None)
        elif channel := Channel.find(self._host.table, f"{self._channel.name}.PROC"):
            self._host.puts.apply(channel, 1, done)

    def forward(self) -> Steps[None] | None:
        if target := self._target:
            return target.steps(self._origin) if target.is_passive else None
        completions = list(map(Completion.hold, self._origin.completions))
        try:
            self.process_and_tell(partial(_release, completions))
        except Refused as error:
            _release(completions, str(error))
        return None

    def close(self) -> None:
        pass


def _release(completions: list[Completion], error: str | None) -> None:
    for completion in completions:
        completion.release(error)


def _is_urgent(origin: Origin) -> bool:
    return bool(origin.completions) and origin.completions[0].urgent


class MonitoredEnd(LocalEnd):
    """With CA, CP or CPP: it reads the field's last event, and its puts come after the chain, as a client's."""

    is_direct = False
    latest: Sample
    _pending: PvValue | None = None

    def listen(self, listeners: dict[int, list["MonitoredEnd"]]) -> None:
        self.pulls, self.latest, self._listeners = False, self._channel.read(), listeners
        listeners.setdefault(self._row, []).append(self)
        self._channel.watch(+1)

    def close(self) -> None:
        self._channel.watch(-1)
        self._listeners[self._row].remove(self)
        if not self._listeners[self._row]:
            del self._listeners[self._row]

    def heard(self, field: str, mask: int) -> None:
        if field == self._name and (mask & (DBE_VALUE | DBE_ALARM) or self._link.process == EACH):
            self._take(self._channel.event(None, mask & (DBE_VALUE | DBE_ALARM)))

    def _take(self, sample: Sample | None) -> None:
        if sample:
            self.latest = sample
            notify(self._host, self._origin, self._link, sample.time)

    @property
    def time(self) -> int:
        return self.latest.time

    def get(self, kind: ValueType) -> PvValue:
        value = self._typed(self.latest.value, kind)
        self._origin.inherit(self._link.severity, self.latest.severity, self.latest.status, "")
        return value

    def put(self, value: PvValue) -> None:
        """Of several before its turn, the last is put."""
        if self._pending is None:
            asyncio.get_running_loop().call_soon(self._put_pending)
        self._pending = value

    def _put_pending(self) -> None:
        value, self._pending = self._pending, None
        if value is not None and not self._channel.is_removed and not self._host.table.fields[self._row].disp:
            self.put_and_tell(value, lambda error: None, wait=False)

    def forward(self) -> None:
        if self._name == "PROC":
            self.put(1)


def notify(host: Host, origin: Origin, link: RecordLink, time: int | None) -> None:
    if link.process == EACH:
        origin.notice(time)
    elif link.process == "CP" or (link.process == "CPP" and host.table.records[origin.row].scan == PASSIVE):
        origin.notice(None)
