"""Writing to ClickHouse. It has no transactions, so a flush goes in an order that is safe to cut short and repeat."""

import json
import threading
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from stationioc.archive.model import Group
from stationioc.archive.store.clickhouse import deletion, rows, tables
from stationioc.archive.store.clickhouse.hosts import Hosts
from stationioc.archive.store.clickhouse.pending import MINUTE, Minute, lots, periods_in, remake
from stationioc.archive.store.clickhouse.server import Server
from stationioc.archive.store.clickhouse.tables import NEVER, TABLES, TOP
from stationioc.archive.store.clickhouse.turns import LEASE, Claim, may_live, this_process
from stationioc.archive.store.flush import Flush, unpack
from stationioc.archive.store.interface import Known, Store, await_turn, cutoff
from stationioc.archive.store.samples import column
from stationioc.archive.urls import StoreUrl
from stationioc.cells import Json
from stationioc.errors import StationError
from stationioc.times import SECOND

APPEND_TIMEOUT = 8.0
SEEMS_ALIVE = 10 * SECOND
HOLDERS = ("holder", "sharer")  # the first release wrote only the first, and took no turns
INTRODUCED = 1  # the version of a PV's row from a guest, which any archiver's replaces


class ClickHouseStore(Store):
    """An archiver's part of the store. Only guests also write to that, so its catalogue is read once.

    A round of marks may be summarised once all its samples are in. The archiver knows that of its own rounds. A guest
    numbers a round by the time of its start, and seals it with a mark of no PV; one that is never sealed lapses.
    """

    def __init__(self, url: StoreUrl, archiver: str, guest: bool = False) -> None:
        self.archiver = archiver
        self._guest = guest
        self._guests = f"{archiver}/import"
        self._marker = self._guests if guest else archiver
        self.tending = Server(url)
        self._server = Server(url, APPEND_TIMEOUT)
        self._hosts = Hosts(self.tending, tables.create(self._server))
        self._hosts.catch_up_or_pass_over(["state", "pvs"])
        self._appending, self._counting = threading.Lock(), threading.Lock()
        query = "SELECT key, value, version FROM {db}.state WHERE archiver = %(me)s ORDER BY version"
        state = self._server.rows(query, me=archiver)
        self._state = {key: value for key, value, _ in state}
        self._version = max((version for _, _, version in state), default=0)
        self._pvs = self._read_pvs(self._server, TOP)
        self._round, self._marked, self._backlog = time.time_ns() if guest else 0, set[Minute](), 0
        self._claim = Claim(self._hosts, archiver, uuid.uuid4().hex if guest else "archiver", self.version)
        self._expired: dict[tuple[str, str], int] = {}
        self._refuse_if_held(url)
        self.identity = self.state("id") or uuid.uuid4().hex
        self._opening: Json = {} if guest else {"id": self.identity} | dict.fromkeys(HOLDERS, this_process())

    def _read_pvs(self, server: Server, newest: int) -> dict[str, Known]:
        query = "SELECT pv, grp, feed, live, gap FROM {db}.pvs WHERE archiver = %(me)s AND version <= %(newest)s"
        return {
            pv: Known(group, feed or None, bool(live), None if gap == NEVER else gap)
            for pv, group, feed, live, gap in server.rows(f"{query} ORDER BY version", me=self.archiver, newest=newest)
        }

    def _refuse_if_held(self, url: StoreUrl) -> None:
        """ClickHouse has no locks. On another host, only its recent writes show that the holder lives."""
        if not (holder := self.state("holder")) or abs(time.time_ns() - (self.state("alive") or 0)) > SEEMS_ALIVE:
            return
        host, pid = holder
        if holder != this_process() and may_live(host, pid) and not (self._guest and self.state("sharer") == holder):
            self._server.close()
            raise StationError(f"{url}: the archiver {self.archiver} is running already, as process {pid} on {host}")

    def close(self) -> None:
        with suppress(StationError):
            if self._guest:
                with self._appending:
                    self._seal()
            elif not self._opening:
                self.append(Flush(state={"holder": None}))
        self._server.close()
        self.tending.close()

    def version(self, count: int = 1, after: int = 0) -> int:
        """The first of so many, which rise even if the clock is set back. `after` is one of another process."""
        with self._counting:
            first = max(self._version + 1, after + 1, time.time_ns())
            self._version = first + count
            return first

    def state(self, key: str) -> Any:
        return json.loads(self._state.get(key, "null"))

    def shared_state(self, key: str) -> Any:
        query = "SELECT value, version FROM {db}.state WHERE archiver = %(me)s AND key = %(key)s ORDER BY version"
        with self._appending:
            text, version = [("null", 0), *self._server.rows(query, me=self.archiver, key=key)][-1]
        self.version(0, version)
        return json.loads(text)

    def catalogue(self) -> dict[str, Known]:
        return self._pvs.copy()

    def backlog(self) -> int:
        return self._backlog

    def append(self, flush: Flush) -> None:
        by_group = defaultdict(list)
        for group, _, data in flush.batches:
            by_group[group].append(unpack(data))
        with self._appending:
            for group, parts in by_group.items():
                self._mark(table := pa.concat_tables(parts), group)
                try:
                    rows.insert_samples(self._server, table, self.owner(group), TOP - self.version(len(table)))
                except BaseException:
                    if self._guest:  # they may yet arrive, so their round is left to lapse
                        self._marked.clear()
                        self._seal()
                    raise
                self._backlog += table.nbytes
                if self._is_lapsing():  # it may have been summarised before these samples came
                    self._mark(table, group)
            self._enrol(flush)
            described = [(pv, since, json.dumps(values, sort_keys=True)) for pv, since, values in flush.metadata]
            self._insert("metadata", ("pv", "time", "json"), list({row[:2]: row for row in described}.values()))
            # Last, as it holds the cursors of the feeds.
            state = {key: json.dumps(value) for key, value in (self._opening | flush.state).items()}
            self._insert("state", ("archiver", "key", "value"), [(self.archiver, *item) for item in state.items()])
            self._state |= state
            self._opening = {}

    def owner(self, group: str) -> str:
        return f"{self.archiver}/{group}"

    def _insert(self, table: str, names: Sequence[str], found: Sequence[Sequence[object]]) -> None:
        self._server.insert_rows(table, names, found, self.version())

    def _mark(self, table: pa.Table, group: str) -> None:
        """Before the samples, so that no summary is ever out of date unawares."""
        if self._is_lapsing():
            self._seal()
        found = pa.table({"pv": table["pv"], "time": column(table, "time") // MINUTE * MINUTE})
        found = found.group_by(["pv", "time"], use_threads=False).aggregate([])
        minutes = set(zip(found["pv"].to_pylist(), found["time"].to_pylist(), strict=True)) - self._marked
        marks = [(*minute, self.owner(group), self._marker, self._round) for minute in minutes]
        self._insert("pending", ("pv", "time", "owner", "archiver", "round"), marks)
        self._marked |= minutes
        if self._guest:  # retention that has not seen these marks must take the samples for newer than itself
            query = "SELECT max(version) FROM {db}.state WHERE archiver = %(me)s"
            self.version(0, max((found for (found,) in self._server.rows(query, me=self.archiver)), default=0))

    def _is_lapsing(self) -> bool:
        return self._guest and time.time_ns() - self._round > LEASE // 2

    def _seal(self) -> None:
        number, marked = self._round, self._marked
        self._round, self._marked, self._backlog = max(time.time_ns(), number + 1), set(), 0
        if marked:
            self._insert("pending", ("archiver", "round"), [(self._guests, number)])

    def _enrol(self, flush: Flush) -> None:
        groups = flush.groups
        if self._guest:
            found = [(pv, self.archiver, group, NEVER) for pv, group in groups.items()]
            self._server.insert_rows("pvs", ("pv", "archiver", "grp", "gap"), found, INTRODUCED)
            self._pvs |= {pv: Known(group) for pv, group in groups.items() if pv not in self._pvs}
            groups = {pv: group for pv, group in groups.items() if pv in flush.feeds and not self._pvs[pv].live}
        new = {
            pv: self._pvs.get(pv, Known(group))._replace(group=group, feed=flush.feeds.get(pv))
            for pv, group in groups.items()
        }
        for pv, at in flush.gaps.items():
            if (known := new.get(pv) or self._pvs.get(pv)) and (at is not None or not known.live):
                new[pv] = known._replace(live=at is None, gap=known.gap if at is None else at)
        changed = [
            (pv, self.archiver, group, feed or "", live, NEVER if gap is None else gap)
            for pv, (group, feed, live, gap) in new.items()
        ]
        self._insert("pvs", ("pv", "archiver", "grp", "feed", "live", "gap"), changed)
        self._pvs |= new

    def compact(self, periods: Mapping[str, Sequence[float]], carry_on: Callable[[], bool] = lambda: True) -> None:
        self._begin_round()
        introduced = self._read_pvs(self.tending, INTRODUCED)
        with self._appending:
            self._pvs = introduced | self._pvs
        if not (rounds := self._finished_rounds()):
            return
        with self._turn(carry_on) as ours:
            for marker, number in rounds if ours else ():
                self._hosts.catch_up(TABLES)
                inside, values = "archiver = %(me)s AND round = %(number)s", {"me": marker, "number": number}
                query = f"SELECT DISTINCT owner FROM {{db}}.pending WHERE {inside} AND owner != ''"
                for (owner,) in self.tending.rows(query, **values):
                    query = f"SELECT DISTINCT pv, time FROM {{db}}.pending WHERE {inside} AND owner = %(owner)s"
                    wanted = periods.get(owner.removeprefix(self.owner("")), periods[""])
                    for month, minutes in lots(self.tending.rows(query, owner=owner, **values)):
                        if not carry_on():
                            return
                        self._claim.renew()
                        self._summarise(owner, month, minutes, tuple(sorted({round(period) for period in wanted})))
                        # The next lot builds on these, and no replica may lose the marks before it has them.
                        self._hosts.catch_up(["months", "summaries"])
                for shard in self._hosts.leaders("pending"):
                    name = tables.local("pending", self._hosts.cluster)
                    shard.rows(f"ALTER TABLE {name} DROP PARTITION (%(me)s, %(number)s)", **values)

    def _finished_rounds(self) -> list[tuple[str, int]]:
        query = "SELECT archiver, round, min(owner) = '' FROM {db}.pending WHERE archiver IN %(markers)s"
        found = self.tending.rows(f"{query} GROUP BY archiver, round", markers=(self._marker, self._guests))
        return [
            (marker, number)
            for marker, number, sealed in sorted(found)
            if (sealed or time.time_ns() - number > LEASE if marker == self._guests else number != self._round)
        ]

    @contextmanager
    def _turn(self, carry_on: Callable[[], bool]) -> Iterator[bool]:
        ours = await_turn(self._claim.take, carry_on, 0.2, self.tending.url)
        try:
            yield ours
        finally:
            if ours:
                self._claim.release()

    def _begin_round(self) -> None:
        """Free numbers are used again, as old servers keep a note in Keeper of every partition that had a quorum."""
        if self._guest:
            with self._appending:
                self._seal()
        self._hosts.catch_up(["pending"])
        if self._guest:
            return
        query = "SELECT DISTINCT round FROM {db}.pending WHERE archiver = %(me)s"
        used = {self._round, *(number for (number,) in self.tending.rows(query, me=self.archiver))}
        with self._appending:
            self._round, self._marked, self._backlog = min(set(range(len(used) + 1)) - used), set(), 0

    def _summarise(self, owner: str, month: int, minutes: list[Minute], wanted: tuple[int, ...]) -> None:
        pvs = {pv for pv, _ in minutes}
        settled = periods_in(self.tending, month, pvs)
        self.settle([(pv, month, wanted) for pv in pvs - settled.keys()])
        alike = defaultdict(list)
        for minute in minutes:
            alike[settled.get(minute[0], wanted)].append(minute)
        for periods, part in alike.items():
            for period, table in remake(self.tending, part, periods).items():
                rows.insert_summaries(self.tending, table, period, owner, self.version())

    def settle(self, months: Sequence[tuple[str, int, Sequence[int]]]) -> None:
        """Give PVs' months their periods, unless they have some."""
        self.tending.insert_rows("months", ("pv", "time", "periods"), months, TOP - self.version())

    def age(self, name: str, group: Group, cold: Path | None, carry_on: Callable[[], bool]) -> None:
        if group.online is not None:
            raise StationError("`online` is for a folder store; ClickHouse has its own storage policies")
        for table, age in (("samples", group.retention), ("summaries", group.summary_retention)):
            if age is not None and self._expired.get((name, table)) != (before := cutoff(age)) and carry_on():
                with self._appending:
                    newest = self.version()
                with self._turn(carry_on) as ours:
                    self._hosts.catch_up(["pending", table])
                    # Rows that still wait for their summaries must not go first.
                    query = "SELECT 1 FROM {db}.pending WHERE owner = %(owner)s AND time < %(before)s LIMIT 1"
                    if ours and not self.tending.rows(query, owner=self.owner(name), before=before):
                        deletion.expire(self._hosts, table, self.owner(name), before, newest)
                        self._expired[name, table] = before

    def erase(self, pv: str) -> None:
        with self._turn(lambda: True):
            deletion.erase(self._hosts, pv)
        self._pvs.pop(pv, None)
