"""An IOC's sequences, machines and interlocks: what starts them, and which commands are disabled."""

import asyncio
import logging
from contextlib import suppress
from functools import partial

from stationioc.errors import Refused, StationError
from stationioc.features.control.interlocks import Interlocks
from stationioc.features.control.model import SequenceKeys, TransitionKeys
from stationioc.features.control.plan import ControlPart
from stationioc.features.control.routines import Routine, Step
from stationioc.features.control.runner import Manner, Runner
from stationioc.features.control.steps import carry_out
from stationioc.layout.plan import Plan
from stationioc.layout.values import PvValue
from stationioc.serve.gate import Done
from stationioc.station.service import Host, Service

LONGEST_SHUTDOWN = 45.0

log = logging.getLogger(__name__)


class ControlService(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._runners: dict[str, Runner] = {}
        self._commands: dict[str, Routine] = {}
        self._interlocks = Interlocks(host, self._runners, self._update_flags)
        self._clocks: dict[tuple[str, float], asyncio.Task[None]] = {}
        self._disabled: set[int] = set()
        self._started = False

    def apply(self, plan: Plan) -> None:
        part = plan.part(ControlPart)
        self._commands = part.commands
        owners = {routine.owner for routine in (*self._commands.values(), *part.interlocks)}
        for owner in self._runners.keys() - owners:
            self._runners.pop(owner).abort("a reload has removed it")
        for owner in owners - self._runners.keys():
            self._runners[owner] = Runner(self.host, owner, self._carry_out, self._update_flags)
        for pv, routine in self._commands.items():
            self.host.puts.commands[pv] = partial(self._put, routine)
            self.host.button(f"{routine.owner}abort", partial(self._abort, self._runners[routine.owner]))
        self._interlocks.apply(part.interlocks)
        self._update_flags()
        clocks = {(pv, keys.every) for pv, keys in self._sequences().items() if keys.every}
        for key in self._clocks.keys() - clocks:
            self._clocks.pop(key).cancel()
        self._clocks |= {key: self.host.spawn(self._repeat(*key)) for key in clocks - self._clocks.keys()}
        if not self._started:
            self._started = True
            self.host.spawn(self._run_all("start", Manner()))

    def tick(self) -> None:
        self._interlocks.tick()

    async def wind_down(self) -> None:
        for clock in self._clocks.values():
            clock.cancel()
        ordinary = [runner for runner in self._runners.values() if not runner.manner.urgent]
        for runner in ordinary:
            runner.abort("the IOC is stopping")
        try:
            async with asyncio.timeout(LONGEST_SHUTDOWN):
                for runner in ordinary:
                    await runner.finish()
                await self._run_all("shutdown", Manner(carry_on=True))
                for runner in self._runners.values():
                    await runner.finish()
        except TimeoutError:
            log.error("the sequences at shutdown were cut short after %g s", LONGEST_SHUTDOWN)
        self._interlocks.stop()

    def _sequences(self) -> dict[str, SequenceKeys]:
        return {pv: routine.keys for pv, routine in self._commands.items() if isinstance(routine.keys, SequenceKeys)}

    async def _run_all(self, moment: str, manner: Manner) -> None:
        for pv, keys in self._sequences().items():
            if moment in keys.at:
                with suppress(StationError):  # its runner shows it
                    await self._run(pv, manner)

    async def _repeat(self, pv: str, period: float) -> None:
        """A turn is left out if the last one still runs, or the sequence is disabled."""
        due = asyncio.get_running_loop().time()
        while True:
            due = max(due + period, asyncio.get_running_loop().time())
            await asyncio.sleep(due - asyncio.get_running_loop().time())
            self.host.spawn(self._run(pv, Manner()))

    def _put(self, routine: Routine, value: PvValue, done: Done) -> None:
        if not value:
            done(None)
            return
        runner = self._runners[routine.owner]
        runner.start(routine, Manner()).add_done_callback(lambda task: done(runner.outcome(task)))

    async def _abort(self, runner: Runner) -> None:
        if runner.routine and runner.manner.urgent:
            raise Refused("an interlock is running it")
        runner.abort("on request")
        await runner.finish()

    async def _carry_out(self, step: Step, manner: Manner) -> None:
        if step.keys.kind in ("put", "call") and step.value and step.target in self._commands:
            await self._run(step.target, manner)
        else:
            await carry_out(self.host, step, manner.urgent)

    async def _run(self, pv: str, manner: Manner) -> None:
        """An interlock takes a machine from any state, and aborts what is under way."""
        routine, flags, row = self._commands[pv], self.host.table.flags, self.host.table.rows[pv]
        runner = self._runners[routine.owner]
        while manner.urgent and runner.routine:
            if not runner.manner.urgent:
                runner.abort("an interlock has taken over")
            await runner.finish()
        tried_anyway = manner.urgent or (manner.carry_on and isinstance(routine.keys, SequenceKeys))
        if not tried_anyway and (why := flags.refusal(row)):
            raise Refused(f"disabled: {why}")
        task = runner.start(routine, manner)
        flags.begin(row)
        task.add_done_callback(lambda task: flags.end(row, runner.outcome(task) is not None))
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError:
            runner.abort("its caller was")
            raise
        if task.cancelled() or task.exception():
            raise StationError(f"{routine.name} was aborted" if task.cancelled() else str(task.exception()))

    def _update_flags(self) -> None:
        table, held = self.host.table, self._interlocks.holdings()
        flags = table.flags
        flags.held = {table.rows[pv]: why for pv, why in held.items() if pv in table.rows}
        disabled = {table.rows[pv]: self._why_not(routine, held) for pv, routine in self._commands.items()}
        for row in self._disabled - disabled.keys():
            del flags.disabled[row]
        flags.disabled |= disabled
        self._disabled = set(disabled)
        flags.show_all()

    def _why_not(self, routine: Routine, held: dict[str, str]) -> str:
        if held and (pvs := routine.targets & held.keys()):
            return held[min(pvs)]
        if (running := self._runners[routine.owner].routine) and running.name != routine.name:
            return f"{running.name} is running"
        if isinstance(routine.keys, TransitionKeys) and routine.keys.origins:
            row = self.host.table.rows[f"{routine.owner}state"]
            labels, index = self.host.table.fields[row].value_type.labels, self.host.table.state(row)
            if (state := labels[min(index, len(labels) - 1)]) not in routine.keys.origins:
                return f"the state is {state}, and not {' or '.join(routine.keys.origins)}"
        return ""
