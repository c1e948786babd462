"""The one list of the kinds of process, and of an IOC's features.

They are named and not imported, so that a process loads only its own, and `check` none that runs.
"""

from collections.abc import Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from stationioc.layout.loader import plan_file
from stationioc.layout.plan import EpicsFlags, Plan, Sources

if TYPE_CHECKING:
    from stationioc.station.ioc import Ioc, Launch

# By the first key of its file: the `Part` that plans it, and the `Ioc` that runs it.
KINDS = {
    "ioc": ("layout.devices:DevicePart", "station.ioc:Ioc"),
    "archiver": ("archive.plan:ArchiverPart", "archive.process:archiver"),
    "site": ("site.plan:SitePart", "site.site:Site"),
    "gateway": ("gateway.plan:GatewayPart", "gateway.gateway:Gateway"),
    "console": ("console.plan:ConsolePart", "console.console:Console"),
}

# The `Part` that plans each, and the `Service` that runs it. A group can hold the records of those before the tree.
FEATURES = (
    ("features.database.plan:DatabasePart", "features.database.service:DatabaseService"),
    ("features.control.plan:ControlPart", "features.control.service:ControlService"),
    ("features.postmortem.plan:PostMortemPart", "features.postmortem.service:PostMortemService"),
    ("features.detectors.plan:DetectorPart", "features.detectors.service:DetectorService"),
    ("features.tree.plan:TreePart", "features.tree.service:TreeService"),
    ("features.alerts.plan:AlertPart", "features.alerts.service:AlertService"),
    ("features.journal.plan:JournalPart", "features.journal.service:JournalService"),
)

_ENTRIES = {kind: (own, *(FEATURES if kind == "ioc" else ())) for kind, own in KINDS.items()}
PARTS = {kind: [f"stationioc.{part}" for part, _ in entries] for kind, entries in _ENTRIES.items()}


def load(
    path: Path,
    macros: Mapping[str, str] | None = None,
    drivers: Mapping[str, type] | None = None,
    flags: EpicsFlags | None = None,
) -> Plan:
    """Raises `StationError` with every fault in the file. `drivers` are those that have no entry point."""
    return plan_file(Sources(path, PARTS, dict(macros or {}), dict(drivers or {}), flags=flags or EpicsFlags()))


def make(plan: Plan, launch: "Launch") -> "Ioc":
    process, *services = (resolve_name(f"stationioc.{runner}") for _, runner in _ENTRIES[plan.kind])
    ioc: Ioc = process(plan, launch)
    ioc.services += [service(ioc.host) for service in services]
    return ioc
