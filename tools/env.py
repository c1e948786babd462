from stationioc.errors import StationError

from .options import File, Macros, macros_from


def env(file: File, macros: Macros = None) -> None:
    """Print the EPICS settings with which clients find a site.

    To use them in your shell, run `eval "$(stationioc env site.yaml)"`.
    """
    from stationioc.kinds import load
    from stationioc.layout.plan import EpicsFlags
    from stationioc.serve.network import export_line
    from stationioc.site.model import SiteFile
    from stationioc.site.site import client_settings

    plan = load(file, macros_from(macros), flags=EpicsFlags(soft=True))
    if not isinstance(plan.file, SiteFile):
        raise StationError(f"{file} is not a site; a process that runs alone prints its `export` line as it starts")
    print(export_line(client_settings(plan)))
