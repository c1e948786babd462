"""Reaching a running process from the command line, over PVAccess."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stationioc.errors import StationError


@contextmanager
def connected(ports: tuple[int, ...] = ()) -> Iterator[Any]:
    """A p4p client that searches as the environment says; by default on this host, at the usual ports and these."""
    from p4p.client.thread import Context

    from stationioc.serve.network import LOOPBACK, SPARE_PORTS, STANDARD_PORTS

    settings = {name: value for name, value in os.environ.items() if name.startswith("EPICS_PVA_") and value.strip()}
    if settings.get("EPICS_PVA_ADDR_LIST", LOOPBACK) == LOOPBACK:
        usual = [search for *_, search in (STANDARD_PORTS, *SPARE_PORTS)]
        settings["EPICS_PVA_ADDR_LIST"] = " ".join([LOOPBACK, *(f"{LOOPBACK}:{port}" for port in (*ports, *usual))])
    settings.setdefault("EPICS_PVA_AUTO_ADDR_LIST", "NO")
    with Context("pva", conf=settings, useenv=False, nt=False) as context:
        yield context


def command(target: str, macros: dict[str, str], key: str, value: object, timeout: float) -> None:
    """Put to a housekeeping PV of the process that runs a file, or that has a prefix."""
    from p4p.client.thread import RemoteError

    from stationioc.layout.load import load

    prefix = target
    ports: tuple[int, ...] = ()
    if Path(target).is_file() or target.endswith((".yaml", ".yml")):
        file = load(Path(target), macros).file
        prefix, ports = file.prefix, tuple(filter(None, [file.ports.pva_search]))
    name = f"{prefix}ioc:{key}"
    with connected(ports) as context:
        try:
            context.get(name, timeout=min(timeout, 5))
        except TimeoutError:
            raise StationError(f"{name} was not found; is it running, and has this shell its `export` line?") from None
        try:
            context.put(name, value, timeout=timeout)
        except RemoteError as error:
            raise StationError(str(error)) from None
        except TimeoutError:
            raise StationError(f"{name} did not answer in {timeout:g} s; it may still take effect") from None
