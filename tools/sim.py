import asyncio
import os
import signal
import threading
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from stationioc.errors import StationError

from .options import File, Macros, macros_from

if TYPE_CHECKING:
    from stationioc.simulation.rig import Rig


def sim(file: File, macros: Macros = None) -> None:
    """Simulate an IOC's devices at the addresses of its links.

    Run the IOC beside it, and its real drivers talk to the simulators. Type `help` to see which faults you can cause.
    """
    asyncio.run(_serve(file, macros_from(macros)))


async def _serve(path: Path, macros: dict[str, str]) -> None:
    from stationioc.kinds import load
    from stationioc.simulation.rig import Rig
    from stationioc.station.logs import configure_logging

    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # in the background, do without commands rather than be stopped
    plan = load(path, macros)
    configure_logging(plan.name, None, verbose=False)
    rig = Rig(plan)
    try:
        await rig.start()
        for key, device in rig.devices.items():
            print(f"{key} is at {device.link.target}")
        print("ready: type help for the faults that can be had", flush=True)
        threading.Thread(target=_take_commands, args=(rig, loop), daemon=True).start()
        await stop.wait()
    finally:
        rig.stop()


def _take_commands(rig: "Rig", loop: asyncio.AbstractEventLoop) -> None:
    from stationioc.simulation.rig import COMMANDS

    # Not sys.stdin, whose lock this thread would hold as the program exits.
    with suppress(OSError, RuntimeError), os.fdopen(os.dup(0), errors="replace") as lines:
        for line in filter(None, map(str.strip, lines)):
            try:
                if line == "help":
                    answer = "\n".join(f"{word} {usage}" for word, usage in COMMANDS.items())
                else:
                    result = asyncio.run_coroutine_threadsafe(rig.command(line), loop).result()
                    answer = f"ok: {line}" + ("" if result is None else f": {result}")
            except StationError as error:
                answer = str(error)
            print(answer, flush=True)
