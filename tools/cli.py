"""The `stationioc` command."""

import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from stationioc.errors import StationError

from . import bench, check, demo, query, run, schema

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for verb in (run.run, check.check, query.query, schema.schema, demo.demo, bench.bench):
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


def main() -> None:
    # Nothing here multiplies matrices, and each idle BLAS thread costs start-up time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="stationioc")
    except StationError as error:
        print(error, file=sys.stderr)
        sys.exit(1)
