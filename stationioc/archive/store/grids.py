"""Where bins begin and end: at multiples of a period, or as a calendar has it."""

from datetime import datetime, tzinfo
from typing import NamedTuple

import numpy as np

from stationioc.layout.values import Array
from stationioc.times import SECOND

CALENDAR_UNITS = {"day": "D", "month": "M", "year": "Y"}  # with numpy's names


class Calendar(NamedTuple):
    unit: str
    zone: tzinfo

    def edges(self, first: int, last: int) -> Array:
        """From the start of the bin that `first` is in, to the end of the one that `last` is in."""
        dates = np.array([self.local(at).date() for at in (first, last)], f"datetime64[{CALENDAR_UNITS[self.unit]}]")
        # One more at each end, for clocks that are set back across midnight.
        midnights = np.arange(dates[0] - 1, dates[1] + 3).astype("datetime64[s]").tolist()
        # A midnight that comes twice is the first, one that is skipped is the jump, and a day that is skipped is none.
        edges = np.unique([round(midnight.replace(tzinfo=self.zone).timestamp()) * SECOND for midnight in midnights])
        start, end = np.searchsorted(edges, [first, last], "right")
        return edges[start - 1 : end + 1]

    def local(self, instant: int) -> datetime:
        """To the second."""
        return datetime.fromtimestamp(instant // SECOND, self.zone)

    def format(self, instant: int) -> str:
        return self.local(instant).isoformat()


Binning = int | Calendar  # a number is a period in nanoseconds


class EvenGrid(NamedTuple):
    period: int

    def number(self, times: Array) -> Array:
        return times // self.period

    def start(self, numbers: Array) -> Array:
        return numbers * self.period


class ListedGrid(NamedTuple):
    edges: Array

    def number(self, times: Array) -> Array:
        return np.searchsorted(self.edges, times, "right") - 1

    def start(self, numbers: Array) -> Array:
        found: Array = self.edges[numbers]
        return found


Grid = EvenGrid | ListedGrid


def ends_of(starts: Array, binning: Binning) -> Array:
    """Of bins that are in order."""
    if isinstance(binning, int):
        return starts + binning
    grid = ListedGrid(binning.edges(int(starts[0]), int(starts[-1])) if len(starts) else starts)
    return grid.start(grid.number(starts) + 1)
