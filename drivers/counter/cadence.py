"""Keeping a board's intervals on the host's clock. All times are integer nanoseconds, and are given to it."""

from stationioc.times import SECOND

LEAD = SECOND // 50  # for the start command to reach the board
MAX_TRIM = 500  # parts per million
SETTLING = 20 * SECOND  # a small error is steered out over about this long


class Cadence:
    def __init__(self, interval: int) -> None:
        self.interval = interval
        self.anchor: int | None = None
        """When the first interval began; None while the board has to be started."""
        self.sequence = 0
        self.trim = 0
        self.missed = 0
        self._tolerance = SECOND // 40 + interval // 100
        self._last_end: int | None = None  # on the monotonic clock, so that a step is not counted as a loss

    def next_start(self, now: int) -> int:
        return -(-(now + LEAD) // self.interval) * self.interval

    def started(self, anchor: int) -> None:
        self.anchor, self.sequence, self.trim = anchor, 0, 0

    def follow(self, sequence: int, earliest: int, latest: int) -> None:
        """The interval after `sequence` will end between these times. Steer the board, or give up the anchor."""
        due = self.end_of(sequence + 1)
        lag = min(max(due, earliest), latest) - due  # the least that explains it, so a slow reply is not drift
        if abs(lag) > self._tolerance:
            self.anchor = None
        trim = round(-1e6 * lag / max(SETTLING, 4 * self.interval))
        self.trim = min(max(trim, -MAX_TRIM), MAX_TRIM)

    def take(self, sequence: int, boot_time: int) -> int:
        """The stamp of a new interval. `boot_time` is the wall clock less the monotonic one."""
        stamp = self.end_of(sequence)
        end = stamp - boot_time
        passed = sequence if self._last_end is None else round((end - self._last_end) / self.interval)
        self.missed += max(passed - 1, 0)
        self.sequence, self._last_end = sequence, end
        return stamp

    def end_of(self, sequence: int) -> int:
        assert self.anchor is not None
        return self.anchor + sequence * self.interval
