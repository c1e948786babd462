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
AnyStore = Annotated[str, typer.Argument(metavar="STORE", help="The archiver's folder, or its clickhouse:// URL.")]
StoreFolder = Annotated[Path, typer.Argument(metavar="STORE", help="The archiver's folder.", parser=_folder)]
Target = Annotated[str, typer.Argument(metavar="FILE|PREFIX", help="The file that it runs, or its PV prefix.")]
Start = Annotated[str | None, typer.Option("--from", metavar="T", help="ISO 8601 (UTC by default), or -2h.")]
End = Annotated[str | None, typer.Option("--to", metavar="T", help="Likewise, or now.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, a line for each result.")]
Macros = Annotated[
    list[str] | None, typer.Option("--macros", "-m", metavar="A=1,B=2", help="Macros; these win over the environment.")
]
Soft = Annotated[
    bool, typer.Option("--soft", help="Serve a database's records as soft ones where we lack their type or device.")
]
Include = Annotated[list[str] | None, typer.Option("--include", "-I", metavar="DIR", help="A folder of templates.")]


def macros_from(texts: list[str] | None) -> dict[str, str]:
    return {name: value for text in texts or () for name, value in parse_macros(text).items()}
