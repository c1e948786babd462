"""Taking one TPDO to its records."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from stationioc import Readings, Record, StationError, Status

from .node import Node

Publish = Callable[[Sequence[Record], Any], None]


class Tpdo:
    """A `Receiver`. The node sends the frame at every `every`th SYNC or, if that is 0, when it likes."""

    def __init__(
        self,
        identifier: int,
        length: int,
        decoders: Mapping[Record, Callable[[bytes], Any]],
        every: int,
        timeout: float,
        publish: Publish,
        count_lost: Callable[[int], None],
    ) -> None:
        self.identifiers: tuple[int, ...] = (identifier,)
        self._records = list(decoders)
        self._length = length
        self._decoders = list(decoders.values())
        self._every = every
        self._timeout = timeout
        self._publish = publish
        self._count_lost = count_lost
        self._frames = self._unanswered = 0
        self._deadline: float | None = None

    def receive(self, identifier: int, data: bytes, stamp: int) -> bool:
        if len(data) < self._length:
            self._lose(Status.READ)
            return False
        self._frames, self._unanswered, self._deadline = self._frames + 1, 0, None
        self._publish(self._records, Readings([decode(data) for decode in self._decoders], stamp))
        return True

    def synced(self) -> None:
        self._unanswered += 1
        if 0 < self._every <= self._unanswered and self._deadline is None:
            self._deadline = time.monotonic() + self._timeout

    def check(self) -> None:
        if self._deadline is not None and time.monotonic() > self._deadline:
            self._lose(Status.TIMEOUT)

    def refresh(self, node: Node, record: Record, read: Callable[[Record], Any]) -> None:
        """Read a record by other means. A frame that comes meanwhile may be newer, so it wins."""
        before = self._frames
        value = read(record)
        with node.lock:
            if self._frames == before:
                self._publish([record], [value])

    def start(self, node: Node, record: Record, read: Callable[[Record], Any]) -> None:
        """Give a record its first value. If the node will not say, the record waits for a frame."""
        with suppress(StationError):
            self.refresh(node, record, read)

    def _lose(self, status: Status) -> None:
        self._unanswered, self._deadline = 0, None
        self._count_lost(1)
        self._publish(self._records, Readings([None] * len(self._records), status=status))
