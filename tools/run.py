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
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log more, with drivers' tracebacks.")] = False,
) -> None:
    """Run an IOC or an archiver until SIGTERM or Ctrl-C."""
    from stationioc.station.logs import configure_logging

    configure_logging(verbose)
    asyncio.run(_serve(file, macros_from(macros)))


async def _serve(path: Path, macros: dict[str, str]) -> None:
    from stationioc.layout.files import ArchiverFile
    from stationioc.layout.load import load
    from stationioc.serve.network import plan_network
    from stationioc.station.ioc import Ioc

    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    plan = load(path, macros)
    ioc: Ioc
    if isinstance(plan.file, ArchiverFile):
        from stationioc.archive.archiver import Archiver

        # An archiver leaves the standard ports to the IOCs that it will search for there.
        ioc = Archiver(plan, plan_network(plan.file, os.environ, standard_ports=False))
    else:
        ioc = Ioc(plan, plan_network(plan.file, os.environ))
    try:
        await ioc.start()
        gc.freeze()  # or each full collection would walk every record while clients wait
        print(*ioc.network.describe(), sep="\n")
        print(f"ready: {plan.name}, with {len(plan.records)} PVs", flush=True)
        await stop.wait()
    finally:
        await ioc.stop()
