"""The verbs of the `stationioc` command."""

from importlib.metadata import version
from typing import Annotated

import typer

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

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for verb in (
    *(run.run, check.check, sim.sim, convert.convert, schema.schema, env.env, systemd.systemd, screens),
    password.password,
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
    _: Annotated[bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show it.")] = False,
) -> None:
    """EPICS soft IOCs for detector stations, and their archiver."""
