"""`sim`: made-up signals, for trying things out and for benchmarks."""

from .driver import Sim

__all__ = ["Sim"]
