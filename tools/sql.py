import sys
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
