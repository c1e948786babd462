import asyncio
import gc
import os
import signal
from pathlib import Path
from typing import Annotated

import typer

from .options import File, Macros, macros_from


def run(
    file: File,
    macros: Macros = None,
    state: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where an IOC keeps what must outlast a restart.")
    ] = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Use no hardware: make values up, and mark them.")
    ] = False,
    fault_rate: Annotated[float, typer.Option(min=0, max=1, metavar="P", help="Fail this share of driver calls.")] = 0,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log more, with drivers' tracebacks.")] = False,
) -> None:
    """Run an IOC or an archiver until SIGTERM or Ctrl-C. SIGHUP reloads its file."""
    asyncio.run(_serve(file, macros_from(macros), state, simulate, fault_rate, verbose))


async def _serve(
    path: Path, macros: dict[str, str], state: Path | None, simulate: bool, fault_rate: float, verbose: bool
) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    loop.add_signal_handler(signal.SIGHUP, lambda: None)

    from stationioc.layout.files import IocFile
    from stationioc.layout.load import load
    from stationioc.serve.network import plan_network
    from stationioc.station.ioc import Ioc
    from stationioc.station.logs import configure_logging

    plan = load(path, macros)
    configure_logging(plan.name, plan.file.log.syslog, verbose)
    notes = []
    if isinstance(plan.file, IocFile):
        # What is set in a simulation must never be restored to real hardware.
        state = None if simulate else state or plan.file.state
        ioc = Ioc(plan, plan_network(plan.file, os.environ), state, simulate, fault_rate)
        saving = f"Settings are saved in {state / plan.name}." if state else "To save settings, give --state DIR."
        notes.append("SIMULATED: no hardware is used, and no settings are saved." if simulate else saving)
    else:
        kind: type[Ioc]
        if getattr(plan.file, "http", None):
            from stationioc.appliance.server import HttpArchiver as kind
        else:
            from stationioc.archive.archiver import Archiver as kind
        # An archiver leaves the standard ports to the IOCs that it will search for there.
        ioc = kind(plan, plan_network(plan.file, os.environ, standard_ports=False))
    del plan  # a reload must be able to free it
    try:
        await ioc.start()
        loop.add_signal_handler(signal.SIGHUP, ioc.reload)
        gc.freeze()  # or each full collection would walk every record while clients wait
        print(*notes, *ioc.describe(), sep="\n")
        print(f"ready: {ioc.plan.name}, with {len(ioc.plan.records)} PVs", flush=True)
        await stop.wait()
    finally:
        await ioc.stop()
