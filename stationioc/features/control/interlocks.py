"""Interlocks: tripping, holding what they set, and their reset."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from stationioc.errors import Refused
from stationioc.features.control.model import InterlockKeys
from stationioc.features.control.routines import Routine
from stationioc.features.control.runner import Manner, Runner
from stationioc.features.control.steps import invalid_inputs, is_true
from stationioc.station.service import Host
from stationioc.station.triggers import Triggers

Interlock = Routine[InterlockKeys]

log = logging.getLogger(__name__)


class Interlocks:
    def __init__(self, host: Host, runners: dict[str, Runner], changed: Callable[[], None]) -> None:
        self.tripped: set[str] = set()
        self._host = host
        self._runners = runners
        self._changed = changed
        self._triggers = Triggers(host.table)
        self._all: dict[str, Interlock] = {}
        self._settled: dict[str, set[str]] = {}  # those whose steps have succeeded, with the devices that were there
        self._unread: dict[str, float] = {}  # inputs that have not yet been valid, with when they were first watched
        self._known: set[str] = set()

    def apply(self, interlocks: list[Interlock]) -> None:
        table, now = self._host.table, time.monotonic()
        self._all = {routine.owner: routine for routine in interlocks}
        self.tripped = {o for o in self._all if o in self.tripped or table.value(table.rows[f"{o}tripped"])}
        actions: dict[int, list[Callable[[int], None]]] = defaultdict(list)
        for routine in interlocks:
            assert routine.condition
            for _, pv in routine.condition.inputs:
                actions[table.rows[pv]].append(partial(self._check, routine))
                if pv not in self._known:
                    self._known.add(pv)
                    self._unread[pv] = now
            self._host.button(f"{routine.owner}reset", partial(self._reset, routine))
        self._triggers.choose(actions)

    def holdings(self) -> dict[str, str]:
        """The PVs that only an interlock may put to, and why."""
        tripped = (self._all[owner] for owner in sorted(self.tripped))
        return {pv: f"the interlock {routine.name} has tripped" for routine in tripped for pv in routine.targets}

    def tick(self) -> None:
        """Steps that failed are tried again; so are those whose device has been away, and may have forgotten."""
        for owner, routine in self._all.items():
            self._check(routine)
            if owner in self.tripped and not self._runners[owner].routine:
                present = self._devices_of(routine)
                if owner in self._settled and present <= self._settled[owner]:
                    self._settled[owner] = present
                else:
                    self._act(routine)

    def stop(self) -> None:
        self._triggers.choose({})

    def _cause(self, routine: Interlock) -> str:
        assert routine.condition
        table, invalid = self._host.table, invalid_inputs(self._host.table, routine.condition)
        for _, pv in routine.condition.inputs if self._unread else ():
            if pv not in invalid:
                self._unread.pop(pv, None)
        if not invalid:
            values = (f"{pv} is {table.value(table.rows[pv]):g}" for _, pv in routine.condition.inputs)
            return f"{routine.condition.text}, as {' and '.join(values)}" if is_true(table, routine.condition) else ""
        late = (pv for pv in invalid if time.monotonic() - self._unread.get(pv, -float("inf")) >= routine.keys.grace)
        return next((f"{pv} is INVALID" for pv in late if routine.keys.invalid == "trip"), "")

    def _check(self, routine: Interlock, row: int = -1) -> None:
        """In the middle of a batch, so that even a reading which the next one undoes is seen."""
        if routine.owner not in self.tripped and (cause := self._cause(routine)):
            self.tripped.add(routine.owner)
            asyncio.get_running_loop().call_soon(self._trip, routine, cause)

    def _trip(self, routine: Interlock, cause: str) -> None:
        if not (runner := self._runners.get(routine.owner)):
            return
        self._act(routine)
        log.error("the interlock %s has tripped: %s", routine.name, cause)
        runner.show("cause", cause)
        runner.show("tripped", 1)
        self._host.puts.keep(f"{routine.owner}tripped")

    def _act(self, routine: Interlock) -> None:
        why, rows = f"the interlock {routine.name} has tripped", self._host.table.rows
        for runner in self._runners.values():
            if runner.routine and not runner.manner.urgent and not runner.routine.targets.isdisjoint(routine.targets):
                runner.abort(why)
        for pv in routine.targets & rows.keys():
            self._host.requests.withdraw(rows[pv], why)
        self._settled.pop(routine.owner, None)
        if not self._runners[routine.owner].routine:
            task = self._runners[routine.owner].start(routine, Manner(urgent=True))
            task.add_done_callback(partial(self._acted, routine))

    def _acted(self, routine: Interlock, task: "asyncio.Task[None]") -> None:
        if not task.cancelled() and not task.exception():
            self._settled[routine.owner] = self._devices_of(routine)

    def _devices_of(self, routine: Interlock) -> set[str]:
        table = self._host.table
        devices = {table.records[table.rows[pv]].device for pv in routine.targets & table.rows.keys()}
        return table.flags.connected & devices

    async def _reset(self, routine: Interlock) -> None:
        if cause := self._cause(routine):
            raise Refused(f"its cause remains: {cause}")
        self._runners[routine.owner].abort("it was reset")
        self.tripped.discard(routine.owner)
        self._runners[routine.owner].show("tripped", 0)
        self._host.puts.keep(f"{routine.owner}tripped")
        self._changed()
