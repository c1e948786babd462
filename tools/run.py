import asyncio
import gc
import logging
import os
import signal
from collections.abc import Callable
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from stationioc.errors import StationError

from .options import File, Include, Macros, Soft, macros_from
from .tuning import tune

if TYPE_CHECKING:
    from stationioc.station.ioc import Ioc

log = logging.getLogger(__name__)


class RunFlags(NamedTuple):
    state: Path | None = None
    simulate: bool = False
    simulators: bool = False
    fault_rate: float = 0
    verbose: bool = False
    soft: bool = False
    folders: tuple[str, ...] = ()


def run(
    file: File,
    macros: Macros = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for what must outlast a restart, such as saved settings."),
    ] = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Use no hardware. Values are made up, and marked as simulated.")
    ] = False,
    simulators: Annotated[
        bool, typer.Option("--simulators", help="Also run the simulators of the devices, as `stationioc sim` does.")
    ] = False,
    fault_rate: Annotated[
        float, typer.Option(min=0, max=1, metavar="P", help="Make this share of the drivers' reads and writes fail.")
    ] = 0,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Log more, including the tracebacks of drivers' errors.")
    ] = False,
    soft: Soft = False,
    include: Include = None,
) -> None:
    """Run an IOC, an archiver, a site, a console or a gateway.

    It prints a line that starts with `ready` once it serves, and runs until Ctrl-C or SIGTERM. SIGHUP reloads the file.
    """
    tune()
    options = RunFlags(state, simulate, simulators, fault_rate, verbose, soft, tuple(include or ()))
    asyncio.run(serve(file, macros_from(macros), options, _greet))


def _greet(ioc: "Ioc") -> None:
    print(*ioc.describe(), sep="\n")
    print(f"ready: {ioc.plan.name}, with {len(ioc.plan.records)} PVs", flush=True)


def _forget_signals() -> None:
    """A process that a driver forks must end on SIGTERM, and not pass it on to us."""
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


async def serve(path: Path, macros: dict[str, str], options: RunFlags, greet: "Callable[[Ioc], None]") -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    loop.add_signal_handler(signal.SIGHUP, lambda: None)
    os.register_at_fork(after_in_child=_forget_signals)

    from stationioc.kinds import load, make
    from stationioc.layout.loader import unused_macros
    from stationioc.layout.plan import EpicsFlags
    from stationioc.station.ioc import Launch
    from stationioc.station.logs import configure_logging
    from stationioc.station.notifier import IN_SITE, MACROS, Notifier
    from stationioc.station.stall_guard import StallGuard

    macros = {name: os.environ[name] for name in os.environ.get(MACROS, "").split(",") if name in os.environ} | macros
    plan = load(path, macros, flags=EpicsFlags(options.soft, options.folders, journal=bool(options.state)))
    configure_logging(plan.name, plan.file.log.syslog, options.verbose)
    if plan.kind != "site" and IN_SITE not in os.environ:  # a site gives its macros to all
        for warning in unused_macros([plan]):
            log.warning("%s", warning)
    if plan.kind != "ioc" and (options.simulate or options.simulators or options.fault_rate):
        raise StationError(f"{plan.path}: only an IOC's devices can be simulated; in a site, say so for each process")
    async with AsyncExitStack() as stack:
        stack.callback((guard := StallGuard()).close)
        ioc = make(plan, Launch(os.environ, options.state or plan.file.state, options.simulate, options.fault_rate))
        if options.simulators:
            from stationioc.simulation.rig import Rig

            stack.callback((rig := Rig(plan)).stop)
            await rig.start()
        del plan  # a reload must be able to free it
        ioc.services.append(notifier := Notifier(ioc.host, stop.set))
        stack.push_async_callback(ioc.stop)
        await ioc.start()
        guard.beat(lambda: ioc.plan.file.stall_timeout)
        loop.add_signal_handler(signal.SIGHUP, ioc.reload)
        gc.freeze()  # or each full collection would walk every record while clients wait
        waits = [asyncio.create_task(ioc.settled()), asyncio.create_task(stop.wait())]
        await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        if not stop.is_set():
            greet(ioc)
            notifier.send(b"READY=1")
        await stop.wait()
