"""An embedded IOC for tests: on private ports, and with a real client to reach it."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from p4p.client.thread import Context, RemoteError

from stationioc.embedding.source import Source
from stationioc.embedding.threaded import ThreadedIoc
from stationioc.epics import Severity, Status
from stationioc.errors import Refused
from stationioc.serve.loopback import PrivatePorts, free_port, loopback_settings
from stationioc.serve.pva.normative import status_from

PATIENCE = 20.0


class RunningIoc(ThreadedIoc):
    """A `ThreadedIoc` for tests, which serves on private loopback ports and never uses the file's state folder.

    Its `get`, `put`, `alarm` and `wait` take whole PV names and go over PVAccess, so a test sees what a client would.
    The macro `PORT` is a free port, unless `macros` gives it.
    """

    def __init__(
        self,
        file: Source,
        *,
        macros: Mapping[str, object] | None = None,
        drivers: Mapping[str, type] | None = None,
        simulators: bool | Mapping[str, type] = False,
        state: Path | None = None,
    ) -> None:
        self._ports = PrivatePorts.free()
        super().__init__(
            file,
            macros={"PORT": free_port(), **(macros or {})},
            drivers=drivers,
            simulators=simulators,
            state=state or False,  # never the file's, which has the station's own settings
            environment=loopback_settings([], free_port()) | self._ports.settings(),
        )
        try:
            settings = self.env | {"EPICS_PVA_BROADCAST_PORT": str(free_port())}
            self._client = self._resources.enter_context(Context("pva", conf=settings, useenv=False, nt=False))
        except BaseException:
            self.close()
            raise

    def get(self, name: str) -> Any:
        """Return the PV's value. A state is given as its label, if it has one."""
        update = self._client.get(name, timeout=PATIENCE)
        if "value.index" not in update:
            return update["value"]
        index, labels = update["value.index"], update["value.choices"] or ()
        return (labels[index] if index < len(labels) else "") or index

    def alarm(self, name: str) -> tuple[Severity, Status]:
        """Return the severity and the status of the PV's alarm."""
        alarm = self._client.get(name, timeout=PATIENCE)["alarm"]
        return Severity(alarm["severity"]), Status(status_from(alarm["status"], alarm["message"]))

    def put(self, name: str, value: object) -> None:
        """Write a value, and wait for completion. Raises `Refused`, with the reason, if the put fails."""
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
        """Wait until the PV has this value and this severity, and return its value.

        `value` may also be a function that says whether a value will do. By default any value will, and any severity
        but INVALID. Raises `AssertionError` after `timeout` seconds.
        """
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
