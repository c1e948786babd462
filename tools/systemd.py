import getpass
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from stationioc.disk import default_state
from stationioc.errors import StationError

from .options import File, Macros, macros_from
from .processes import STATIONIOC

SYSTEM_STATE = Path("/var/lib/stationioc")

_UNIT = """\
[Unit]
Description=stationioc {name}
After=network.target
StartLimitIntervalSec=0

[Service]
Type=notify
User={user}
WorkingDirectory={folder}
{directory}ExecStart={command}
ExecReload=kill -HUP $MAINPID
WatchdogSec=30
TimeoutStartSec=300
TimeoutStopSec=120
KillMode=mixed
Restart=always
RestartSec=5

[Install]
WantedBy=multi-user.target
"""


def systemd(
    file: File,
    macros: Macros = None,
    user: Annotated[
        str | None, typer.Option(metavar="NAME", help="The user who runs the service. By default it is you.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write to this file instead of printing.")
    ] = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for what must outlast a restart, such as saved settings."),
    ] = None,
) -> None:
    """Write a systemd unit that runs a file from boot on.

    The unit has a watchdog, so systemd starts the process again if it dies or hangs.
    """
    from stationioc.kinds import load

    plan = load(file, macros_from(macros))
    words = [*STATIONIOC, "run", str(file.absolute())]
    words += [f"--macros={text}" for text in macros or ()]
    user, folder = user or getpass.getuser(), str(file.absolute().parent)
    if not (state or plan.file.state):
        state = _state_for(plan.name, user)
    words += [f"--state={state.absolute()}"] if state else []
    if not all(text.isprintable() for text in (user, *words)):
        raise StationError("a unit cannot hold a path, macro or user with a control character")
    unit = _UNIT.format(
        name=plan.name,
        user=user.replace("%", "%%"),
        folder=folder.replace("%", "%%"),
        directory="StateDirectory=stationioc\n" * (state == SYSTEM_STATE),
        command=" ".join(map(_quoted, words)),
    )
    if output:
        output.write_text(unit)
    else:
        print(unit, end="")


def _state_for(name: str, user: str) -> Path:
    """Where a run by hand keeps it. Another user's service, and one that already has it there, use the system's."""
    by_hand = default_state()
    state = SYSTEM_STATE if user != getpass.getuser() or os.access(SYSTEM_STATE / name, os.F_OK) else by_hand
    print(f"The service will keep its settings and journal in {state / name}.", file=sys.stderr)
    if state != by_hand and (by_hand / name).exists():
        print(
            f"warning: those of your runs by hand are in {by_hand / name}; move them, or give --state", file=sys.stderr
        )
    return state


def _quoted(word: str) -> str:
    word = word.replace("%", "%%").replace("$", "$$")
    if any(character in word for character in " \"'\\;"):
        return '"' + word.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return word
