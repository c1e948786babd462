from pathlib import Path
from typing import Annotated

import typer

from .options import StoreFolder


def backup(
    store: StoreFolder, target: Annotated[Path, typer.Argument(metavar="DIR", help="New, or an earlier backup.")]
) -> None:
    """Copy an archive, also while its archiver runs. Only files that are new since the last time are copied."""
    from stationioc.archive.store.folder.integrity import back_up

    print(f"{target} is up to date; {back_up(store, target)} files were copied")
