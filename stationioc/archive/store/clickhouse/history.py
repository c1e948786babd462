"""Reading from ClickHouse."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property
from itertools import groupby

import pyarrow as pa

from stationioc.archive.store import samples, summaries
from stationioc.archive.store.clickhouse import rows, tables
from stationioc.archive.store.clickhouse.pending import floor, remake
from stationioc.archive.store.clickhouse.server import Server
from stationioc.archive.store.history import History, View
from stationioc.archive.store.samples import column, month_of
from stationioc.archive.urls import StoreUrl
from stationioc.records.batch import Flag
from stationioc.times import DAY, HOUR, SECOND

AT_ONCE = 20 * 2**20  # bytes, unless one hour has more
_SIZE = "100 + length(text) + 8 * (length(`values`) + length(integers) + 5 * length(texts))"
_DURING = "pv = %(pv)s AND time >= %(first)s AND time <= %(last)s"


@contextmanager
def view(url: StoreUrl) -> Iterator[View]:
    with closing(Server(url)) as server:
        tables.check(server)
        yield ClickHouseView(server)


class ClickHouseView(View):
    def __init__(self, server: Server) -> None:
        self._server = server

    def names(self) -> list[str]:
        return [name for (name,) in self._server.rows("SELECT DISTINCT pv FROM {db}.pvs ORDER BY pv") if name]

    def knows(self, pv: str) -> bool:
        return bool(self._server.rows("SELECT 1 FROM {db}.pvs WHERE pv = %(pv)s LIMIT 1", pv=pv))

    def histories(self, pvs: Sequence[str]) -> list[History]:
        return [ClickHouseHistory(self._server, pv) for pv in pvs]

    def alarmed(self, first: int, last: int) -> dict[str, int]:
        alarms = f"severity > 0 AND bitAnd(flags, {Flag.GAP:d}) = 0 AND time >= %(first)s AND time <= %(last)s"
        query = f"SELECT pv, max(time) FROM {{db}}.samples WHERE {alarms} GROUP BY pv"
        return dict(self._server.rows(query, first=first, last=last))


class ClickHouseHistory(History):
    def __init__(self, server: Server, pv: str) -> None:
        self._server = server
        query = "SELECT archiver, feed, live FROM {db}.pvs WHERE pv = %(pv)s ORDER BY version DESC LIMIT 1"
        archiver, feed, live = next(iter(server.rows(query, pv=pv)), ("", "", False))

        def state(key: str) -> str | None:
            query = "SELECT argMax(value, version) FROM {db}.state WHERE archiver = %(archiver)s AND key = %(key)s"
            return next((text for (text,) in server.rows(query, archiver=archiver, key=key)), None)

        super().__init__(pv, state(f"feed {feed}") if feed else None, state("alive") if live else None)
        self._hole_times: list[int] = column(self._holes, "time").tolist()

    @cached_property
    def _pending(self) -> list[int]:
        """Read before any summary: what is summarised meanwhile is then made twice, not missed."""
        query = "SELECT DISTINCT time FROM {db}.pending WHERE pv = %(pv)s"
        return [start for (start,) in self._server.rows(query, pv=self.pv)]

    @cached_property
    def _months(self) -> dict[int, Sequence[int]]:
        """Those with any row, and the periods of their summaries."""
        months: dict[int, Sequence[int]] = dict.fromkeys(month_of(self._pending + self._hole_times).tolist(), ())
        query = "SELECT time, periods FROM {db}.months WHERE pv = %(pv)s ORDER BY version"
        return dict(sorted((months | dict(self._server.rows(query, pv=self.pv))).items()))

    def _raw(self, first: int, last: int) -> pa.Table:
        stored = rows.select_samples(self._server, _DURING, pv=self.pv, first=first, last=last)
        return samples.tidy([stored, samples.select(self._holes, None, first, last)]) if len(self._holes) else stored

    def _samples(self, first: int, last: int, backwards: bool = False) -> Iterator[pa.Table]:
        if backwards:  # only the newest few are ever wanted
            query = f"SELECT time FROM {{db}}.samples WHERE {_DURING} ORDER BY time DESC LIMIT 1"
            for since, until in self._within(first, last, backwards):
                while times := [
                    *(at for (at,) in self._server.rows(query, pv=self.pv, first=since, last=until)),
                    *(at for at in self._hole_times if since <= at <= until),
                ]:
                    yield self._raw(max(times), max(times))
                    until = max(times) - 1
            return
        query = f"SELECT {floor(HOUR)} AS hour, sum({_SIZE}) FROM {{db}}.samples WHERE {_DURING} GROUP BY hour"
        for since, until in self._within(first, last, backwards):
            starts, size = [since], 0
            for hour, more in sorted(self._server.rows(query, pv=self.pv, first=since, last=until)):
                if size and size + more > AT_ONCE:
                    starts, size = [*starts, hour], 0
                size += more
            for start, following in zip(starts, [*starts[1:], until + 1], strict=True):
                if len(table := self._raw(start, following - 1)):
                    yield table

    def _within(self, first: int, last: int, backwards: bool) -> list[tuple[int, int]]:
        """The range, month by month."""
        spans = [(max(first, month), min(last, int(month_of(month, 1)) - 1)) for month in self._months]
        return sorted(((since, until) for since, until in spans if since <= until), reverse=backwards)

    def _summaries(self, period: int, first: int, last: int, backwards: bool = False) -> Iterator[pa.Table]:
        def source(span: tuple[int, int]) -> tuple[int, int | None]:
            """The longest period that fits, and the month, if it must be read apart from others."""
            month = int(month_of(span[0]))
            seconds = max((stored for stored in self._months[month] if period % (stored * SECOND) == 0), default=0)
            return seconds, month if seconds < 3600 or _in_days(self._pending + self._hole_times, *span) else None

        for (seconds, month), run in groupby(self._within(first, last, backwards), source):
            ends = [end for span in run for end in span]
            since, until = min(ends), max(ends)
            if not seconds:
                yield from (summaries.from_samples(table, period) for table in self._samples(since, until, backwards))
                continue
            found = [rows.select_summaries(self._server, seconds, _DURING, pv=self.pv, first=since, last=until)]
            if month is not None:
                found += self._corrections(since, until, seconds, self._months[month])
            if len(table := samples.select(summaries.tidy(found), None, since, until)):
                yield table

    def _corrections(self, first: int, last: int, seconds: int, periods: Sequence[int]) -> Iterator[pa.Table]:
        period = seconds * SECOND
        if minutes := [(self.pv, at) for at in _in_days(self._pending, first, last)]:
            yield remake(self._server, minutes, [other for other in periods if seconds % other == 0])[seconds]
        for start in {at // period * period for at in _in_days(self._hole_times, first, last)}:
            yield summaries.from_samples(self._raw(start, start + period - 1), period)

    def periods(self) -> list[int]:
        return sorted({period for periods in self._months.values() for period in periods})

    def _versions(self) -> list[tuple[int, str]]:
        query = "SELECT time, json FROM {db}.metadata WHERE pv = %(pv)s ORDER BY time, version"
        return list(dict(self._server.rows(query, pv=self.pv)).items())


def _in_days(times: list[int], first: int, last: int) -> list[int]:
    return [at for at in times if first // DAY <= at // DAY <= last // DAY]
