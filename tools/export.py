import sys
from enum import StrEnum
from typing import Annotated

import typer

from .options import AnyStore, End, Start


class ExportFormat(StrEnum):
    xml = "xml"
    ascii = "ascii"


def export(
    store: AnyStore,
    detector: Annotated[str, typer.Argument(metavar="DETECTOR", help="The detector's id, or the prefix of its PVs.")],
    start: Start = None,
    end: End = None,
    format: Annotated[
        ExportFormat, typer.Option(help="Print the XML exchange document, or plain columns.")
    ] = ExportFormat.xml,
) -> None:
    """Print a detector's data together with its description.

    Without --from and --to, it covers all that the archive has.
    """
    from stationioc.archive import exchange
    from stationioc.archive.query.question import parse_range
    from stationioc.archive.query.reader import Archive

    first, last, _ = parse_range(start, end, None)
    sys.stdout.buffer.writelines(
        text.encode() for text in exchange.export(Archive(store), detector, first, last, format)
    )
    sys.stdout.flush()
