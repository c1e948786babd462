"""`counter`: counting boards, over UDP or a serial line."""

from .driver import Counter

__all__ = ["Counter"]
