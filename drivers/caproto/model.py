"""The keys of a `caproto` device."""

from typing import Literal

from pydantic import Field

from stationioc import Model, PythonObject
from stationioc.yamlfile.model import Period


class CaprotoOptions(Model):
    group: PythonObject
    """As module:Name or ./file.py:Name: a PVGroup class, a function that makes one, or a dictionary of PVs."""
    macros: dict[str, str] = Field(default_factory=dict)
    """For the {macros} in the names of its PVs."""
    arguments: dict[str, object] = Field(default_factory=dict)
    """Keyword arguments for the class or function."""
    restore: Literal["push"] | None = None
    """With push, saved values are also put to the PVs that have hooks."""
    hook_timeout: Period = 10.0
    """How long a hook may block before the device counts as lost."""


class CaprotoIo(Model):
    getter: bool = False
    """A client's get runs the PV's getter."""
    late: bool = False
    """The group has added the PV while it ran."""
