"""`canopen`: any CANopen node that an EDS or DCF describes."""

from .driver import Canopen

__all__ = ["Canopen"]
