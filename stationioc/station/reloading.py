"""Loading the file again, or with a device's new configuration, while the IOC runs."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from functools import partial

from stationioc.errors import StationError
from stationioc.layout.load import load
from stationioc.layout.plan import Plan

MAX_WAITING = 8
LONGEST_LOAD = 120.0
FIXED = ("ioc", "archiver", "prefix", "listen", "ports", "log", "state", "store", "search", "http", "spool")

log = logging.getLogger(__name__)


def with_saved_configs(plan: Plan, configs: Mapping[str, str]) -> tuple[Plan, str]:
    """At start, a configuration that no longer fits the file is left out: an unattended station must come up."""
    accepted: dict[str, str] = {}
    faults = []
    for attempt in [dict(configs), *({key: text} for key, text in configs.items())] if configs else []:
        try:
            plan = load(plan.path, plan.macros, accepted | attempt, plan.texts, plan.drivers)
        except StationError as error:
            faults.append(str(error))
        else:
            accepted |= attempt
            if len(accepted) == len(configs):
                return plan, ""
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
        await self._replace(lambda plan: load(plan.path, plan.macros, plan.configs, None, plan.drivers))

    async def configure(self, device: str, text: str) -> None:
        """From the file's text as it was loaded, so that an edit in progress does not come along."""
        await self._replace(partial(_configured, device, text))

    async def _replace(self, replan: Callable[[Plan], Plan]) -> None:
        if self._waiting >= MAX_WAITING:
            raise StationError(f"{MAX_WAITING} reloads are waiting already")
        self._waiting += 1
        try:
            async with self._lock:
                old = self._current()
                new = await asyncio.wait_for(asyncio.to_thread(replan, old), LONGEST_LOAD)
                fixed = [key for key in FIXED if getattr(old.file, key, None) != getattr(new.file, key, None)]
                if fixed:
                    raise StationError(f"{new.path}: a change of {' or '.join(fixed)} needs a restart")
                self._apply(new)
        except TimeoutError:
            raise StationError(f"{old.path} took over {LONGEST_LOAD:g} s to load") from None
        finally:
            self._waiting -= 1


def _configured(device: str, text: str, plan: Plan) -> Plan:
    configs = {key: value for key, value in (plan.configs | {device: text}).items() if value.strip()}
    return load(plan.path, plan.macros, configs, plan.texts, plan.drivers)
