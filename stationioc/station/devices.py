"""The IOC's devices and their links: starting them, scheduling their polls, and showing their state."""

import asyncio
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

import numpy as np

from stationioc.clients.remotes import Remotes
from stationioc.epics import BASE_PERIODS, Status
from stationioc.layout.devices import LINK_COUNTERS
from stationioc.layout.driver import Reach
from stationioc.layout.findings import PARTS, Findings, Found
from stationioc.layout.links import LinkKeys
from stationioc.layout.plan import DevicePlan, Plan
from stationioc.layout.record import Record
from stationioc.layout.values import Array
from stationioc.links import make_wire
from stationioc.polling.device import Device
from stationioc.polling.job import Job
from stationioc.polling.link import Link, Schedule
from stationioc.polling.lock import Priority
from stationioc.polling.readings import failure
from stationioc.polling.ring import Ring
from stationioc.records.rules import NO_ALARM
from stationioc.records.table import Table
from stationioc.station.health import TROUBLE, Health

IDLE = ""  # the poller for upkeep
IDLE_PERIOD = 0.05
LINKED_AT_ONCE = 100
LONGEST_STOP = 3.0
LONGEST_HALT = 30.0
LONGEST_RETIREMENT = 3600.0


class _SoftScan:
    """Stands in for a device, for records that have a poller and no driver."""

    def __init__(self, table: Table, ring: Ring) -> None:
        self._table = table
        self._ring = ring
        self._turn = threading.Lock()

    def poll(self, job: Job) -> None:
        """It waits for the job before, so that a scan which outlasts its period is an overrun, and no backlog."""
        if len(job.rows) and self._turn.acquire(timeout=LONGEST_STOP):
            self._ring.call(partial(self._process, job.rows.tolist(), time.time_ns()))

    def _process(self, rows: list[int], now: int) -> None:
        try:
            self._table.process_again(rows, now)
        finally:
            self._turn.release()

    def jobs(self, rows: list[int]) -> list[Job]:
        """Linked records go in order and a few at a time, so that clients get their turn in between."""
        fields = self._table.fields
        linked = sorted((row for row in rows if fields[row].linked), key=lambda row: fields[row].scan_order)
        parts = [linked[start : start + LINKED_AT_ONCE] for start in range(0, len(linked), LINKED_AT_ONCE)]
        plain = [row for row in rows if not fields[row].linked]
        return [Job(self, (), np.array(part, np.intp), lambda: None) for part in (plain, *parts)]


