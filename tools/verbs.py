"""The verbs of the `stationioc` command."""

from importlib.metadata import version
from typing import Annotated

import typer

from . import bench, check, convert, demo, query, reload, run, schema, sim

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for verb in (
    run.run,
    check.check,
    reload.reload,
    sim.sim,
    query.query,
    convert.convert,
    schema.schema,
    demo.demo,
    bench.bench,
):
    app.command()(verb)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"stationioc {version('stationioc')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show it.")] = False,
) -> None:
    """EPICS soft IOCs for detector stations, and their archiver."""
