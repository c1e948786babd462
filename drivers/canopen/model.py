"""A CANopen node and its records, as a file describes them."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from stationioc import Duration, FilePath, Integer, Model

from .node_driver import NodeOptions


def _transmission(value: object) -> object:
    return {"sync": 1, "event": 255}.get(value, value) if isinstance(value, str) else value


class RpdoKeys(Model):
    """What is left out is as the EDS or DCF has it."""

    objects: tuple[str, ...] | None = None
    """The objects that the frame carries, in order."""
    cob_id: Annotated[Integer, Field(ge=0x181, le=0x57F)] | None = None
    """The frame's CAN identifier, such as `0x181`."""
    transmission: (
        Annotated[
            Integer,
            Field(ge=0, le=255),
            BeforeValidator(_transmission, json_schema_input_type=int | Literal["sync", "event"]),
        ]
        | None
    ) = None
    """When the frame is sent or takes effect, as a type of CiA 301. You can also write `sync` or `event`."""


class TpdoKeys(RpdoKeys):
    timer: Annotated[Duration, Field(ge=0, le=65)] | None = None
    """The node sends an event PDO at least this often."""


PdoNumber = Annotated[Integer, Field(ge=1, le=512)]


class CanopenOptions(NodeOptions):
    eds: FilePath
    """The EDS or DCF file that describes the node's objects."""
    settings: dict[str, str] = Field(default_factory=dict)
    """Objects to set whenever the node is set up, with their raw values, as in `{"0x6423": 1}`."""
    tpdo: dict[PdoNumber, TpdoKeys] = Field(default_factory=dict)
    """Changes to the PDOs that the node sends, by their number from 1."""
    rpdo: dict[PdoNumber, RpdoKeys] = Field(default_factory=dict)
    """Changes to the PDOs that the node receives, by their number from 1."""


class CanopenIo(Model):
    object: str
    """The object, as in `0x6401:2`, `Name`, `Name:2` or `Name.Name of the subindex`."""
    bit: Annotated[Integer, Field(ge=0, le=63)] | None = None
    """Takes only this bit of the object, where 0 is the lowest. A put keeps the other bits."""
    via: Literal["sdo", "pdo"] | None = None
    """How the value travels. By default it is `pdo` for an input that a TPDO carries, and otherwise `sdo`."""
