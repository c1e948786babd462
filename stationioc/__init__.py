"""EPICS soft IOCs for detector stations, and their archiver.

The names exported here and by `stationioc.testing` are the public API.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stationioc.archive.query.reader import Archive
    from stationioc.embedding.asynchronous import AsyncIoc
    from stationioc.embedding.threaded import ThreadedIoc
    from stationioc.embedding.updates import Update
    from stationioc.epics import Severity, Status
    from stationioc.errors import Refused, StationError
    from stationioc.layout.code import PythonObject
    from stationioc.layout.driver import PUBLISHED, Driver, Failure, Raw, Readings, Transaction
    from stationioc.layout.record import Record
    from stationioc.simulation.simulator import Simulator
    from stationioc.yamlfile.model import Duration, FilePath, Integer, Model

__all__ = [
    "PUBLISHED",
    "Archive",
    "AsyncIoc",
    "Driver",
    "Duration",
    "Failure",
    "FilePath",
    "Integer",
    "Model",
    "PythonObject",
    "Raw",
    "Readings",
    "Record",
    "Refused",
    "Severity",
    "Simulator",
    "StationError",
    "Status",
    "ThreadedIoc",
    "Transaction",
    "Update",
]

# Imported on first use, so that a station does not load Arrow, nor a query the drivers.
_EXPORTS = {
    "archive.query.reader": ("Archive",),
    "embedding.asynchronous": ("AsyncIoc",),
    "embedding.threaded": ("ThreadedIoc",),
    "embedding.updates": ("Update",),
    "layout.code": ("PythonObject",),
    "epics": ("Severity", "Status"),
    "errors": ("Refused", "StationError"),
    "yamlfile.model": ("Duration", "FilePath", "Integer", "Model"),
    "layout.record": ("Record",),
    "layout.driver": ("PUBLISHED", "Driver", "Failure", "Raw", "Readings", "Transaction"),
    "simulation.simulator": ("Simulator",),
}


def __getattr__(name: str) -> object:
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
