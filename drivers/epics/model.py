"""The driver's keys."""

from typing import Annotated

from pydantic import Field

from stationioc import Duration, Model
from stationioc.layout.names import PvName


class EpicsOptions(Model):
    timeout: Annotated[Duration, Field(ge=0.1, le=60)] = 2.0
    """How long each attempt to connect waits for the first PV to answer."""


class EpicsIo(Model):
    pv: PvName
    """The other server's PV, with `pva://` before its name for PVAccess."""
