"""Reaching a running process from the command line, over PVAccess."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from p4p.client.thread import Context, RemoteError

from stationioc.errors import StationError
from stationioc.layout.load import load
from stationioc.serve.network import LOOPBACK, SPARE_PORTS, STANDARD_PORTS

LONGEST_SEARCH = 5.0


class Process:
    """Its housekeeping PVs, by their keys."""

    def __init__(self, context: Any, prefix: str) -> None:
        self._context = context
        self._prefix = f"{prefix}ioc:"

    def get(self, key: str) -> Any:
        try:
            update = self._context.get(self._prefix + key, timeout=LONGEST_SEARCH)
        except TimeoutError:
            raise StationError(
                f"{self._prefix}{key} was not found; is it running, and has this shell its `export` line?"
            ) from None
        return update["value.choices"][update["value.index"]] if "value.index" in update else update["value"]

    def put(self, key: str, value: object, timeout: float) -> None:
        self.get(key)
        try:
            self._context.put(
                self._prefix + key, {"value" if isinstance(value, str) else "value.index": value}, timeout=timeout
            )
        except RemoteError as error:
            raise StationError(str(error)) from None
        except TimeoutError:
            raise StationError(
                f"{self._prefix}{key} did not answer in {timeout:g} s; it may still take effect"
            ) from None


@contextmanager
def reach(target: str, macros: dict[str, str]) -> Iterator[Process]:
    """The process that runs a file, or has a prefix. It is sought as the environment says; by default on this host."""
    prefix, ports = target, [search for *_, search in (STANDARD_PORTS, *SPARE_PORTS)]
    if Path(target).is_file() or target.endswith((".yaml", ".yml")):
        file = load(Path(target), macros).file
        prefix, ports = file.prefix, [*filter(None, [file.ports.pva_search]), *ports]
    settings = {name: value for name, value in os.environ.items() if name.startswith("EPICS_PVA_") and value.strip()}
    if settings.get("EPICS_PVA_ADDR_LIST", LOOPBACK) == LOOPBACK:
        settings["EPICS_PVA_ADDR_LIST"] = " ".join([LOOPBACK, *(f"{LOOPBACK}:{port}" for port in ports)])
    settings.setdefault("EPICS_PVA_AUTO_ADDR_LIST", "NO")
    with Context("pva", conf=settings, useenv=False, nt=False) as context:
        yield Process(context, prefix)
