"""`stationioc group` and `stationioc pv`: changing what a running archiver archives."""

import json
from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from stationioc.errors import StationError

from .options import Macros, macros_from

if TYPE_CHECKING:
    from .client import ClientSession

LONGEST_CHANGE = 40.0
PVS_AT_ONCE = 150  # so that the request fits its PV

T = TypeVar("T")

groups = typer.Typer(help="Show and change a running archiver's logging groups.", no_args_is_help=True)
pvs = typer.Typer(help="Change which PVs a running archiver archives.", no_args_is_help=True)

Archiver = Annotated[str, typer.Argument(metavar="FILE|PREFIX", help="The archiver's file, or its PV prefix.")]
Group = Annotated[str, typer.Argument(metavar="GROUP", help="The name of the logging group.")]
Settings = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="KEY=VALUE", help="Settings, such as mode=scan retention=30d. An empty value restores the default."
    ),
]
Names = Annotated[
    list[str],
    typer.Argument(metavar="PV", help="The PVs, with pva:// for PVAccess. A name may hold a range, such as {1..4}."),
]


def _ask(work: "Callable[[ClientSession], Awaitable[T]]", archiver: str, macros: list[str] | None) -> T:
    from .client import with_session

    return with_session(work, archiver, macros_from(macros))


def _change(archiver: str, macros: list[str] | None, names: Sequence[str] = (), **change: object) -> None:
    async def work(session: "ClientSession") -> None:
        for at in range(0, max(len(names), 1), PVS_AT_ONCE):
            await session.put("change", json.dumps(change | {"pvs": names[at : at + PVS_AT_ONCE]}), LONGEST_CHANGE)

    _ask(work, archiver, macros)
    print("done")


def _settings(texts: list[str] | None) -> dict[str, object]:
    settings: dict[str, object] = {}
    for key, has_value, value in (text.partition("=") for text in texts or ()):
        if not has_value:
            raise StationError(f"{key}: write KEY=VALUE; an empty value restores the default")
        settings[key] = value.split(",") if "," in value else value or None
    return settings


@groups.command("list")
def list_groups(archiver: Archiver, macros: Macros = None) -> None:
    """List the groups, with their states and settings."""

    async def work(session: "ClientSession") -> None:
        for name in (await session.get("groups")).split():
            keys = ("state", "connected", "pvs", "settings")
            state, connected, total, settings = [await session.get(f"group:{name}:{key}") for key in keys]
            given = {key: value for key, value in json.loads(settings).items() if value not in (None, False, [])}
            shown = " ".join(
                f"{key}={','.join(value) if isinstance(value, list) else value}" for key, value in given.items()
            )
            print(f"{name}: {state}, {connected} of {total} PVs connected; {shown}")

    _ask(work, archiver, macros)


@groups.command()
def errors(archiver: Archiver, group: Group, macros: Macros = None) -> None:
    """Print a group's errors, newest first."""
    print(_ask(lambda session: session.get(f"group:{group}:errors"), archiver, macros))


@groups.command("add")
def add_group(archiver: Archiver, group: Group, settings: Settings = None, macros: Macros = None) -> None:
    """Make a new group."""
    _change(archiver, macros, action="add", group=group, settings=_settings(settings))


@groups.command("set")
def set_group(archiver: Archiver, group: Group, settings: Settings = None, macros: Macros = None) -> None:
    """Change a group's settings."""
    _change(archiver, macros, action="set", group=group, settings=_settings(settings))


@pvs.command("add")
def add_pvs(
    archiver: Archiver,
    names: Names,
    group: Annotated[
        str | None,
        typer.Option(metavar="GROUP", help="The group to put them in. By default it is the one named default."),
    ] = None,
    macros: Macros = None,
) -> None:
    """Archive PVs, or move them to another group."""
    _change(archiver, macros, action="add", group=group, names=names)


def _add_switch(action: str, text: str) -> None:
    def for_group(archiver: Archiver, group: Group, macros: Macros = None) -> None:
        _change(archiver, macros, action=action, group=group)

    def for_pvs(archiver: Archiver, names: Names, macros: Macros = None) -> None:
        _change(archiver, macros, action=action, names=names)

    groups.command(action, help=text)(for_group)
    pvs.command(action, help=text)(for_pvs)


_add_switch("pause", "Stop archiving until it is resumed.")
_add_switch("resume", "Archive again after a pause.")
_add_switch("remove", "Stop archiving for good. The data is kept.")
