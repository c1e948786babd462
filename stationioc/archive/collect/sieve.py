"""Parting the numbers in the clients' buffer: the ordinary go to the intake in columns, the rest to their inlets."""

from typing import Protocol

import numpy as np
import pyarrow as pa

from stationioc.archive.collect.intake import Intake
from stationioc.archive.collect.plain import Plain
from stationioc.archive.store.samples import Row
from stationioc.clients.lanes import KINDS, Lane, Numbers, as_kind
from stationioc.clients.stamps import are_believed
from stationioc.layout.values import Array
from stationioc.records.batch import Flag, Received
from stationioc.times import LATEST, SECOND

FEWEST = 64  # fewer than this are quicker one at a time

_LAST = [("time", "i8"), ("form", "u1"), ("value", "f8"), ("severity", "u1"), ("status", "u1")]


class Judge(Protocol):
    """What an `Inlet` is to the sieve. The intake's lock is held."""

    name: str
    group: str
    last: Row | None

    @property
    def ordinary_after(self) -> int: ...

    def judge(
        self, kind: str, value: Received, seconds: int, nanoseconds: int, severity: int, status: int, now: int
    ) -> None: ...


class Sieve:
    """It makes no rule of its own: it passes only what an inlet would store as it is."""

    def __init__(self, intake: Intake) -> None:
        self.intake = intake
        self._buffer = bytearray()
        self._keys: dict[str, int] = {}
        self._names = pa.array([], pa.string())
        # By key:
        self._inlets: list[Judge] = []
        self._groups: Array = np.empty(0, np.int32)
        self._after: Array = np.empty(0, np.int64)  # a later sample is ordinary
        self._last: Array = np.empty(0, _LAST)  # passed without the inlet's knowledge, unless the time is 0
        self._group_codes: dict[str, int] = {}
        intake.gather = self.drain

    def lane(self, inlet: Judge) -> Lane:
        """It takes the place of any earlier inlet of its name, which must have been lost."""
        with self.intake.lock:
            key = self._keys.setdefault(inlet.name, len(self._keys))
            self._inlets[key : key + 1] = [inlet]
            if key == len(self._after):
                self._groups, self._after, self._last = (
                    np.concatenate([old, np.zeros(max(key, 64), old.dtype)])
                    for old in (self._groups, self._after, self._last)
                )
            self._after[key] = LATEST
        return Lane(self._buffer, key, self.drain)

    def hand_back(self, key: int) -> None:
        """With the lock held, before an inlet acts. It learns its last sample, and is given the next."""
        if self._after.item(key) != LATEST:
            self._after[key] = LATEST
            time, form, value, severity, status = self._last.item(key)
            if time:
                inlet, kind, self._last[key] = self._inlets[key], KINDS[form], 0
                inlet.last = Row(inlet.name, time, kind, as_kind(value, kind), severity, status)

    def last_time(self, key: int) -> int:
        """Or 0, if the inlet knows best."""
        return int(self._last["time"][key])

    def drain(self) -> None:
        """From any thread."""
        with self.intake.lock:
            if not (data := bytes(self._buffer)):
                return
            del self._buffer[: len(data)]
            numbers = Numbers.decode(data)
            count = len(numbers.keys)
            if count >= FEWEST and self.intake.has_room(2 * count):  # an inlet may make two rows of a sample
                numbers = self._pass_ordinary(numbers)
            self._judge(numbers)

    def _pass_ordinary(self, numbers: Numbers) -> Numbers:
        """Returns the rest: all of a PV's, if any is unusual, so that their order is kept."""
        keys, times = numbers.keys, numbers.seconds * SECOND + numbers.nanoseconds
        order = np.argsort(keys.astype(np.uint16) if len(self._keys) <= 2**16 else keys, kind="stable")
        by_pv, their_times = keys[order], times[order]
        is_first = np.append(True, by_pv[1:] != by_pv[:-1])
        before = np.where(is_first, self._after[by_pv], np.roll(their_times, 1))
        unusual = np.zeros(len(self._keys), bool)
        unusual[by_pv[their_times <= before]] = True
        unusual[keys[~are_believed(times, numbers.arrived, numbers.nanoseconds)]] = True

        columns = (times, numbers.forms, numbers.values, numbers.severity, numbers.status)
        lasts = order[np.roll(is_first, -1) & ~unusual[by_pv]]
        passed = keys[lasts]
        self._after[passed] = times[lasts]
        for (name, _), column in zip(_LAST, columns, strict=True):
            self._last[name][passed] = column[lasts]

        if len(passed) and passed[-1] >= len(self._names):
            self._names = pa.array(list(self._keys), pa.string())
        rest, groups, names = unusual[keys], self._groups[keys], list(self._group_codes)
        for code in np.flatnonzero(np.bincount(self._groups[passed])).tolist():
            chosen = np.flatnonzero((groups == code) & ~rest)
            flags = self.intake.is_behind(numbers.arrived[chosen]) * np.uint8(Flag.BEHIND)
            self.intake.add_plain(Plain(names[code], self._names, keys[chosen], flags, *(c[chosen] for c in columns)))
        return Numbers(*(column[rest] for column in numbers))

    def _judge(self, numbers: Numbers) -> None:
        keys = set(numbers.keys.tolist())
        for key in keys:
            self.hand_back(key)
        for key, form, value, *others in zip(*(column.tolist() for column in numbers), strict=True):
            self._inlets[key].judge(KINDS[form], as_kind(value, KINDS[form]), *others)
        for key in keys:
            inlet = self._inlets[key]
            self._after[key] = inlet.ordinary_after
            self._groups[key] = self._group_codes.setdefault(inlet.group, len(self._group_codes))
