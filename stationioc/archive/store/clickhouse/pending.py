"""Making again the summaries that new samples change. The table `pending` has the minutes that those are in."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from pyarrow import Table

from stationioc.archive.store import summaries
from stationioc.archive.store.clickhouse import rows
from stationioc.archive.store.clickhouse.server import Server
from stationioc.archive.store.samples import RAW, month_of
from stationioc.times import SECOND

MINUTE = 60 * SECOND
MINUTES_AT_ONCE = 2000

Minute = tuple[str, int]  # a PV, and the start of a minute


def floor(period: int) -> str:
    """In SQL, where division and remainder round towards zero."""
    return f"toInt64(time - modulo(modulo(time, {period}) + {period}, {period}))"


def remake(server: Server, minutes: Sequence[Minute], periods: Sequence[int]) -> dict[int, Table]:
    """By period. A long one is made from a shorter one that divides it, where there is one."""
    made: dict[int, Table] = {}
    for seconds in sorted(periods):
        span = MINUTE if 60 % seconds == 0 else seconds * SECOND  # what is read as one
        step = math.gcd(span, MINUTE)
        bins = {(pv, at // span * span) for pv, start in minutes for at in range(start, start + MINUTE, step)}
        starts = [start for _, start in bins]
        condition = f"pv IN %(pvs)s AND time >= %(first)s AND time < %(until)s AND (pv, {floor(span)}) IN %(bins)s"
        values = {
            "pvs": tuple({pv for pv, _ in bins}),
            "first": min(starts),
            "until": max(starts) + span,
            # Twice, as ClickHouse 18 takes a list of one pair for a list of two values.
            "bins": (*bins, next(iter(bins))),
        }
        if (source := max((other for other in made if seconds % other == 0), default=RAW)) == RAW:
            found = rows.select_samples(server, condition, numbers_only=True, **values)
            made[seconds] = summaries.from_samples(found, seconds * SECOND)
        else:
            found = summaries.tidy([rows.select_summaries(server, source, condition, **values), made[source]])
            made[seconds] = summaries.from_summaries(found, seconds * SECOND)
    return made


def lots(minutes: Sequence[Minute]) -> Iterator[tuple[int, list[Minute]]]:
    """Each with the month that all of it is in."""
    by_month = defaultdict(list)
    for minute, month in zip(minutes, month_of([start for _, start in minutes]).tolist(), strict=True):
        by_month[month].append(minute)
    for month, inside in by_month.items():
        inside.sort()
        for first in range(0, len(inside), MINUTES_AT_ONCE):
            yield month, inside[first : first + MINUTES_AT_ONCE]


def periods_in(server: Server, month: int, pvs: set[str]) -> dict[str, tuple[int, ...]]:
    """A PV's month keeps the periods that it began with, so that its summaries are always complete."""
    query = "SELECT pv, periods FROM {db}.months WHERE pv IN %(pvs)s AND time = %(month)s ORDER BY version"
    return {pv: tuple(periods) for pv, periods in server.rows(query, pvs=tuple(pvs), month=month)}
