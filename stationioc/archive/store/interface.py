"""What an archiver needs of the place that it writes to."""

import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from stationioc.archive.model import Group
from stationioc.archive.store.flush import Flush
from stationioc.archive.store.samples import gap
from stationioc.epics import Status
from stationioc.errors import StationError
from stationioc.times import DAY, SECOND

LONGEST_WAIT = 300.0  # for a turn at compacting


class Known(NamedTuple):
    group: str
    feed: str | None = None  # the prefix of the IOC whose journal it comes from
    live: bool = False  # its last row is a sample, from an archiver that had not stopped
    gap: int | None = None  # the time of its last gap


class Store(ABC):
    """Any thread may call its methods, but only one `compact`, `age` and `erase`. They raise `StationError`.

    One archiver at a time has it open, and any number of guests, which are imports. A guest leaves a PV that the store
    knows in its group. All of them append at any time, and take turns to compact, age and erase.
    """

    identity: str

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def state(self, key: str) -> Any: ...

    def shared_state(self, key: str) -> Any:
        """As `state`, for a key that another process may have written since this one opened the store."""
        return self.state(key)

    @abstractmethod
    def catalogue(self) -> dict[str, Known]: ...

    @abstractmethod
    def append(self, flush: Flush) -> None:
        """Stored when this returns. A flush that is appended twice is stored once."""

    @abstractmethod
    def backlog(self) -> int:
        """What waits for `compact`, as bytes in memory."""

    @abstractmethod
    def compact(self, periods: Mapping[str, Sequence[float]], carry_on: Callable[[], bool] = lambda: True) -> None:
        """`periods` has the summary periods of each group, and under "" those of any other."""

    @abstractmethod
    def age(self, name: str, group: Group, cold: Path | None, carry_on: Callable[[], bool]) -> None:
        """Apply a group's tiers and retention."""

    @abstractmethod
    def erase(self, pv: str) -> None:
        """Delete a PV's samples and summaries for good, after `compact`."""

    def known(self, with_feeds: bool = True) -> dict[str, tuple[str, int | None]]:
        """Each PV's group, and the time of its last gap. Without `with_feeds`, one from a journal has no group."""
        return {pv: (it.group if with_feeds or not it.feed else "", it.gap) for pv, it in self.catalogue().items()}

    def feed_group(self, prefix: str) -> str | None:
        return next((known.group for known in self.catalogue().values() if known.feed == prefix), None)

    def mark_crash(self, append: Callable[[Flush], object] | None = None) -> None:
        """If the last archiver died, put a gap where it stopped."""
        groups = {pv: known.group for pv, known in self.catalogue().items() if known.live}
        if groups and (alive := self.state("alive")):
            (append or self.append)(Flush.of([gap(pv, alive + 1, Status.DISABLE) for pv in groups], groups))


def await_turn(take: Callable[[], bool], carry_on: Callable[[], bool], pause: float, place: object) -> bool:
    """Returns whether it came, before being told to stop."""
    deadline = time.monotonic() + LONGEST_WAIT
    while not take():
        if not carry_on():
            return False
        if time.monotonic() > deadline:
            raise StationError(
                f"another process has been compacting {place} for over {LONGEST_WAIT:g} s;"
                " samples are stored all the same, and are compacted later"
            )
        time.sleep(random.uniform(pause, 2 * pause))
    return True


def cutoff(age: float) -> int:
    """It moves a day at a time (for a short age, a tenth of that), so that files are not rewritten all day."""
    step = min(DAY, max(1, int(age / 10)) * SECOND)
    return (time.time_ns() - round(age * SECOND)) // step * step
