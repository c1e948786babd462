import socket
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..options import File, Macros, macros_from

if TYPE_CHECKING:
    from stationioc.layout.plan import Plan


def screens(
    file: File,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="DIR", help="The folder to write to. Files of the same names are replaced."
        ),
    ],
    macros: Macros = None,
    archiver: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="The archiver that trends read, if not the one that the site runs."),
    ] = None,
) -> None:
    """Write displays and settings for Phoebus.

    For a site or for one process, it writes displays, trends, an alarm configuration and a settings file.
    """
    from stationioc.kinds import load
    from stationioc.layout.plan import EpicsFlags
    from stationioc.site.model import SiteFile

    from . import alarms
    from .display import Display, Shortcut
    from .pages import Pages
    from .xml import save

    top = load(file, macros_from(macros), flags=EpicsFlags(soft=True))
    processes = top.file.processes if isinstance(top.file, SiteFile) else {}
    members = {name: load(each.file, top.sources.macros | each.macros) for name, each in processes.items()}
    plans = [top, *members.values()]
    archives = _archives(plans, archiver)
    pages = [Pages(plan, output / name, archives) for name, plan in members.items()]
    for each in pages:
        each.write([Shortcut(top.name, "../overview.bob")])
    (own := Pages(top, output, archives)).write([])
    if members:
        display = Display(top.name, top.file.description)
        display.links("", [Shortcut("Health", "health.bob", top.own("severity"))])
        links = [Shortcut(name, f"{name}/overview.bob", plan.own("severity")) for name, plan in members.items()]
        display.links("Processes", links)
        save(display.finished(), output / "overview.bob")
    save(alarms.configuration(top.name, plans), output / "alarms.xml")
    (output / "settings.ini").write_text(_settings(plans, archives))
    print(f"{sum(each.count for each in (own, *pages)) + 2} files are in {output}. To open them:")
    print(f"phoebus -settings {output / 'settings.ini'} -resource {output / 'overview.bob'}")


def _archives(plans: list["Plan"], given: str | None) -> dict[str, str]:
    from stationioc.archive.model import ArchiverFile

    found = {plan.name: plan.file.http for plan in plans if isinstance(plan.file, ArchiverFile) and plan.file.http}
    found = {"archiver": given} if given else found or {"archiver": "127.0.0.1:17668"}
    return {
        name: f"pbraw://{address.replace('0.0.0.0', socket.gethostname())}/retrieval" for name, address in found.items()
    }


def _settings(plans: list["Plan"], archives: dict[str, str]) -> str:
    """`plans` has the site's first, and then those of its processes."""
    from stationioc.serve.network import LOOPBACK, STANDARD_PORTS
    from stationioc.site.model import SiteFile
    from stationioc.site.site import client_settings

    plan, named = plans[0], {"loopback": LOOPBACK, "all": socket.gethostname()}
    hosts = [named.get(each.file.listen[0], each.file.listen[0]) for each in plans]
    if isinstance(plan.file, SiteFile):
        ca, pva = (client_settings(plan)[f"EPICS_{protocol}_ADDR_LIST"] for protocol in ("CA", "PVA"))
        ports = [plan.file.slot(index, each.file.ports).pva for index, each in enumerate(plans)]
    else:
        ca = f"{hosts[0]}:{plan.file.ports.ca or STANDARD_PORTS[0]}"
        pva = f"{hosts[0]}:{plan.file.ports.pva_search or STANDARD_PORTS[2]}"
        ports = [plan.file.ports.pva or STANDARD_PORTS[1]]
    # Without IPv6, Phoebus finds no server on loopback by UDP. A search over TCP needs neither.
    servers = " ".join(f"{host}:{port}" for host, port in zip(hosts, ports, strict=True))
    urls = "*".join(f"{url}|{name}" for name, url in archives.items())
    settings = {
        "org.csstudio.trends.databrowser3/urls": urls,
        "org.csstudio.trends.databrowser3/archives": urls,
        "org.csstudio.trends.databrowser3/use_default_archives": "true",
        "org.phoebus.pv.ca/addr_list": ca,
        "org.phoebus.pv.ca/auto_addr_list": "false",
        "org.phoebus.pv.pva/epics_pva_addr_list": pva,
        "org.phoebus.pv.pva/epics_pva_auto_addr_list": "false",
        "org.phoebus.pv.pva/epics_pva_name_servers": servers,
        "org.phoebus.applications.alarm/config_name": plan.name,
        "org.phoebus.applications.alarm/config_names": plan.name,
    }
    return "".join(f"{key}={value}\n" for key, value in settings.items())
