"""Choosing between samples and bins, for a plot of so many points."""

from stationioc.archive.store.history import History
from stationioc.archive.store.samples import is_sample
from stationioc.times import SECOND


def bin_for(history: History, first: int, last: int, points: int) -> int:
    """The length of bin that gives at most about so many; 0 if the samples themselves are few enough.

    It is rounded up, by less than half, to a multiple of a stored period, so that summaries can answer.
    """
    count = history.count(first, last)
    # Where samples have outlived their retention, only their summaries are left.
    if count <= points and sum(int(is_sample(table).sum()) for table in history.samples(first, last)) >= count:
        return 0
    seconds = max(1, -(-(last - first) // (points * SECOND)))
    periods = history.periods()
    fitting = [
        period for period in periods if 2 * period <= seconds or (period == periods[0] and period <= 2 * seconds)
    ]
    unit = max(fitting, default=periods[0] if periods and count <= points else 1)
    return -(-seconds // unit) * unit * SECOND
