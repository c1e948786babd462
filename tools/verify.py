import sys

import typer

from .options import StoreFolder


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
