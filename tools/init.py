import os
import secrets
import shlex
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from stationioc.errors import StationError

NAMES = ("site.yaml", "station.yaml", "archiver.yaml", "console.yaml")


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write. It is made if need be.")] = Path(),
) -> None:
    """Write a small working site to start from.

    It has a simulated station, an archiver and a console. No file that exists is written over.
    """
    from stationioc.console.logins import hash_password

    if taken := [name for name in NAMES if os.path.lexists(folder / name)]:
        raise StationError(f"{folder.absolute()} already has {', '.join(taken)}; name another folder")
    if folder.exists() and not folder.is_dir():
        raise StationError(f"{folder} is a file; name a folder")
    folder.mkdir(parents=True, exist_ok=True)
    password = secrets.token_urlsafe(9)
    hashed = hash_password(password)
    for name in NAMES:
        text = (files("stationioc.iocs") / "starter" / name).read_text()
        (folder / name).write_text(text.replace("$(PASSWORD_HASH)", hashed))
    print(f"Wrote {', '.join(NAMES)} in {folder.absolute()}. To start it:\n")
    print(f"    stationioc run {shlex.quote(str(folder / NAMES[0]))}\n")
    print("The console will be at http://127.0.0.1:8080/")
    print(f"Log in there as shift, with the password {password}")
    print("Note it down: console.yaml has only its hash.")