class Devices:
    reach: Reach
    remotes: Remotes

    def __init__(self, table: Table, ring: Ring, health: Health, on_connect: Callable[[Device, bool], None]) -> None:
        self.by_key: dict[str, Device] = {}
        self.findings: dict[str, Found] = {}  # that the plan does not have yet
        self._on_connect = on_connect
        self._keeping = (0, 0)
        self._known: Findings = {}
        self.fault_rate = 0.0
        self.state = "ACTIVE"
        self._named: dict[str, Link] = {}
        self._table = table
        self._ring = ring
        self._health = health
        self._periods: dict[str, float] = {}
        self._soft = _SoftScan(table, ring)
        self._soft_link = Link(ring)

    @property
    def links(self) -> set[Link]:
        return {device.link for device in self.by_key.values()} | {self._soft_link}

    def apply(self, plan: Plan) -> None:
        """Run the plan's devices, whose records the table already holds. One that has not changed is left running."""
        self._periods, self._known = plan.pollers, plan.sources.findings
        self.remotes.review()
        before, links_before = self.by_key, self.links
        self._named = {name: self._link(keys, self._named.get(name)) for name, keys in plan.links.items()}
        self.by_key = {key: self._device(device, before.get(key)) for key, device in plan.devices.items()}
        self._table.flags.connected &= self.by_key.keys()
        for link in links_before | self.links:
            link.devices = devices = self._on(link)
            link.longest = max((device.driver.least_put_timeout for device in devices), default=0)
            staying = {device.key for device in devices}
            if leaving := [old for key, old in before.items() if old.link is link and key not in staying]:
                link.close(leaving, LONGEST_RETIREMENT, wire_too=not staying)
            self.schedule(link)

    def _on(self, link: Link) -> list[Device]:
        return [device for device in self.by_key.values() if device.link is link]

    def _link(self, keys: LinkKeys, old: Link | None) -> Link:
        return old if old and old.wire and old.wire.keys == keys else Link(self._ring, make_wire(keys))

    def _device(self, plan: DevicePlan, old: Device | None) -> Device:
        if plan.keys.link:
            link = self._named[plan.keys.link]
        else:
            link = old.link if old and not old.link.wire else Link(self._ring)
        old = old if old and old.link is link else None
        rows = np.array([self._table.rows[record.name] for record in plan.records], np.intp)
        self._health.set(f"device:{plan.key}:description", plan.keys.description)
        self._health.set(f"device:{plan.key}:config", plan.config)
        if old and np.array_equal(old.rows, rows) and _same_work(old.plan, plan):
            for kept, new in zip(old.plan.records, plan.records, strict=True):
                kept.fields, kept.scan = new.fields, new.scan
                self._table.records[rows[kept.index]] = kept
            old.plan.keys = plan.keys
            for name, fields in list(old.driver._fields_set.items()):
                self.reach.set_fields(name, fields, in_loop=True)
            return old
        if old:
            old.retired = True
        else:
            self._health.set(f"device:{plan.key}:error", "")
        device = Device(plan, rows, link, self._ring, self, old)
        plan.driver._reach = self.reach
        plan.driver._monitor = partial(self.remotes.open, lambda: plan.keys.put_timeout)
        device.fault_rate, device.off = self.fault_rate, self.state == "OFF"
        return device

    def enter(self, state: str) -> list[Future[object]]:
        """Returns what must finish for the links to be quiet, or closed."""
        self.state, finishing = state, []
        for device in self.by_key.values():
            device.off = state == "OFF"
        for link in self.links:
            self.schedule(link)
            if state != "ACTIVE" and link is not self._soft_link:
                finishing.append(link.submit(partial(self._halt, link, state), LONGEST_HALT))
        return finishing

    def _halt(self, link: Link, state: str) -> None:
        """With the link held. A value that nothing will read again must not pass for a fresh one."""
        link.hand_over()
        for device in self._on(link):
            if state == "OFF":
                device.switch_off()
            rows = device.hardware_rows() if state == "OFF" else self.polled_rows(device)
            if state != "READY" and len(rows):
                self._ring.put(failure(rows, Status.DISABLE))

    def polled_rows(self, device: Device) -> Array:
        periods = self._periods | BASE_PERIODS
        return device.rows.compress([record.scan in periods for record in device.plan.records])

    def show_links(self) -> None:
        for name, link in self._named.items():
            if link.wire:
                self._health.set(f"link:{name}:connected", int(link.wire.is_open))
                for counter in LINK_COUNTERS:
                    self._health.set(f"link:{name}:{counter}", link.wire.counts[counter])

    def reschedule(self, record: Record) -> None:
        is_soft = record.device is None or record.fields.is_gated
        self.schedule(self._soft_link if is_soft else self.by_key[record.device or ""].link)

    def schedule(self, link: Link) -> None:
        periods = self._periods | BASE_PERIODS
        jobs: dict[str, list[Job]] = defaultdict(list)
        if link is self._soft_link:
            rows: dict[str, list[int]] = {name: [] for name in self._periods}
            for row, record in enumerate(self._table.records):
                gated = record.fields.is_gated and self.state == "ACTIVE"
                if (record.device is None or gated) and record.scan in periods:
                    rows.setdefault(record.scan, []).append(row)
            jobs |= {name: self._soft.jobs(rows[name]) for name in rows}
        for device in self._on(link) if self.state != "OFF" else ():
            self._add_jobs(device, periods, jobs)
        periods[IDLE] = IDLE_PERIOD
        fast = self._periods.get("fast", 0)
        link.schedule(
            {
                name: Schedule(work, periods[name], Priority.FAST if name and periods[name] <= fast else Priority.SLOW)
                for name, work in jobs.items()
            }
        )
        for poller in link.pollers.values():
            poller.keeping = self._keeping

    def keep(self, scans: int, size: int) -> None:
        """Have each poller keep its last scans."""
        self._keeping = scans, size
        for poller in (poller for link in self.links for poller in link.pollers.values()):
            poller.keeping = self._keeping

    def _add_jobs(self, device: Device, periods: dict[str, float], jobs: dict[str, list[Job]]) -> None:
        scans = defaultdict(list)
        for record in device.plan.records:
            if record.scan in periods and self.state == "ACTIVE" and not record.fields.is_gated:
                scans[record.scan].append(record)
        own = {name: device.jobs(records) for name, records in scans.items()}
        device.polled = sum(map(len, own.values()))
        for name, work in (own | {IDLE: device.idle_jobs()}).items():
            if work:
                jobs[name] += work

    def device_connected(self, device: Device, resumed: bool) -> None:
        if device.retired:
            return
        for row in device.hardware_rows().tolist():
            if self._table.fields[row].output and self._table.columns.given_status[row] in (
                Status.COMM,
                Status.DISABLE,
            ):
                self._table.write(row, None, time.time_ns())
        self._on_connect(device, resumed)

    def device_state(self, device: Device, connected: bool, error: str) -> None:
        if not device.retired:
            flags = self._table.flags
            if connected != (device.key in flags.connected):
                flags.connected ^= {device.key}
                flags.show_all()
            self._health.set(f"device:{device.key}:connected", int(connected))
            self._health.set(f"device:{device.key}:error", error or None, TROUBLE if error else NO_ALARM)

    def device_found(self, device: Device, findings: Found) -> None:
        known = self.findings.get(device.key) or self._known.get(device.key) or {part: {} for part in PARTS}
        if not device.retired and (both := {part: {**known[part], **findings[part]} for part in PARTS}) != known:
            self.findings[device.key] = both

    async def stop(self) -> None:
        closing: list[Future[object]] = []
        for link in self.links:
            link.schedule({})
            link.hand_over()
            closing.append(link.close(link.devices, LONGEST_STOP, wire_too=True))
        await asyncio.wait(map(asyncio.wrap_future, closing), timeout=LONGEST_STOP)


def _same_work(old: DevicePlan, new: DevicePlan) -> bool:
    same_driver = type(old.driver) is type(new.driver) and old.driver.options == new.driver.options
    same_driver = same_driver and old.driver.reload_key == new.driver.reload_key
    return same_driver and all(a.key == b.key and a.io == b.io for a, b in zip(old.records, new.records, strict=True))
