"""The priority lock of a link."""

import threading
from collections import deque
from enum import IntEnum

PATIENCE = 4  # turns that a class may take in a row while a lower one waits


class Priority(IntEnum):
    INTERLOCK = 0
    PUT = 1
    FAST = 2
    SLOW = 3


class PriorityLock:
    """Interlocks go first, then puts, then fast polls, then slow ones; first come, first served within a class.

    A waiter ages by the turns that pass it over, not by time, so that the shares hold at any speed of link.
    """

    def __init__(self) -> None:
        self._mutex = threading.Lock()
        self._held = False
        self._waiting: list[deque[threading.Lock]] = [deque() for _ in Priority]
        self._streak = [0 for _ in Priority]

    def acquire(self, priority: Priority, timeout: float, *, holding: bool = False) -> bool:
        """With `holding`, give up the lock and queue for it in one step, so as not to miss the next turn."""
        with self._mutex:
            if not self._held or (holding and not any(self._waiting)):
                self._held = True
                return True
            turn = threading.Lock()
            turn.acquire()
            self._waiting[priority].append(turn)
            if holding:
                self._hand_on()
        if turn.acquire(timeout=max(timeout, 0)):
            return True
        with self._mutex:
            if turn not in self._waiting[priority]:
                return True  # handed over as the wait ran out
            self._waiting[priority].remove(turn)
            return False

    def release(self) -> None:
        with self._mutex:
            self._hand_on()

    def _hand_on(self) -> None:
        waiting = [priority for priority in Priority if self._waiting[priority]]
        if not waiting:
            self._held = False
            return
        chosen = next((priority for priority in waiting if self._streak[priority] < PATIENCE), waiting[-1])
        self._streak[:chosen] = [0] * chosen
        self._streak[chosen] = self._streak[chosen] + 1 if chosen != waiting[-1] else 0
        self._waiting[chosen].popleft().release()
