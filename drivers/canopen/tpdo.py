"""Taking one TPDO to its records."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from stationioc import Readings, Record, StationError, Status

from .node import CanNode

Publish = Callable[[Sequence[Record], object], None]


@dataclass(eq=False)
class Tpdo:
    """A `Receiver`. The node sends the frame at every `every`th SYNC or, if that is 0, when it likes."""

    identifier: int
    length: int
    decoders: Mapping[Record, Callable[[bytes], object]]
    every: int
    timeout: float
    publish: Publish
    count_lost: Callable[[int], None]

    def __post_init__(self) -> None:
        self.identifiers: tuple[int, ...] = (self.identifier,)
        self._records = list(self.decoders)
        self._frames = self._unanswered = 0
        self._deadline: float | None = None

    def receive(self, identifier: int, data: bytes, stamp: int) -> bool:
        if len(data) < self.length:
            self._lose(Status.READ)
            return False
        self._frames, self._unanswered, self._deadline = self._frames + 1, 0, None
        self.publish(self._records, Readings([decode(data) for decode in self.decoders.values()], stamp))
        return True

    def synced(self) -> None:
        self._unanswered += 1
        if 0 < self.every <= self._unanswered and self._deadline is None:
            self._deadline = time.monotonic() + self.timeout

    def check(self) -> None:
        if self._deadline is not None and time.monotonic() > self._deadline:
            self._lose(Status.TIMEOUT)

    def refresh(self, node: CanNode, record: Record, read: Callable[[Record], object]) -> None:
        """Read a record by other means. A frame that comes meanwhile may be newer, so it wins."""
        before = self._frames
        value = read(record)
        with node.lock:
            if self._frames == before:
                self.publish([record], [value])

    def start(self, node: CanNode, record: Record, read: Callable[[Record], object]) -> None:
        """Give a record its first value. If the node will not say, the record waits for a frame."""
        with suppress(StationError):
            self.refresh(node, record, read)

    def _lose(self, status: Status) -> None:
        self._unanswered, self._deadline = 0, None
        self.count_lost(1)
        self.publish(self._records, Readings([None] * len(self._records), status=status))
