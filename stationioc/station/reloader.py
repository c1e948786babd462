"""Loading the file again, or with a device's new configuration, while the IOC runs."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from stationioc.errors import StationError
from stationioc.layout.findings import Findings
from stationioc.layout.loader import plan_file
from stationioc.layout.part import Part
from stationioc.layout.plan import Plan

MAX_WAITING = 8
LONGEST_LOAD = 120.0
FIXED = ("prefix", "listen", "ports", "log", "state", "search")

log = logging.getLogger(__name__)


def with_saved(plan: Plan, findings: Findings, configs: Mapping[str, str]) -> tuple[Plan, str]:
    """At start, what no longer fits the file is left out: an unattended station must come up."""
    faults = []
    for kind, saved in (("findings", findings), ("configs", configs)):
        for attempt in [dict(saved), *({key: value} for key, value in saved.items())]:
            if len(known := getattr(plan.sources, kind)) < len(saved):
                try:
                    plan = plan_file(replace(plan.sources, **{kind: known | attempt}))
                except StationError as error:
                    faults.append(str(error))
    if not faults:
        return plan, ""
    log.error(message := f"a saved configuration is not used: {faults[0]}")
    return plan, message


class Reloader:
    def __init__(self, current: Callable[[], Plan], apply: Callable[[Plan], None]) -> None:
        self._current = current
        self._apply = apply
        self._lock = asyncio.Lock()
        self._waiting = 0

    async def reload(self) -> None:
        await self._replace(lambda plan: plan_file(replace(plan.sources, texts={})))

    async def configure(self, device: str, text: str) -> None:
        """From the file's text as it was loaded, so that an edit in progress does not come along."""
        await self._replace(partial(_configured, device, text))

    async def extend(self, findings: Findings) -> None:
        await self._replace(
            lambda plan: plan_file(replace(plan.sources, findings={**plan.sources.findings, **findings}))
        )

    async def _replace(self, replan: Callable[[Plan], Plan]) -> None:
        if self._waiting >= MAX_WAITING:
            raise StationError(f"{MAX_WAITING} reloads are waiting already")
        self._waiting += 1
        try:
            async with self._lock:
                old = self._current()
                async with asyncio.timeout(LONGEST_LOAD):
                    new = await asyncio.to_thread(replan, old)
                before, after = _fixed(old), _fixed(new)
                if fixed := [key for key in before | after if before.get(key) != after.get(key)]:
                    raise StationError(f"{new.path}: a change of {' or '.join(fixed)} needs a restart")
                self._apply(new)
        except TimeoutError:
            raise StationError(f"{old.path} took over {LONGEST_LOAD:g} s to load") from None
        finally:
            self._waiting -= 1


def _configured(device: str, text: str, plan: Plan) -> Plan:
    configs = {key: value for key, value in {**plan.sources.configs, device: text}.items() if value.strip()}
    return plan_file(replace(plan.sources, configs=configs))


def _fixed(plan: Plan) -> dict[str, object]:
    own = {key: value for part in plan.every(Part) for key, value in part.fixed().items()}
    return {plan.kind: plan.name, **{key: getattr(plan.file, key) for key in FIXED}, **own}
