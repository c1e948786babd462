"""The verbs of the `stationioc` command."""

from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from . import (
    bench,
    check,
    commands,
    convert,
    demo,
    env,
    export,
    group,
    imports,
    init,
    password,
    pvs,
    query,
    run,
    schema,
    sim,
    status,
    store,
    systemd,
    tree,
)
from .screens.verb import screens

GROUPS = {
    "Get started": ("demo", "init"),
    "Describe and run": ("check", "run", "sim", "convert", "schema"),
    "Read and write PVs": ("env", "get", "put", "monitor", "tree"),
    "Look after a site": ("status", "reload", "restart", "postmortem", "systemd", "password", "screens"),
    "Read history": ("query", "sql", "export"),
    "Look after an archive": ("group", "pv", "import", "verify", "backup"),
    "Measure": ("bench",),
}


class _Grouped(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """The types are click's, which newer versions of typer have a private copy of."""
        width = max(map(len, self.commands))
        for heading, names in GROUPS.items():
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), self.commands[name].get_short_help_str(100)) for name in names])


app = typer.Typer(
    cls=_Grouped,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    epilog="For a command's arguments and options: stationioc COMMAND --help",
)
for verb in (
    *(run.run, check.check, sim.sim, convert.convert, schema.schema, env.env, systemd.systemd, screens),
    *(init.init, password.password),
    *(status.status, pvs.get, pvs.put, pvs.monitor, tree.tree, commands.reload, commands.restart, commands.postmortem),
    *(query.query, export.export, store.sql, imports.import_, store.verify, store.backup, demo.demo, bench.bench),
):
    # A value to put may start with a minus.
    app.command(verb.__name__.rstrip("_"), context_settings={"ignore_unknown_options": verb is pvs.put})(verb)
app.add_typer(group.groups, name="group")
app.add_typer(group.pvs, name="pv")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"stationioc {version('stationioc')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """EPICS soft IOCs for detector stations, and their archiver."""
