import re
import sys
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stationioc.errors import StationError, reason

from .options import AnyStore

if TYPE_CHECKING:
    from stationioc.archive.importer import Importer

MAX_FAULTS = 20
LISTS = ("time_columns", "series_columns", "text_columns", "missing")


def import_(
    store: AnyStore,
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE", help="The files to read, or folders of journals, .pb and .xml files."),
    ],
    group: Annotated[
        str, typer.Option(metavar="NAME", help="The logging group for PVs that the archive does not have yet.")
    ] = "imported",
    archiver: Annotated[
        str, typer.Option(metavar="NAME", help="The archiver whose data they join. ClickHouse needs it.")
    ] = "",
    prefix: Annotated[
        str, typer.Option(metavar="TEXT", help="Text to put before each column's name, to make its PV name.")
    ] = "",
    columns: Annotated[
        list[str] | None,
        typer.Option(
            "--column",
            metavar="COLUMN[=PV]",
            help="Import only this column, perhaps under another name. Repeat it for more.",
        ),
    ] = None,
    options: Annotated[
        list[str] | None,
        typer.Option(
            "--option",
            "-o",
            metavar="KEY=VALUE",
            help="How to read a table, by an option of the replay driver, such as decimal=comma.",
        ),
    ] = None,
) -> None:
    """Load history from files into an archive.

    It reads tables such as CSV, the output of `query`, the Archiver Appliance's .pb files, journals and detectors' XML.
    Into ClickHouse it also reads a whole archive folder. What is imported twice is stored once.
    """
    from rich.console import Console
    from rich.progress import Progress

    from stationioc.archive.collect.roster import Change, validated
    from stationioc.archive.exchange import import_xml
    from stationioc.archive.importer import Importer
    from stationioc.archive.urls import store_at
    from stationioc.datafiles import TableOptions

    place = store_at(store)
    validated(Change, {"action": "add", "group": group})
    reading = validated(TableOptions, dict(map(_option, options or ())))
    paths = list(dict.fromkeys(path for given in files for path in _sources(given)))
    if not paths:
        raise StationError(f"there is no .pb file, .xml file or journal in {', '.join(map(str, files))}")
    if isinstance(place, Path) and (folders := list(filter(_is_store, paths))):
        raise StationError(f"{folders[0]} is a store, which can be imported only into ClickHouse; `backup` copies it")
    total = sum(file.stat().st_size for path in paths for file in _files(path))
    faults: list[str] = []
    with (
        closing(Importer(place, group, archiver, alone=any(map(_is_store, paths)))) as importer,
        Progress(console=Console(stderr=True), disable=not sys.stderr.isatty()) as bar,
    ):
        advance = partial(bar.advance, bar.add_task("Importing", total=total))
        for path in paths:
            try:
                if _is_store(path):
                    importer.add_store(path, advance)
                elif path.is_dir():
                    faults += importer.add_journal(path, advance)[:MAX_FAULTS]
                elif path.suffix.lower() == ".xml":
                    import_xml(importer, path, prefix)
                    advance(path.stat().st_size)
                elif path.suffix.lower() == ".pb":
                    faults += _import_pb(importer, path, advance)
                else:
                    importer.add_table(path, reading, prefix, columns)
                    advance(path.stat().st_size)
            except (StationError, OSError) as error:
                faults.append(str(error) if isinstance(error, StationError) else f"{path}: {reason(error)}")
        importer.finish()
    for pv, count in importer.counts.items():
        print(f"{pv}: {count} samples")
    if faults:
        raise StationError("\n".join(faults))


def _is_store(path: Path) -> bool:
    return (path / "catalogue.sqlite").is_file()


def _files(path: Path) -> list[Path]:
    return [*path.glob("*.journal"), *path.rglob("*.parquet")] if path.is_dir() else [path]


def _sources(given: Path) -> list[Path]:
    """A journal is a whole folder, and so is a store."""
    if _is_store(given):
        return [given]
    if not given.is_dir():
        return [given.parent if given.suffix == ".journal" and given.exists() else given]
    return sorted({*given.rglob("*.pb"), *given.rglob("*.xml"), *(path.parent for path in given.rglob("*.journal"))})


def _option(text: str) -> tuple[str, str | list[str]]:
    if not (match := re.fullmatch(r"(\w+)=(.*)", text, re.DOTALL)):
        raise StationError(f"--option {text}: write KEY=VALUE")
    return match[1], match[2].split(",") if match[1] in LISTS else match[2]


def _import_pb(importer: "Importer", path: Path, progress: Callable[[int], None]) -> Iterator[str]:
    from stationioc.archive.appliance.pb_file import PbFile
    from stationioc.archive.store.samples import to_table

    file = PbFile(path, progress)
    for rows in file:
        importer.add(to_table(rows), file.metadata)
        file.metadata.clear()
    yield from file.faults[:MAX_FAULTS]
    if file.faults:
        yield f"{path}: {len(file.faults)} lines were left out, and the rest imported"
