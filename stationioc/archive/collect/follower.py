"""Following one IOC's journal over PVAccess: live batches first, then the oldest that the store lacks."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from stationioc.archive.collect.fallback import Fallback
from stationioc.archive.collect.intake import Tally
from stationioc.archive.collect.ledger import Ledger
from stationioc.archive.store.folder.compaction import AT_ONCE
from stationioc.archive.store.interface import Store
from stationioc.clients.clients import Clients
from stationioc.errors import StationError, reason
from stationioc.features.journal import feed
from stationioc.features.journal.reader import END, Ask
from stationioc.serve.pva.extras import bytes_of
from stationioc.times import SECOND

SMALLEST, LARGEST = 2**11, 2**21  # bytes of backlog in one request
TURN = 0.5  # seconds that such a request should take, with storing it, for live batches wait that long
MOST_ROWS = 500_000
LONGEST_CALL = 600.0  # a link that dies ends a call sooner
RETRY = 2.0
MOST_LOGGED = 4 * AT_ONCE  # past this, the backlog waits for compaction

T = TypeVar("T")

log = logging.getLogger(__name__)


class Follower:
    def __init__(
        self, store: Store, clients: Clients, prefix: str, name: str, on_monitored: Callable[[], None]
    ) -> None:
        self.ledger = Ledger(store, prefix, "", self._report)
        self.tally = Tally()
        self.rate = math.inf
        self.error = ""
        self._store = store
        self._clients = clients
        self._name = name
        self._feed = f"{prefix}ioc:journal:feed"
        self._news = asyncio.Event()
        self._run: str | None = None  # the IOC's, while it is connected
        self._runs: list[str] = []
        self._following = self._announced = 0
        self._size = 8 * SMALLEST
        self._backfill_due = self._snapshot_due = self._adoption_due = 0.0
        self._started, self._clock = time.time_ns(), 0  # the second is the station's time less ours
        self._storing = asyncio.Lock()
        self._watch = clients.watch(f"{prefix}ioc:journal:batches", lambda _: self._news.set())
        self.fallback = Fallback(clients, prefix, self._news.set, on_monitored, self._report)
        self._task = asyncio.create_task(self._keep_following())

    @property
    def connected(self) -> bool:
        return self._run is not None and self._watch.connected

    @property
    def count(self) -> int:
        return len(self.ledger.names)

    @property
    def lag(self) -> float:
        cursor = self.ledger.cursor
        return self._age(cursor.newest(self._run or "") or max(cursor.state(None)["holes"], default=None))

    @property
    def backlog(self) -> float:
        """While it is not known how far back a hole goes, it counts from the start of this process."""
        cursor, run = self.ledger.cursor, self._run
        oldest = cursor.oldest_hole(self._runs)
        is_behind = not run or (oldest and (oldest.run, oldest.last) != (run, END))
        return self._age(min(cursor.state(run)["holes"], default=None)) if is_behind else 0

    def _batches(self) -> int:
        return count if isinstance(count := self._watch.value, int) else 0

    def _age(self, since: int | None) -> float:
        return max(time.time_ns() - (self._started if since is None else since - self._clock), 0) / SECOND

    async def stop(self) -> None:
        self._clients.drop(self._watch)
        self.fallback.close()
        async with self._storing:
            self._task.cancel()
        with suppress(StationError):
            await self._in_thread(self.ledger.leave)

    def _report(self, error: str) -> None:
        log.warning("%s", error)
        self.tally.report(error)

    async def _keep_following(self) -> None:
        while True:
            self._news.clear()
            try:
                wait, self.error = await self._step(), ""
            except Exception as error:
                if (message := f"{self.ledger.prefix}: {reason(error)}") != self.error:
                    log.debug("following failed", exc_info=error)
                    self._report(message)
                self.error = message
                with suppress(StationError):
                    await self._leave()
                await asyncio.sleep(RETRY)
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout(wait):
                    await self._news.wait()

    async def _leave(self) -> None:
        if self._run:
            self._run = None
            await self._in_thread(self.ledger.leave)

    async def _step(self) -> float:
        """Returns how long to wait for news before the next."""
        if time.monotonic() >= self._adoption_due:
            await self._in_thread(self.ledger.adopt, self._run)
            self._adoption_due = time.monotonic() + RETRY / 2
        if not self._watch.connected:
            if self._run:
                self._report(f"{self.ledger.prefix}: disconnected")
            await self._leave()
            await self.fallback.update()
            return RETRY
        self.fallback.end()
        if not self._run or self._batches() < self._announced:
            self._clients.forget(self._feed)
            await self._exchange(None)
        assert self._run
        self._announced = self._batches()
        cursor, now, asked = self.ledger.cursor, time.monotonic(), False
        if ask := cursor.live(self._run, max(self._following, self._announced)):
            asked = await self._exchange(ask._replace(size=LARGEST))
        if now >= self._snapshot_due and (ask := self.ledger.cursor.snapshot()):
            self._snapshot_due = now + (0 if await self._exchange(ask) else RETRY)
        ask = self.ledger.cursor.oldest_hole(self._runs)
        if not ask or (ask.run == self._run and ask.last == END):
            return 0 if asked else RETRY
        if now < self._backfill_due:
            return self._backfill_due - now
        return 0 if await self._backfill(ask) else TURN

    async def _backfill(self, ask: Ask) -> bool:
        if await self._in_thread(self._store.backlog) > MOST_LOGGED:
            return False
        start, received, stored = time.monotonic(), self.ledger.counts["bytes"], self.ledger.counts["stored"]
        progressed = await self._exchange(ask._replace(size=int(min(self._size, self.rate * TURN))))
        size, rows = self.ledger.counts["bytes"] - received, self.ledger.counts["stored"] - stored
        scale = min(TURN / (time.monotonic() - start), MOST_ROWS / max(rows, 1), 2)
        if scale < 1 or size >= self._size:
            self._size = int(min(max(size * scale, SMALLEST), LARGEST))
        self._backfill_due = start + size / self.rate
        return progressed

    async def _exchange(self, ask: Ask | None) -> bool:
        """Returns whether anything was settled."""
        ledger = self.ledger
        needs = ledger.cursor.oldest_hole(self._runs)
        catalogue = ledger.decoder.data if ledger.decoder else b""
        digests = feed.digest(self._runs), feed.digest(catalogue)
        request = feed.FeedRequest(feed.FORMAT, self._name, needs and needs[:2], *digests, ask)
        data = bytes_of(await self._clients.call(self._feed, feed.as_call(request), LONGEST_CALL if ask else 30.0))
        ledger.counts["bytes"] += len(data)
        reply = feed.parse_reply(data, catalogue, ask)
        changed = reply.run != self._run or reply.runs is not None
        self._run, self._following, self._clock = reply.run, reply.following, reply.now - time.time_ns()
        if reply.runs is not None:
            await self._in_thread(ledger.keep_only, reply.runs, reply.run)
        if changed:
            self._runs = list(dict.fromkeys([*(self._runs if reply.runs is None else reply.runs), reply.run]))
        if not ask or ask.run not in self._runs or reply.lot.covered < ask.first:
            return False
        before = ledger.counts["stored"]
        await self._in_thread(ledger.take, ask, reply.lot, reply.run)
        self.tally.received += ledger.counts["stored"] - before
        return True

    async def _in_thread(self, action: Callable[..., T], *arguments: object) -> T:
        async with self._storing:
            return await asyncio.to_thread(action, *arguments)
