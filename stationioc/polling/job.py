"""What a poller runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from stationioc.layout.record import Record
from stationioc.layout.values import Array
from stationioc.records.batch import Batch


class Polled(Protocol):
    def poll(self, job: "Job") -> Batch | None: ...


@dataclass(eq=False)
class Job:
    """One transaction of a device."""

    device: Polled
    records: Sequence[Record]
    rows: Array
    read: Callable[[], object]
