import sys
from pathlib import Path
from typing import Annotated

import typer

from stationioc.errors import StationError, reason

from .options import Include


def convert(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A .db, .template or .substitutions file, or a st.cmd.")],
    macros: Annotated[
        list[str] | None,
        typer.Option("--macros", "-m", "-M", metavar="A=1,B=2", help="Values for the macros, as msi takes them."),
    ] = None,
    include: Include = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write to this file instead of printing.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the output file if it exists.")] = False,
    soft: Annotated[bool, typer.Option("--soft", hidden=True)] = True,
) -> None:
    """Write the files of an existing EPICS IOC as YAML.

    It also lists what could not be carried over.
    """
    from .conversion import convert_file

    result = convert_file(file, macros or (), include or ())
    if output:
        _save(output, result.text, force)
    else:
        sys.stdout.buffer.write(result.text.encode())
        sys.stdout.flush()
    for note in result.notes:
        print(note, file=sys.stderr)
    print(f"{file}: carried {result.carried} of {result.found} records; notes: {len(result.notes)}", file=sys.stderr)


def _save(path: Path, text: str, force: bool) -> None:
    try:
        with path.open("w" if force else "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise StationError(f"{path}: already exists; give --force to replace it") from None
    except OSError as error:
        raise StationError(f"{path}: {reason(error)}") from None
