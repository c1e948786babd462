import csv
import itertools
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

RAW_COLUMNS = ("pv", "time", "value", "severity", "status")

# What a spreadsheet would take for a formula, or whose own first character it would take for our mark.
_FORMULA = re.compile(r"\s*(?![-+][0-9.]+([eE][-+]?[0-9]+)?\Z)[-+=@]|['\t\r]")


def query(
    store: Annotated[Path, typer.Argument(metavar="STORE", help="The archiver's folder.")],
    pvs: Annotated[list[str], typer.Argument(metavar="PV...", help="Names or globs.")],
    start: Annotated[str | None, typer.Option("--from", metavar="T", help="ISO 8601 (UTC by default), or -2h.")] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="T", help="Likewise, or now.")] = None,
    bin: Annotated[str | None, typer.Option(metavar="1h", help="Print summaries of this period.")] = None,
) -> None:
    """Print archived samples, or their summaries, as CSV. All of time by default."""
    from stationioc.archive.reader import Archive, scan
    from stationioc.archive.summaries import BINS

    tables = scan(Archive(store), pvs, start, end, bin)
    first = list(itertools.islice(tables, 1))  # so that an error comes before the heading
    names = RAW_COLUMNS if bin is None else BINS.names
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(names)
    for table in itertools.chain(first, tables):
        for at in range(0, len(table), 10_000):
            writer.writerows(zip(*(_cells(table[at : at + 10_000], name) for name in names), strict=True))
    sys.stdout.flush()


def _cells(table: Any, name: str) -> Iterable[Any]:
    from stationioc.archive.samples import as_text, column, python_values
    from stationioc.times import format_time

    if name == "time":
        return map(format_time, column(table, name).tolist())
    values = python_values(table) if name == "value" else table[name].to_pylist()
    return (f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else as_text(value) for value in values)
