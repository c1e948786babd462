"""An IOC's alerts: feeding them samples, their records, and their notifications."""

import asyncio
import logging
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial

from stationioc.clients.sink import Watch
from stationioc.features.alerts.model import Notify
from stationioc.features.alerts.outbox import Outbox
from stationioc.features.alerts.plan import AlertPart
from stationioc.features.alerts.watcher import RAISED, Watcher
from stationioc.layout.plan import Plan
from stationioc.records.batch import Received, Sample
from stationioc.station.service import Host, Service
from stationioc.station.triggers import Triggers
from stationioc.text import cut
from stationioc.times import format_time

BACKLOG = 100_000  # samples that wait for the event loop's next turn; past this the oldest are passed over

log = logging.getLogger(__name__)


class AlertService(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._triggers = Triggers(host.table)
        self._watchers: dict[str, Watcher] = {}
        self._watches: dict[str, Watch] = {}
        self._users: dict[str, list[tuple[Watcher, int]]] = {}  # by PV, with which of its inputs that is
        self._samples: deque[tuple[str, Sample[Received]]] = deque(maxlen=BACKLOG)
        self._outbox: Outbox | None = None

    def apply(self, plan: Plan) -> None:
        table, before, file = self.host.table, self._watchers, plan.part(AlertPart).file
        self._watchers, users = {}, defaultdict(list)
        actions: dict[int, list[Callable[[int], None]]] = {}
        for name, keys in file.alerts.items():
            pv = f"{plan.file.prefix}alert:{name}"
            if not (watcher := before.get(pv)) or watcher.keys != keys:
                watcher = Watcher(
                    keys, table.state(table.rows[pv]), partial(self._measured, pv), partial(self._changed, pv, name)
                )
            self._watchers[pv] = watcher
            self.host.button(f"{pv}:ack", partial(_acknowledge, watcher))
            for index, source in enumerate(keys.inputs):
                if "://" not in source and (record := plan.find(source)):
                    source, row = record.name, table.rows[record.name]
                    actions[row] = [self._note]
                    known: Sample[Received] | None = table.sample(row) if not table.columns.udf[row] else None
                else:
                    known = watch.latest if (watch := self._watches.get(source)) and watch.connected else None
                users[source].append((watcher, index))
                if known and watcher is not before.get(pv):
                    watcher.take(index, known)
        self._users = dict(users)
        self._triggers.choose(actions)
        for source in self._watches.keys() - users.keys():
            self.host.clients.drop(self._watches.pop(source))
        for source in users.keys() - self._watches.keys():
            if "://" in source:
                self._watches[source] = self.host.clients.watch(source, partial(self._heard, source), BACKLOG)
        self._configure_outbox(plan.name, file.notify)

    def _configure_outbox(self, name: str, notify: Notify | None) -> None:
        if self._outbox and notify:
            self._outbox.configure(notify)
        elif self._outbox:
            self._outbox.stop()
            self._outbox = None
            self.host.health.report("notify", "")
        elif notify and not self.host.simulated:
            self._outbox = Outbox(self.host.folder / "outbox.json", name, notify)

    def _note(self, row: int) -> None:
        if not self._samples:
            asyncio.get_running_loop().call_soon(self._drain)
        self._samples.append((self.host.table.records[row].name, self.host.table.sample(row)))

    def _drain(self) -> None:
        samples, self._samples = self._samples, deque(maxlen=BACKLOG)
        for source, sample in samples:
            for watcher, index in self._users.get(source, ()):
                watcher.take(index, sample)

    def _heard(self, source: str, watch: Watch) -> None:
        samples = [watch.samples.popleft() for _ in range(len(watch.samples))]
        for watcher, index in self._users.get(source, ()):
            for sample in samples:
                watcher.take(index, sample)
            if not watch.connected:
                watcher.connection(False)

    def _measured(self, pv: str, value: float, time: int) -> None:
        self.host.table.write(self.host.table.rows[f"{pv}:value"], value, time)

    def _changed(self, pv: str, name: str, state: int, time: int, news: str | None) -> None:
        table, keys = self.host.table, self._watchers[pv].keys
        if news:
            title = f"{name} {'raised' if state == RAISED else 'cleared'}"
            text = f"{title}: {news}" + (f" ({keys.description})" if keys.description else "")
            log.warning("alert %s", text)
            table.write(table.rows[f"{pv}:message"], cut(text, 1023), time)
            if self._outbox and keys.notify:
                self._outbox.add(title, f"{format_time(time // 10**9 * 10**9)} {text}")
        table.write(table.rows[pv], state, time)
        self.host.puts.keep(pv)

    def tick(self) -> None:
        for watcher in self._watchers.values():
            watcher.tick()
        if outbox := self._outbox:
            self.host.health.set("notify:waiting", outbox.waiting)
            self.host.health.count_losses("notify:dropped", outbox.dropped)
            self.host.health.report("notify", "; ".join(outbox.errors.values()))

    async def wind_down(self) -> None:
        """What the stop itself does to its inputs is no news."""
        self._users = {}

    async def stop(self) -> None:
        if self._outbox:
            await asyncio.to_thread(self._outbox.stop)


async def _acknowledge(watcher: Watcher) -> None:
    watcher.acknowledge()
