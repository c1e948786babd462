"""`stream`: instruments that a StreamDevice protocol file describes."""

from .driver import StreamDevice

__all__ = ["StreamDevice"]
