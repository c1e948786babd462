"""What an alert measures, and whether that is cause for it. Times are the samples' own."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from stationioc.features.alerts.model import Alert, Correlation, Departure
from stationioc.times import SECOND, format_duration

SLICES = 1000  # a baseline is kept as so many sums, however fast its samples come
FEWEST = 5  # samples in a baseline


class Finding(NamedTuple):
    value: float
    holds: bool
    text: str


class Range:
    def __init__(self, alert: Alert) -> None:
        self._low, self._high = alert.low, alert.high

    def take(self, source: int, time: int, value: float) -> Finding | None:
        if self._low is not None and value < self._low:
            return Finding(value, True, f"is {value:g}, below {self._low:g}")
        if self._high is not None and value > self._high:
            return Finding(value, True, f"is {value:g}, above {self._high:g}")
        return Finding(value, False, f"is {value:g}")


class Departing:
    """From the mean of the samples before. It says nothing until those span half of the baseline."""

    def __init__(self, keys: Departure) -> None:
        self._keys = keys
        self._span = round(keys.baseline * SECOND)
        self._slices: deque[list[float]] = deque()  # each its number, then the count, sum and sum of squares
        self._origin = 0.0  # taken from each value, so that the squares keep their precision
        self._totals = np.zeros(3)

    def take(self, source: int, time: int, value: float) -> Finding | None:
        slices, now = self._slices, time * SLICES // self._span
        if slices and slices[-1][0] > now + 1:  # the clock has gone back
            slices.clear()
        if not slices or slices[-1][0] < now:
            while slices and slices[0][0] < now - SLICES:
                slices.popleft()
            self._origin = self._origin if slices else value
            slices.append([now, 0, 0, 0])
            self._totals = np.sum([each[1:] for each in slices], axis=0, dtype=float)
        finding = self._judge(value) if self._totals[0] >= FEWEST and now - slices[0][0] >= SLICES / 2 else None
        terms = (1, value - self._origin, (value - self._origin) * (value - self._origin))
        slices[-1][1:] = [total + term for total, term in zip(slices[-1][1:], terms, strict=True)]
        self._totals += terms
        return finding

    def _judge(self, value: float) -> Finding | None:
        keys, (count, total, squares) = self._keys, self._totals.tolist()
        mean, variance = self._origin + total / count, (squares - total * total / count) / (count - 1)
        unit, scale = ("%", abs(mean) / 100) if keys.percent else (" sigma", math.sqrt(max(variance, 0)))
        departure = (value - mean) / scale if scale else math.copysign(math.inf, value - mean) if value != mean else 0
        size = {"down": -departure, "up": departure, "either": abs(departure)}[keys.direction]
        side = "below" if departure < 0 else "above"
        text = (
            f"is {value:.6g}, {abs(departure):.1f}{unit} {side} its {format_duration(keys.baseline)} mean of {mean:.6g}"
        )
        return Finding(departure, size >= (keys.percent or keys.sigma or 0), text)


class Correlating:
    """Pearson's, over the steps that both PVs have passed. It needs half of the window's."""

    def __init__(self, keys: Correlation) -> None:
        self._keys = keys
        self._step, self._steps = round(keys.step * SECOND), round(keys.window / keys.step)
        self._sums: tuple[dict[int, list[float]], ...] = ({}, {})
        self._newest: list[int | None] = [None, None]
        self._judged: int | None = None

    def take(self, source: int, time: int, value: float) -> Finding | None:
        sums, step = self._sums[source], -(-time // self._step)
        if step != (newest := self._newest[source]):
            # One PV may run some way ahead of the other.
            kept = range(step - 3 * self._steps, step + 1 + (newest is not None and newest == step + 1))
            for old in [old for old in sums if old not in kept]:
                del sums[old]
        entry, self._newest[source] = sums.setdefault(step, [0, 0]), step
        entry[:] = entry[0] + 1, entry[1] + value
        first, second = self._newest
        if first is None or second is None or (passed := min(first, second)) == self._judged:
            return None
        self._judged = passed
        shared = [step for step in range(passed - self._steps, passed) if all(step in each for each in self._sums)]
        if len(shared) < max(self._steps / 2, 3):
            return None
        with np.errstate(all="ignore"):
            r = float(np.corrcoef([[each[step][1] / each[step][0] for step in shared] for each in self._sums])[0, 1])
        text = f"has a correlation of {r:.2f} with {self._keys.other} over {format_duration(self._keys.window)}"
        return Finding(r, r > self._keys.above, text)


def condition_of(alert: Alert) -> Range | Departing | Correlating | None:
    """None for the alerts that are about a PV's silence, and not its values."""
    if alert.departure:
        return Departing(alert.departure)
    if alert.correlation:
        return Correlating(alert.correlation)
    return None if alert.stale or alert.disconnected else Range(alert)
