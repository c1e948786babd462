"""Resources: finding the PV behind a path, its status, and executing it."""

import asyncio
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from stationioc.cells import Json, as_text
from stationioc.clients.clients import Clients
from stationioc.clients.sink import Watch
from stationioc.epics import Severity, Status, status_name
from stationioc.errors import Refused, StationError
from stationioc.gateway.messages import Code, Execute, Rejected
from stationioc.gateway.model import Mount
from stationioc.records.batch import Received

READ, WRITE = "/__dp_read__", "/__dp_write__"
LONGEST_SEARCH = 3.0
FLAGS_SEARCH = 0.3  # after the PV itself is found; another kind of IOC has none
MAX_KNOWN = 100_000

_RELATIVE = re.compile(r"(?!ioc[/:])[A-Za-z0-9_+\[\]<>;/-]{1,60}")


class Resource(NamedTuple):
    pv: str
    kind: str  # READ, WRITE, or "" for a method
    declared: bool  # the file names it, so it exists even while its IOC is away

    @property
    def is_control(self) -> bool:
        return self.kind != READ


def find(mounts: Mapping[str, Mount], path: str) -> Resource:
    """Under the longest mount that fits. Raises `Rejected`."""
    kind = next((suffix for suffix in (READ, WRITE) if path.endswith(suffix)), "")
    base = path.removesuffix(kind)
    point = max((point for point in mounts if base == point or base.startswith(f"{point}/")), key=len, default=None)
    if point is not None and not (mounts[point].read_only and kind != READ):
        mount, rest = mounts[point], base[len(point) + 1 :]
        if not rest and (pv := mount.variable if kind else mount.method):
            return Resource(pv, kind, True)
        if mount.prefix and _RELATIVE.fullmatch(rest) and (rest in mount.methods) == (not kind):
            return Resource(mount.prefix + rest.replace("/", ":"), kind, not kind)
    raise Rejected(Code.UNKNOWN_RESOURCE, f"there is no resource {path}")


class Point:
    """A PV, with its FLAGS if it has them."""

    def __init__(self, clients: Clients, pv: str) -> None:
        self.value: Watch = clients.watch(pv, lambda _: None)
        self.flags: Watch = clients.watch(f"{pv.partition('.')[0]}.FLAGS", lambda _: None)
        self.running = 0
        self.failed = False


class Resources:
    def __init__(self, clients: Clients) -> None:
        self._clients = clients
        self._points: dict[str, Point] = {}
        self._known: dict[str, None] = {}  # PVs that have been seen, and so are missing, not unknown, while away

    async def reach(self, resources: Mapping[str, Resource]) -> None:
        """Raises `Rejected` for one that does not exist."""
        new = {resource.pv for resource in resources.values()} - self._points.keys()
        self._points |= {pv: Point(self._clients, pv) for pv in new}
        points = [self._points[resource.pv] for resource in resources.values()]
        await self._until([point.value for point in points], LONGEST_SEARCH + len(new) / 1000)
        await self._until([point.flags for point in points if point.value.connected], FLAGS_SEARCH + len(new) / 1000)
        for path, resource in resources.items():
            if self._points[resource.pv].value.connected and len(self._known) < MAX_KNOWN:
                self._known[resource.pv] = None
            elif not (resource.declared or resource.pv in self._known or self._points[resource.pv].value.connected):
                raise Rejected(Code.UNKNOWN_RESOURCE, f"there is no resource {path}: {resource.pv} was not found")

    def keep_only(self, pvs: Collection[str]) -> None:
        for pv in [pv for pv, point in self._points.items() if pv not in pvs and not point.running]:
            point = self._points.pop(pv)
            self._clients.drop(point.value, point.flags)

    def status(self, resource: Resource) -> str:
        if not (point := self._points.get(resource.pv)):  # its session has just ended
            return "1000"
        given = point.flags.value if isinstance(point.flags.value, str) and len(point.flags.value) == 4 else None
        missing, disabled, pending, error = (flag == "1" for flag in given or "0000")
        latest = point.value.latest if point.value.connected else None
        missing |= not latest or latest.status == Status.COMM
        if resource.is_control:
            flags: tuple[object, ...] = (missing, disabled, pending or point.running, error if given else point.failed)
        else:
            flags = (missing, False, False, not missing and latest and latest.severity == Severity.INVALID)
        return "".join("01"[bool(flag)] for flag in flags)

    def check(self, resource: Resource, request: Execute) -> Received:
        """The value to put. Raises `Rejected`."""
        values = [value for argument in request.input_args for value in argument.values()]
        if len(values) not in {READ: (0,), WRITE: (1,), "": (0, 1)}[resource.kind]:
            one = 'one argument, such as [{"setpoint": "1.5"}]'
            wanted = {READ: "no argument", WRITE: one, "": "at most one argument"}
            raise Rejected(Code.MALFORMED, f"{request.path} takes {wanted[resource.kind]}")
        if values == [""] and self._points[resource.pv].value.metadata.get("type") != "string":
            raise Rejected(Code.MALFORMED, "the argument is empty")
        return values[0] if values else 1

    async def execute(self, resource: Resource, value: Received, timeout: float) -> list[Json]:
        """Returns the output arguments. Raises `Rejected`."""
        point = self._points[resource.pv]
        if not resource.is_control:
            return [{"value": _read(point.value)}]
        try:
            await self._clients.put(point.value, value, timeout)
            point.failed = False
        except StationError as error:
            point.failed = True
            raise Rejected(Code.FAILED if isinstance(error, Refused) else Code.TIMED_OUT, str(error)) from None
        return []

    @contextmanager
    def running(self, resource: Resource) -> Iterator[None]:
        point = self._points[resource.pv]
        point.running += resource.is_control
        try:
            yield
        finally:
            point.running -= resource.is_control

    async def settle(self, resource: Resource) -> None:
        """Updates may trail a put's completion, and a deadband may hide one."""
        if (point := self._points.get(resource.pv)) and resource.is_control:
            await asyncio.gather(
                *(self._clients.refresh(watch, LONGEST_SEARCH) for watch in (point.value, point.flags))
            )

    async def _until(self, watches: list[Watch], timeout: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not all(watch.connected for watch in watches):
                    await asyncio.sleep(0.01)


def _read(watch: Watch) -> str | list[str]:
    if not watch.connected or not watch.latest:
        raise Rejected(Code.FAILED, f"{watch.name} is not connected")
    if watch.latest.severity == Severity.INVALID:
        raise Rejected(Code.FAILED, f"{watch.name} is INVALID, with status {status_name(watch.latest.status)}")
    value = shown.tolist() if isinstance(shown := watch.value, np.ndarray) else shown
    return [as_text(item) or "" for item in value] if isinstance(value, list) else as_text(value) or ""
