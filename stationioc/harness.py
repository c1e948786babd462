"""An IOC, and its simulators, in a thread of the calling process, with a real client to reach it."""

import asyncio
import threading
import time
from collections.abc import Callable, Coroutine, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self, TypeVar

from p4p.client.thread import Context, RemoteError

from stationioc.epics import Severity, Status
from stationioc.errors import Refused, StationError
from stationioc.kinds import load, make
from stationioc.layout.plan import Plan
from stationioc.serve.loopback import PrivatePorts, client_settings, free_port, loopback_settings
from stationioc.serve.pva.normative import status_from
from stationioc.simulation.rig import Rig
from stationioc.station.ioc import Launch

PATIENCE = 20.0

T = TypeVar("T")


class RunningIoc:
    """A context manager. Its PVs are reached over PVAccess, by their whole names.

    `drivers` maps names to classes that have no entry point. With `simulators` (true, or such a mapping), each linked
    device is simulated. Unless `macros` gives it, the macro PORT is a free port.
    """

    def __init__(
        self,
        file: Path,
        *,
        macros: Mapping[str, object] | None = None,
        drivers: Mapping[str, type] | None = None,
        simulators: bool | Mapping[str, type] = False,
        state: Path | None = None,
    ) -> None:
        self.macros = {"PORT": str(free_port())} | {name: str(value) for name, value in (macros or {}).items()}
        self._ports = PrivatePorts.free()
        self.env = client_settings([self._ports])
        """The EPICS variables with which another client finds this IOC."""
        self._loop = asyncio.new_event_loop()
        self._rig: Rig | None = None
        with ExitStack() as stack:
            stack.callback(self._loop.close)
            plan = load(file, self.macros, drivers=drivers)
            thread = threading.Thread(target=self._loop.run_forever, name="ioc", daemon=True)
            thread.start()
            stack.callback(thread.join, PATIENCE)
            stack.callback(self._loop.call_soon_threadsafe, self._loop.stop)
            stack.callback(lambda: self._run(_end_other_tasks()))
            self._run(self._start(plan, simulators, state, stack))
            settings = self.env | {"EPICS_PVA_BROADCAST_PORT": str(free_port())}
            self._client = stack.enter_context(Context("pva", conf=settings, useenv=False, nt=False))
            self._resources = stack.pop_all()

    async def _start(
        self, plan: Plan, simulators: bool | Mapping[str, type], state: Path | None, stack: ExitStack
    ) -> None:
        if simulators:
            self._rig = Rig(plan, None if simulators is True else dict(simulators))
            stack.callback(self._loop.call_soon_threadsafe, self._rig.stop)
            await self._rig.start()
        ioc = make(plan, Launch(loopback_settings([], free_port()) | self._ports.settings(), state))
        stack.callback(lambda: self._run(ioc.stop()))
        await ioc.start()

    def _run(self, work: Coroutine[object, object, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(2 * PATIENCE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def get(self, name: str) -> Any:
        """The value; for a state, its label if it has one."""
        update = self._client.get(name, timeout=PATIENCE)
        if "value.index" not in update:
            return update["value"]
        index, labels = update["value.index"], update["value.choices"] or ()
        return (labels[index] if index < len(labels) else "") or index

    def alarm(self, name: str) -> tuple[Severity, Status]:
        alarm = self._client.get(name, timeout=PATIENCE)["alarm"]
        return Severity(alarm["severity"]), Status(status_from(alarm["status"], alarm["message"]))

    def put(self, name: str, value: object) -> None:
        """Returns when the put is complete. Raises `Refused`, with the reason, if it fails."""
        now = self._client.get(name, timeout=PATIENCE)
        if "value.index" in now and isinstance(value, str):
            if value not in (labels := now["value.choices"] or []):
                raise Refused(f"{name} has no state {value!r}")
            value = labels.index(value)
        try:
            fields = {"value.index" if "value.index" in now else "value": value}
            self._client.put(name, fields, timeout=10 * PATIENCE, wait=True)
        except RemoteError as error:
            raise Refused(str(error)) from None

    def wait(
        self, name: str, value: object = None, *, severity: Severity | None = None, timeout: float = PATIENCE
    ) -> Any:
        """Wait for a value (or one that a function accepts) and a severity, by default any but INVALID; return it."""
        accepts: Callable[[object], object] = (
            value if callable(value) else lambda found: value is None or found == value
        )
        deadline = time.monotonic() + timeout
        while True:
            (level, status), found = self.alarm(name), self.get(name)
            if (level != Severity.INVALID if severity is None else level == severity) and accepts(found):
                return found
            if time.monotonic() > deadline:
                raise AssertionError(f"after {timeout:g} s {name} is {found!r}, {level.name} {status.name}")
            time.sleep(0.01)

    def sim(self, command: str) -> Any:
        """Give the simulators a command of `stationioc sim`, such as "cut" or "set oven temp 30"."""
        if not self._rig:
            raise StationError("start the IOC with simulators=True")
        return self._run(self._rig.command(command))


async def _end_other_tasks() -> None:
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    await asyncio.gather(*others, return_exceptions=True)
