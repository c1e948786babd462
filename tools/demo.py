import asyncio
import os
import secrets
import shlex
import shutil
import sys
import sysconfig
import threading
import time
import webbrowser
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stationioc.errors import StationError

from .run import RunFlags, serve

if TYPE_CHECKING:
    from stationioc.station.ioc import Ioc

PORTS = 30  # three for the site and for each process, with some to spare


def demo(
    folder: Annotated[
        Path, typer.Option("--dir", metavar="DIR", help="The folder for its archive and journals.")
    ] = Path("stationioc-demo"),
) -> None:
    """Run a simulated site on this host, until Ctrl-C.

    It has detectors, slow control, an archiver and a console, and it prints some commands to try.
    """
    from stationioc.console.logins import hash_password
    from stationioc.serve.loopback import free_port, loopback_environment
    from stationioc.serve.network import export_line
    from stationioc.site.site import client_settings

    # With no screen, a browser for terminals would take this one over.
    has_screen = sys.stdout.isatty() and any(name in os.environ for name in ("DISPLAY", "WAYLAND_DISPLAY"))
    folder = folder.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    repeater = free_port()
    environment = loopback_environment([], repeater)
    os.environ.clear()
    os.environ.update(environment)
    macros = {name: str(free_port()) for name in ("HTTP", "CAN_PORT", "BOARD_PORT", "CONSOLE")}
    macros |= {"DIR": str(folder), "FIRST_PORT": str(free_port(PORTS))}

    started, password = time.time_ns(), secrets.token_urlsafe(9)
    macros["PASSWORD_HASH"], console = hash_password(password), f"http://127.0.0.1:{macros['CONSOLE']}/"

    def greet(site: "Ioc") -> None:
        threading.Thread(target=prepare, args=(site,), daemon=True).start()

    def prepare(site: "Ioc") -> None:
        from .demo_history import add_history

        print("Making up a day of history...", flush=True)
        try:
            add_history(folder / "archive", started)
        except StationError as error:
            print(f"The demo goes on without it: {error}", file=sys.stderr)
        print("A simulated site is running. In another shell:\n")
        print(export_line(client_settings(site.plan) | {"EPICS_CA_REPEATER_PORT": str(repeater)}))
        print(*_commands(folder / "archive"), sep="\n")
        print(f"\n# History for Phoebus is at pbraw://127.0.0.1:{macros['HTTP']}/retrieval")
        print(f"# The console is at {console} - log in as demo, with the password {password}")
        print("\nready: Ctrl-C stops it", flush=True)
        if has_screen:
            webbrowser.open(console)

    asyncio.run(serve(Path(str(files("stationioc.iocs") / "demo.yaml")), macros, RunFlags(folder / "state"), greet))
    print(f"\nStopped. Its archive stays in {folder}")


def _commands(store: Path) -> list[str]:
    scripts = sysconfig.get_path("scripts")
    on_path = shutil.which("stationioc") == shutil.which("stationioc", path=scripts)
    return [
        *([] if on_path else [f'export PATH="$PATH":{shlex.quote(scripts)}']),
        "",
        "stationioc status",
        "stationioc get ARAGATS:nm:corrected HUT:cryo:temp_a HUT:rack:temp1",
        "stationioc put HUT:heater 1200",
        *(f"{tool} HUT:heater" for tool in ("caget", "pvget") if shutil.which(tool)),
        f"stationioc query {shlex.quote(str(store))} HUT:heater",
        f"stationioc query {shlex.quote(str(store))} ARAGATS:nm:corrected --from -1h --bin 1min",
        "stationioc monitor ARAGATS:nm:total",
    ]
