import json
import os
from typing import TYPE_CHECKING, Annotated

import typer

from stationioc.cells import Json
from stationioc.errors import StationError
from stationioc.text import printable

from .options import AsJson, Macros, macros_from

if TYPE_CHECKING:
    from .client import ClientSession

SHOWN = ("name", "kind", "prefix", "address", "state", "last_seen", "restarts", "status")
IN_ALARM = 3  # the exit code


def status(
    target: Annotated[
        str | None,
        typer.Argument(
            metavar="FILE|PREFIX",
            help="A site's or a process's file or prefix. By default it is the site of `stationioc env`.",
        ),
    ] = None,
    macros: Macros = None,
    as_json: AsJson = False,
) -> None:
    """Print the status of a site's processes, or of one process.

    It exits with 1 if the site or process is not found, and with 3 if anything is in alarm.
    """
    from stationioc.station.notifier import SITE

    from .client import with_session

    if target is None and (target := os.environ.get(SITE)) is None:
        raise StationError('name a file or a prefix, or first run: eval "$(stationioc env SITE.yaml)"')
    rows = with_session(_rows, target, macros_from(macros))
    if as_json:
        print(*map(json.dumps, rows), sep="\n")
    else:
        keys = [key for key in SHOWN if not rows or key in rows[0]]
        lines = [keys, *([printable(str(row[key])) for key in keys] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            print("  ".join(map(str.ljust, line, widths)).rstrip())
    if any(row["severity"] for row in rows):
        raise typer.Exit(IN_ALARM)


async def _rows(session: "ClientSession") -> list[Json]:
    watch = await session.own("status")
    about = json.loads(str(watch.value))
    if about["kind"] == "site":
        return await session.registry()
    assert watch.latest
    address = f"{about.pop('address')}:{about.pop('ca')}"
    del about["pva"]
    return [
        about | {"prefix": session.prefix, "address": address, "state": "Running", "severity": watch.latest.severity}
    ]
