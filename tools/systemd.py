import getpass
import sys
from pathlib import Path
from typing import Annotated

import typer

from stationioc.errors import StationError

from .options import File, Macros, macros_from

_UNIT = """\
[Unit]
Description=stationioc {name}
After=network.target
StartLimitIntervalSec=0

[Service]
Type=notify
User={user}
WorkingDirectory={folder}
StateDirectory=stationioc
ExecStart={command}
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
    user: Annotated[str | None, typer.Option(metavar="NAME", help="Who runs it; by default, you.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help="In place of stdout.")] = None,
) -> None:
    """Write a systemd unit that runs a file from boot on, with a watchdog."""
    from stationioc.layout.load import load

    plan = load(file, macros_from(macros))
    words = [sys.executable, "-m", "stationioc.tools", "run", str(file.absolute())]
    words += [f"--macros={text}" for text in macros or ()]
    user, folder = user or getpass.getuser(), str(file.absolute().parent)
    if not all(text.isprintable() for text in (user, *words)):
        raise StationError("a unit cannot hold a path, macro or user with a control character")
    command = " ".join(map(_quoted, words)) + ("" if plan.file.state else " --state=${STATE_DIRECTORY}")
    unit = _UNIT.format(name=plan.name, user=user.replace("%", "%%"), folder=folder.replace("%", "%%"), command=command)
    if output:
        output.write_text(unit)
    else:
        print(unit, end="")


def _quoted(word: str) -> str:
    word = word.replace("%", "%%").replace("$", "$$")
    if any(character in word for character in " \"'\\;"):
        return '"' + word.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return word
