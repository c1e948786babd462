"""The verbs that work on a folder store."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from .options import StoreFolder


def sql(store: StoreFolder, statement: Annotated[str, typer.Argument(metavar="SQL", help="A query.")]) -> None:
    """Run DuckDB over an archive, and print CSV. Its views are samples, metadata, and summaries_1h and the like."""
    from stationioc.archive.query import export
    from stationioc.archive.store.folder.sql import run_sql

    with run_sql(store, statement) as reader:
        pieces = ([export.cells(batch, index) for index in range(batch.num_columns)] for batch in reader)
        sys.stdout.writelines(export.as_csv(reader.schema.names, pieces))
    sys.stdout.flush()


def verify(store: StoreFolder) -> None:
    """Check an archive's catalogue, its log and every file's checksum. Exits 1 with the faults."""
    from stationioc.archive.store.folder.integrity import faults_of

    faults = 0
    for fault in faults_of(store):
        print(fault, file=sys.stderr)
        faults += 1
    if faults:
        raise typer.Exit(1)
    print(f"{store} is whole")


def backup(
    store: StoreFolder, target: Annotated[Path, typer.Argument(metavar="DIR", help="New, or an earlier backup.")]
) -> None:
    """Copy an archive, also while its archiver runs. Only files that are new since the last time are copied."""
    from stationioc.archive.store.folder.integrity import back_up

    print(f"{target} is up to date; {back_up(store, target)} files were copied")
