"""`caproto`: a `PVGroup` that was written for caproto's server, unchanged."""

from .driver import Caproto

__all__ = ["Caproto"]
