"""EPICS soft IOCs for detector stations, and their archiver.

The names exported here and by `stationioc.testing` are the public API.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stationioc.archive.reader import Archive
    from stationioc.epics import Severity, Status
    from stationioc.errors import Refused, StationError
    from stationioc.layout.model import Duration, FilePath, Integer, Model
    from stationioc.layout.plan import Record
    from stationioc.polling.driver import Driver, Readings, Transaction
    from stationioc.simulation.simulator import Simulator

__all__ = [
    "Archive",
    "Driver",
    "Duration",
    "FilePath",
    "Integer",
    "Model",
    "Readings",
    "Record",
    "Refused",
    "Severity",
    "Simulator",
    "StationError",
    "Status",
    "Transaction",
]

# Imported on first use, so that a station does not load Arrow, nor a query the drivers.
_EXPORTS = {
    "archive.reader": ("Archive",),
    "epics": ("Severity", "Status"),
    "errors": ("Refused", "StationError"),
    "layout.model": ("Duration", "FilePath", "Integer", "Model"),
    "layout.plan": ("Record",),
    "polling.driver": ("Driver", "Readings", "Transaction"),
    "simulation.simulator": ("Simulator",),
}


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
