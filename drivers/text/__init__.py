"""`text`: line-based instruments, described by printf and scanf formats."""

from .driver import Text

__all__ = ["Text"]
