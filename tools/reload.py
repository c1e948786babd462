from typing import Annotated

import typer

from .options import Macros, macros_from

LONGEST_RELOAD = 130.0


def reload(
    target: Annotated[str, typer.Argument(metavar="FILE|PREFIX", help="The file that it runs, or its PV prefix.")],
    macros: Macros = None,
) -> None:
    """Have a running IOC or archiver read its file again. Exits 1, with the faults, if it refuses."""
    from .client import reach

    with reach(target, macros_from(macros)) as process:
        process.put("reload", 1, LONGEST_RELOAD)
    print("reloaded")
