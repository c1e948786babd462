"""`epics`: the PVs of another server, over Channel Access or PVAccess."""

from .driver import Epics

__all__ = ["Epics"]
