"""What the drivers of one link know of its units."""

import math
import time
from collections import defaultdict

LONGEST_WAIT = 12.0  # a lost device asks for a turn every 5 s; one that has not for this long no longer wants it


class Unit:
    """Stands for a device on its link, as an `Asker`."""

    def __init__(self) -> None:
        self.silence = ""
        """Why its last request failed, if it got no reply."""
        self.failed_at = self.wanted_at = -math.inf
        self.unanswered: set[int] = set()
        """The functions of the requests whose replies may still come."""

    def without_unasked(self, data: bytes) -> bytes:
        """An RS-485 line often gives such a byte as a sender lets go of it."""
        return data.strip(b"\0\xff")


class Units:
    def __init__(self) -> None:
        self.by_address: dict[int, Unit] = defaultdict(Unit)
        self.echoes: bool | None = None
        """Whether requests come back, as through some RS-485 adapters. None until a read has shown it."""
        self._transaction = 0

    def next_transaction(self) -> int:
        self._transaction = self._transaction % 0xFFFF + 1
        return self._transaction

    def claim_turn(self, unit: Unit, timeout: float) -> bool:
        """While any unit answers, the silent ones are tried in turn, with a time-out between two tries."""
        now = unit.wanted_at = time.monotonic()
        others = [each for each in self.by_address.values() if each is not unit]
        if not unit.silence or all(each.silence for each in others):
            return True
        rivals = [each.failed_at for each in others if each.silence and each.wanted_at > now - LONGEST_WAIT]
        return all(unit.failed_at <= failed_at < now - timeout for failed_at in rivals)
