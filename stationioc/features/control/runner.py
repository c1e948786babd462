"""Running one routine at a time for a sequence, a machine or an interlock, and showing how it goes."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from stationioc.errors import Refused, StationError
from stationioc.features.control.model import SequenceKeys, TransitionKeys
from stationioc.features.control.plan import OUTCOMES
from stationioc.features.control.routines import Routine, Step
from stationioc.records.rules import NO_ALARM, Alarm
from stationioc.station.health import TROUBLE
from stationioc.station.service import Host
from stationioc.text import cut

log = logging.getLogger(__name__)


class Manner(NamedTuple):
    urgent: bool = False  # it is an interlock's
    carry_on: bool = False  # past a step that fails


class Runner:
    def __init__(
        self, host: Host, owner: str, carry_out: Callable[[Step, Manner], Awaitable[None]], changed: Callable[[], None]
    ) -> None:
        self.routine: Routine | None = None
        self.manner = Manner()
        self._host = host
        self._owner = owner
        self._carry_out = carry_out
        self._changed = changed
        self._task: asyncio.Task[None] | None = None
        self._why_aborted = self._last_error = ""

    def start(self, routine: Routine, manner: Manner) -> "asyncio.Task[None]":
        """The task fails with `StationError` unless all steps succeed. Raises `Refused` while another runs."""
        if self.routine:
            raise Refused(f"{self.routine.name} is running")
        self.routine, self.manner, self._why_aborted = routine, manner, ""
        self._task = task = asyncio.create_task(self._run(routine, manner))
        task.add_done_callback(self._ended)
        if isinstance(routine.keys, SequenceKeys):
            self.show("state", OUTCOMES.index("Running"))
        self._changed()
        return task

    def abort(self, why: str) -> None:
        if self._task and self.routine and not self._why_aborted:
            self._why_aborted = why
            self._task.cancel()

    async def finish(self) -> None:
        while self._task and self.routine:
            await asyncio.wait([self._task])

    def outcome(self, task: "asyncio.Task[None]") -> str | None:
        """Of one that has just ended."""
        if task.cancelled():
            return f"aborted: {self._why_aborted or 'its caller was'}"
        return str(error) if (error := task.exception()) else None

    def show(self, key: str, value: int | str, alarm: Alarm = NO_ALARM) -> None:
        table = self._host.table
        if (row := table.rows.get(self._owner + key)) is not None:
            value = cut(value, table.fields[row].value_type.size) if isinstance(value, str) else value
            table.write(row, value, time.time_ns(), alarm)

    async def _run(self, routine: Routine, manner: Manner) -> None:
        errors = []
        for number, step in enumerate(routine.steps, 1):
            self.show("step", f"{number} of {len(routine.steps)}: {step.text}")
            try:
                await self._carry_out(step, manner)
            except StationError as error:
                errors.append(f"step {number} ({step.text}): {error}")
                if not manner.carry_on:
                    break
        if errors:
            raise StationError("; ".join(errors))

    def _ended(self, task: "asyncio.Task[None]") -> None:
        assert self.routine
        routine, self.routine, error = self.routine, None, self.outcome(task)
        if error and error != self._last_error:
            log.warning("%s: %s", routine.name, error)
        self._last_error = error or ""
        self.show("step", "")
        alarm = TROUBLE if error and not task.cancelled() else NO_ALARM
        self.show("error", f"{routine.name}: {error}" if error else "", alarm)
        if isinstance(routine.keys, SequenceKeys):
            self.show("state", OUTCOMES.index("Aborted" if task.cancelled() else "Failed" if error else "Done"))
        elif isinstance(routine.keys, TransitionKeys) and not error:
            self._arrive(routine.keys.to)
        self._changed()

    def _arrive(self, state: str) -> None:
        """A reload may have removed the machine meanwhile, or the state."""
        table, pv = self._host.table, f"{self._owner}state"
        if pv in table.rows and state in (labels := table.fields[table.rows[pv]].value_type.labels):
            self.show("state", labels.index(state))
            self._host.puts.keep(pv)
