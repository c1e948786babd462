"""Plays a recorded table as a live device."""

from .driver import Replay

__all__ = ["Replay"]
