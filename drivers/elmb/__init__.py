"""`elmb`: the Embedded Local Monitor Board, with the ELMBio firmware."""

from .driver import Elmb

__all__ = ["Elmb"]
