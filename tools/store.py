"""The verbs that work on a folder store."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from .options import StoreFolder


def sql(
    store: StoreFolder, statement: Annotated[str, typer.Argument(metavar="SQL", help="The query, in DuckDB's SQL.")]
) -> None:
    """Run an SQL query over an archive, and print CSV.

    The query can use the views `samples` and `metadata`, and one for each period of summaries, such as `summaries_1h`.
    """
    from stationioc.archive.query import export
    from stationioc.archive.store.folder.sql import run_sql

    with run_sql(store, statement) as reader:
        pieces = ([export.cells(batch, index) for index in range(batch.num_columns)] for batch in reader)
        sys.stdout.writelines(export.as_csv(reader.schema.names, pieces))
    sys.stdout.flush()


def verify(store: StoreFolder) -> None:
    """Check that an archive is undamaged.

    It checks the catalogue, the log and the checksum of every file. If it finds faults, it prints them and exits with
    1.
    """
    from stationioc.archive.store.folder.integrity import faults_of

    faults = 0
    for fault in faults_of(store):
        print(fault, file=sys.stderr)
        faults += 1
    if faults:
        raise typer.Exit(1)
    print(f"{store} is whole")


def backup(
    store: StoreFolder,
    target: Annotated[
        Path, typer.Argument(metavar="DIR", help="A new folder, or an earlier backup to bring up to date.")
    ],
) -> None:
    """Copy an archive, even while its archiver runs.

    Only the files that are new since the last backup are copied.
    """
    from stationioc.archive.store.folder.integrity import back_up

    print(f"{target} is up to date; {back_up(store, target)} files were copied")
