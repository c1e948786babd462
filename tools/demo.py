import shlex
import shutil
import signal
import sysconfig
import threading
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from stationioc.errors import StationError
from stationioc.serve.loopback import Ports, client_settings, free_port, loopback_environment

from .processes import STATIONIOC, serving


def demo(
    folder: Annotated[Path, typer.Option("--dir", metavar="DIR", help="Where its archive goes.")] = Path(
        "stationioc-demo"
    ),
) -> None:
    """Run a simulated neutron-monitor station and its archiver on loopback, until Ctrl-C."""
    from stationioc.serve.network import export_line

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: stop.set())
    store = folder.absolute() / "archive"
    names = ("demo_station", "demo_archiver")
    ports = [Ports.free() for _ in names]
    repeater = free_port()
    environment = loopback_environment(ports, repeater) | {"STORE": str(store)}
    with ExitStack() as stack:
        processes = {}
        for name, own in zip(names, ports, strict=True):
            command = (*STATIONIOC, "run", str(files("stationioc.iocs") / f"{name}.yaml"))
            try:
                processes[name] = stack.enter_context(serving(command, environment | own.settings()))
            except StationError:
                if stop.is_set():  # Ctrl-C has reached it too
                    return
                raise
        print("A simulated neutron-monitor station and its archiver are running. In another shell:\n")
        print(export_line(client_settings(ports) | {"EPICS_CA_REPEATER_PORT": str(repeater)}))
        print(*_commands(store), sep="\n")
        print("\nready: Ctrl-C stops them", flush=True)
        while not stop.wait(0.2):
            for name, process in processes.items():
                if process.poll() is not None:
                    raise StationError(f"{name} has stopped, with exit code {process.returncode}")
    print(f"\nStopped. The archive stays in {store}")


def _commands(store: Path) -> list[str]:
    scripts = sysconfig.get_path("scripts")
    on_path = shutil.which("stationioc") == shutil.which("stationioc", path=scripts)
    # caproto's clients come with us, for a machine that has no EPICS.
    ca = "ca" if shutil.which("caget") else "caproto-"
    return [
        *([] if on_path else [f'export PATH="$PATH":{shlex.quote(scripts)}']),
        "",
        f"{ca}get DEMO:nm:corrected DEMO:nm:pressure DEMO:ARCH:ioc:connected",
        f"{ca}put DEMO:hv 2950",
        *(["pvget DEMO:hv"] if shutil.which("pvget") else []),
        f"stationioc query {shlex.quote(str(store))} DEMO:hv",
        f"stationioc query {shlex.quote(str(store))} DEMO:nm:corrected --from -1h --bin 1min",
        f"{ca}monitor DEMO:nm:total",
    ]
