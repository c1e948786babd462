"""The far end of a link to a PV of another IOC."""

import logging
from collections.abc import Callable
from contextlib import suppress
from time import time_ns

import numpy as np

from stationioc.clients.sink import Watch
from stationioc.epics import EPOCH
from stationioc.errors import Refused
from stationioc.features.database.casts import cast
from stationioc.features.database.ends import converted, notify
from stationioc.features.database.links import RecordLink
from stationioc.features.database.ports import Origin
from stationioc.layout.values import PvValue, ValueType
from stationioc.records.batch import Received, Sample
from stationioc.serve.gate import Done
from stationioc.station.service import Host

LONGEST_PUT = 3600.0  # to another IOC, with completion
LONGEST_SEND = 10.0  # and without
MAX_SENDING = 1000

log = logging.getLogger(__name__)


class RemoteEnd:
    """A PV of another IOC. Links to one PV share a subscription."""

    pulls = is_direct = False

    def __init__(
        self, host: Host, origin: Origin, link: RecordLink, watch: Watch, leave: Callable[["RemoteEnd"], None]
    ) -> None:
        self._host, self._origin, self._link, self._watch, self._leave = host, origin, link, watch, leave
        self._heard: Sample[Received] | None = None
        self._error: str | None = None
        self._sending = 0

    def heard(self) -> None:
        if (latest := self._watch.latest if self._watch.connected else None) is not self._heard:
            self._heard = latest
            notify(self._host, self._origin, self._link, latest.time if latest and latest.time > EPOCH else None)

    @property
    def kind(self) -> ValueType | None:
        metadata = self._watch.metadata
        if not self._watch.connected or (name := str(metadata.get("type", "json"))) == "json":
            return None
        capacity = int(metadata.get("nelm", 2**28)) if name.endswith("[]") else None
        return ValueType(name.removesuffix("[]"), capacity, labels=tuple(metadata.get("states") or ()))

    @property
    def time(self) -> int:
        return self._watch.latest.time if self._watch.latest else time_ns()

    def get(self, kind: ValueType) -> PvValue:
        if not (source := self.kind) or not (latest := self._watch.latest):
            raise Refused(f"{self._watch.name} is not connected")
        value = np.array(latest.value, object) if isinstance(latest.value, list) else latest.value
        value = converted(value, source, int(self._watch.metadata.get("prec", 6)), kind)
        self._origin.inherit(self._link.severity, latest.severity, latest.status, "")
        return value

    def _for_target(self, value: PvValue) -> PvValue:
        if not (kind := self.kind):
            raise Refused(f"{self._watch.name} is not connected")
        return cast(value, kind, int(self._watch.metadata.get("prec", 6)))

    def put(self, value: PvValue) -> None:
        if self._sending >= MAX_SENDING:
            raise Refused(f"{MAX_SENDING} puts to {self._watch.name} are on their way already")
        self._host.spawn(self._host.clients.put(self._watch, self._for_target(value), LONGEST_SEND, False), self._sent)
        self._sending += 1

    def check(self) -> None:
        pass

    def _sent(self, error: str | None) -> None:
        self._sending -= 1
        if error and error != self._error:
            log.warning("a link could not put to %s: %s", self._watch.name, error)
        self._error = error

    def put_and_tell(self, value: PvValue, done: Done) -> None:
        self._host.spawn(self._host.clients.put(self._watch, self._for_target(value), LONGEST_PUT), done)

    def process_and_tell(self, done: Done) -> None:
        done(None)

    def forward(self) -> None:
        if self._link.field == "PROC":
            with suppress(Refused):
                self.put(1)

    def close(self) -> None:
        self._leave(self)
