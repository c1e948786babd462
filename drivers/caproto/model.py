"""The keys of a `caproto` device."""

from typing import Literal

from pydantic import Field

from stationioc import Model, PythonObject
from stationioc.yamlfile.model import Period


class CaprotoOptions(Model):
    group: PythonObject
    """The PVGroup class to run, a function that makes a group, or a dictionary of PVs."""
    macros: dict[str, str] = Field(default_factory=dict)
    """The values of the {macros} in the names of its PVs."""
    arguments: dict[str, object] = Field(default_factory=dict)
    """Keyword arguments for the class or the function."""
    restore: Literal["push"] | None = None
    """With push, saved values are also put to the PVs that have hooks."""
    hook_timeout: Period = 10.0
    """How long a hook may block before the device counts as lost."""


class CaprotoIo(Model):
    getter: bool = False
    """Whether a client's get runs the PV's getter. The driver sets this itself."""
    late: bool = False
    """Whether the group added the PV while it ran. The driver sets this itself."""
