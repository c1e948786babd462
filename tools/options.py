"""Arguments that several verbs share."""

from pathlib import Path
from typing import Annotated

import typer

from stationioc.errors import StationError
from stationioc.yamlfile.macros import parse_macros


def _folder(text: str) -> Path:
    from stationioc.archive.urls import store_at

    if not isinstance(place := store_at(text), Path):
        raise StationError(f"this is for a folder store; for {place}, use ClickHouse's own tools")
    return place


File = Annotated[
    Path, typer.Argument(metavar="FILE", help="A YAML file, an EPICS database or a st.cmd.", show_default=False)
]
AnyStore = Annotated[str, typer.Argument(metavar="STORE", help="The archive's folder, or its clickhouse:// URL.")]
StoreFolder = Annotated[Path, typer.Argument(metavar="STORE", help="The archive's folder.", parser=_folder)]
Target = Annotated[str, typer.Argument(metavar="FILE|PREFIX", help="The file that the process runs, or its PV prefix.")]
Start = Annotated[
    str | None,
    typer.Option("--from", metavar="TIME", help="The start, such as 2027-03-01T12:00 (UTC by default) or -2h."),
]
End = Annotated[str | None, typer.Option("--to", metavar="TIME", help="The end, written in the same way, or now.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, a line for each result.")]
Macros = Annotated[
    list[str] | None,
    typer.Option(
        "--macros", "-m", metavar="A=1,B=2", help="Values for the file's macros. They override the environment."
    ),
]
Soft = Annotated[
    bool, typer.Option("--soft", help="In a database, treat records whose type or device is unsupported as soft ones.")
]
Include = Annotated[
    list[str] | None,
    typer.Option("--include", "-I", metavar="DIR", help="A folder in which to look for templates or protocol files."),
]


def macros_from(texts: list[str] | None) -> dict[str, str]:
    return {name: value for text in texts or () for name, value in parse_macros(text).items()}
