import json
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stationioc.errors import StationError
from stationioc.text import printable

from .options import AsJson, Macros, Target, macros_from

if TYPE_CHECKING:
    from stationioc.layout.plan import Plan
    from stationioc.layout.record import Record

    from .client import ClientSession

LONGEST_REQUEST = 120.0


def tree(
    target: Target,
    branch: Annotated[
        str,
        typer.Argument(metavar="BRANCH", help="A branch, a device or one record. By default it is the whole IOC."),
    ] = "",
    match: Annotated[
        str | None,
        typer.Option(metavar="GLOB", help="Take only records whose name matches, after the branch or the last colon."),
    ] = None,
    address: Annotated[
        str, typer.Option(metavar="GLOB", help="List only records whose address, link/device/key=value, matches.")
    ] = "*",
    get: Annotated[bool, typer.Option("--get", help="Read the records from the running IOC.")] = False,
    value: Annotated[
        str | None, typer.Option("--set", metavar="VALUE", help="Put this value to each record. It needs --match.")
    ] = None,
    macros: Macros = None,
    as_json: AsJson = False,
) -> None:
    """List, read or set the records under a branch.

    By default it reads an IOC's file, and lists each record with its hardware address. With --get or --set it asks the
    running IOC instead.
    """
    if not get and value is None:
        rows = _addresses(Path(target), macros_from(macros), branch, match or "*", address)
    elif address != "*":
        raise StationError("--get and --set choose records by name; look the address up first")
    else:
        given = {"branch": branch, "match": match, "value": value}
        rows = _request(target, macros_from(macros), {key: text for key, text in given.items() if text is not None})
    width = max(len(row["name"]) for row in rows)
    for row in rows:
        cells = [text for key, text in row.items() if key != "name" and text != "NO_ALARM"]
        print(json.dumps(row) if as_json else printable(f"{row['name']:{width}}  {'  '.join(cells)}".rstrip()))
    if failed := sum(bool(row.get("error")) for row in rows):
        raise StationError(f"{failed} of {len(rows)} puts failed")


def _addresses(path: Path, macros: dict[str, str], branch: str, match: str, address: str) -> list[dict[str, str]]:
    from stationioc.features.tree.bulk import under
    from stationioc.kinds import load

    plan = load(path, macros)
    records = [record] if (record := plan.find(branch)) else under(plan, branch, match)
    rows = [{"name": record.name, "address": _address(plan, record)} for record in records]
    if not (rows := [row for row in rows if any(fnmatchcase(row["address"], p) for p in (address, f"{address}/*"))]):
        raise StationError(f"{path}: no record matches")
    return rows


def _address(plan: "Plan", record: "Record") -> str:
    if record.device is None:
        return ""
    io = record.io.model_dump(exclude_unset=True, by_alias=True) if record.io else {}
    parts = (plan.devices[record.device].keys.link, record.device, ",".join(f"{k}={v}" for k, v in io.items()))
    return "/".join(filter(None, parts))


def _request(target: str, macros: dict[str, str], arguments: dict[str, str]) -> list[dict[str, str]]:
    from stationioc.clients.reports import table_rows
    from stationioc.serve.pva.extras import uri_value

    from .client import with_session

    async def work(session: "ClientSession") -> list[dict[str, str]]:
        await session.own("HEARTBEAT")
        reply = await session.clients.call(f"{session.prefix}ioc:tree", uri_value(arguments), LONGEST_REQUEST)
        return table_rows(reply["value"].todict())

    return with_session(work, target, macros)
