"""The verbs that tell a running process to do something."""

import json
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Annotated

import typer

from stationioc.errors import StationError, unknown

from .options import AsJson, Macros, Target, macros_from

if TYPE_CHECKING:
    from .client import ClientSession

LONGEST_RELOAD = 130.0
LONGEST_RESTART = 260.0
LONGEST_DUMP = 70.0

Member = Annotated[
    str | None,
    typer.Argument(metavar="NAME", help="If the first argument is a site: the name of one of its processes."),
]


def reload(target: Target, name: Member = None, macros: Macros = None, as_json: AsJson = False) -> None:
    """Have a running process read its file again.

    If the file has faults, the process runs on as it was, and the command prints them and exits with 1.
    """

    async def work(session: "ClientSession") -> dict[str, str]:
        session.prefix = await _member(session, name) if name else session.prefix
        await session.put("reload", 1, LONGEST_RELOAD)
        return {"result": "reloaded"}

    _carry_out(work, target, macros, as_json)


def restart(
    target: Target,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The name of a site's process, or of an IOC's device.")],
    macros: Macros = None,
    as_json: AsJson = False,
) -> None:
    """Restart a site's process, or reconnect an IOC's device.

    It exits with 1 if the process or the device does not come back.
    """

    async def work(session: "ClientSession") -> dict[str, str]:
        if is_site := json.loads(await session.get("status"))["kind"] == "site":
            await _member(session, name)
        await session.put(f"{'member' if is_site else 'device'}:{name}:restart", 1, LONGEST_RESTART)
        return {"result": "restarted"}

    _carry_out(work, target, macros, as_json)


def postmortem(target: Target, name: Member = None, macros: Macros = None, as_json: AsJson = False) -> None:
    """Have a running IOC write its latest scans to a file.

    It prints the path of the file.
    """

    async def work(session: "ClientSession") -> dict[str, str]:
        session.prefix = await _member(session, name) if name else session.prefix
        await session.put("postmortem:dump", 1, LONGEST_DUMP)
        return {"result": await session.get("postmortem:file")}

    _carry_out(work, target, macros, as_json)


async def _member(session: "ClientSession", name: str) -> str:
    prefixes: dict[str, str] = {row["name"]: row["prefix"] for row in await session.registry()}
    if name not in prefixes:
        raise StationError(unknown("process", name, prefixes))
    return prefixes[name]


def _carry_out(
    work: "Callable[[ClientSession], Awaitable[dict[str, str]]]", target: str, macros: list[str] | None, as_json: bool
) -> None:
    from .client import with_session

    try:
        result = with_session(work, target, macros_from(macros))
    except StationError as error:
        if as_json:
            print(json.dumps({"error": str(error)}))
        raise
    print(json.dumps(result) if as_json else result["result"])
