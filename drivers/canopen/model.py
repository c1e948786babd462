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
    """What the frame carries, in order."""
    cob_id: Annotated[Integer, Field(ge=0x181, le=0x57F)] | None = None
    transmission: (
        Annotated[
            Integer,
            Field(ge=0, le=255),
            BeforeValidator(_transmission, json_schema_input_type=int | Literal["sync", "event"]),
        ]
        | None
    ) = None
    """`sync`, `event`, or a transmission type of CiA 301."""


class TpdoKeys(RpdoKeys):
    timer: Annotated[Duration, Field(ge=0, le=65)] | None = None
    """An event PDO is sent at least this often."""


PdoNumber = Annotated[Integer, Field(ge=1, le=512)]


class CanopenOptions(NodeOptions):
    eds: FilePath
    """The node's EDS or DCF."""
    settings: dict[str, str] = Field(default_factory=dict)
    """Objects to set whenever the node is set up, and their values."""
    tpdo: dict[PdoNumber, TpdoKeys] = Field(default_factory=dict)
    rpdo: dict[PdoNumber, RpdoKeys] = Field(default_factory=dict)


class CanopenIo(Model):
    object: str
    """Such as `0x6401:2`, `Name`, `Name:2` or `Name.Name of the subindex`."""
    bit: Annotated[Integer, Field(ge=0, le=63)] | None = None
    via: Literal["sdo", "pdo"] | None = None
    """By default, pdo for an input that a TPDO carries, and otherwise sdo."""
