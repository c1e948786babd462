"""When to try again."""

import time


class Backoff:
    def __init__(self, first: float = 0.25, longest: float = 5.0) -> None:
        self._first = self._delay = first
        self._longest = longest
        self._at = 0.0

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._at

    def failed(self) -> float:
        """Returns how long to wait."""
        delay, self._delay = self._delay, min(2 * self._delay, self._longest)
        self._at = time.monotonic() + delay
        return delay

    def reset(self) -> None:
        self._at, self._delay = 0.0, self._first
