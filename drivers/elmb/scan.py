"""Gathering the frames of an analog scan, which come in the order of their channels, into one batch."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from stationioc import Readings, Record, Status

from ..canopen.frames import number
from ..canopen.tpdo import Publish
from .protocol import CHANNELS, CONVERSION_ERROR, CONVERSION_TIMEOUT, COUNTS, FULL_SCALES, MICROVOLTS

Conversion = tuple[int | None, int, int]  # microvolts, time, status


@dataclass(eq=False)
class Scan:
    """A `Receiver`."""

    node: int
    channels: Mapping[Record, int]
    timeout: float
    publish: Publish
    count_lost: Callable[[int], None]

    def __post_init__(self) -> None:
        self.identifiers: tuple[int, ...] = (MICROVOLTS + self.node, COUNTS + self.node)
        self.unanswered = False
        """The last SYNC brought no frame at all."""
        self._wanted = set(self.channels.values())
        self._highest = max(self._wanted)
        self._patience = CONVERSION_TIMEOUT + self.timeout
        self._samples: dict[int, Conversion] = {}
        self._channel = CHANNELS  # that of the last frame
        self._deadline: float | None = None
        self._joining = True  # the first scan may have begun before anyone listened

    def receive(self, identifier: int, data: bytes, stamp: int) -> bool:
        value = _microvolts(data) if identifier == self.identifiers[0] else _from_count(data)
        if value is None or data[0] >= CHANNELS:
            return False
        channel, self.unanswered = data[0], False
        if channel <= self._channel:
            if self._samples:
                self._deliver()
        elif not self._samples:  # past the last channel that has a record; a SYNC during a scan starts no other
            self._channel, self._deadline = channel, None
            return True
        self._channel, self._deadline = channel, time.monotonic() + self._patience
        self._samples[channel] = value, stamp, Status.HWLIMIT if data[1] & CONVERSION_ERROR else 0
        if channel >= self._highest:
            self._deliver()
        return True

    def synced(self) -> None:
        if self._deadline is None:
            self._deadline = time.monotonic() + self._patience

    def check(self) -> None:
        if self._deadline is not None and time.monotonic() > self._deadline:
            self.unanswered = not self._samples
            self._deliver()
            self._channel = CHANNELS

    def _deliver(self) -> None:
        samples, self._samples, self._deadline = self._samples, {}, None
        first = min(samples, default=0) if self._joining else 0
        self._joining = False
        records = [record for record, channel in self.channels.items() if channel >= first]
        self.count_lost(sum(channel >= first for channel in self._wanted - samples.keys()))
        if records:
            missing: Conversion = None, time.time_ns(), Status.TIMEOUT
            values, times, status = zip(*(samples.get(self.channels[each], missing) for each in records), strict=True)
            self.publish(records, Readings(values if None in values else np.array(values), times, status))


def _microvolts(data: bytes) -> int | None:
    return number(data[2:6], signed=True) if len(data) >= 6 else None


def _from_count(data: bytes) -> int | None:
    """A node with no calibration constants sends counts, and the status says what they are counts of."""
    if len(data) < 4 or (code := data[1] >> 1 & 7) >= len(FULL_SCALES):
        return None
    unipolar = data[1] & 1
    return int(number(data[2:4], signed=not unipolar) * FULL_SCALES[code] / (65535 if unipolar else 32767))
