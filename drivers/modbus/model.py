"""A Modbus device and its records, as a file describes them."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from stationioc import Duration, Integer, Model

TABLES = ("coil", "discrete", "input", "holding")
BIT_TABLES = ("coil", "discrete")
TABLE_SIZE = 65_536

# The protocol's limits for one request.
READ_REGISTERS, READ_BITS = 125, 2000
WRITE_REGISTERS, WRITE_BITS = 123, 1968

Address = Annotated[Integer, Field(ge=0, lt=TABLE_SIZE)]
Order = Literal["big", "little"]
Format = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64", "string"]


class ModbusOptions(Model):
    unit: Annotated[Integer, Field(ge=0, le=255)] = 1
    """The device's Modbus address, also called its unit id."""
    framing: Literal["tcp", "rtu"] | None = None
    """How messages are framed. By default it is tcp on a TCP link, and rtu on a serial one."""
    words: Order = "big"
    """The order of the registers in a number that takes several. With little, the lowest 16 bits come first."""
    bytes: Order = "big"
    """The order of the two bytes in each register. With little, they are swapped."""
    max_registers: Annotated[Integer, Field(ge=1, le=READ_REGISTERS)] = READ_REGISTERS
    """The most registers to read in one request."""
    max_bits: Annotated[Integer, Field(ge=1, le=READ_BITS)] = READ_BITS
    """The most coils or discrete inputs to read in one request."""
    max_gap: Annotated[Integer, Field(ge=0, le=READ_BITS)] = 0
    """How many unused addresses in a row a request may cover, to read the records on both sides."""
    write_multiple: bool = False
    """With true, even one register is written with function 16, and one coil with 15, in place of 6 and 5."""
    mask_write: bool = False
    """With true, the bits of a register are written with function 22, in place of reading it and writing it back."""
    pause: Annotated[Duration, Field(ge=0, le=1)] = 0.0
    """The least silence on the wire before a request. RTU on a serial link always keeps 3.5 characters."""

    @model_validator(mode="after")
    def _no_broadcast(self) -> Self:
        if self.unit == 0 and self.framing != "tcp":
            raise ValueError("in RTU, unit 0 addresses every device at once; for a Modbus TCP device add framing: tcp")
        return self


class ModbusIo(Model):
    coil: Address | None = None
    """The address of a coil, a bit that can be written. All addresses are those on the wire, from 0."""
    discrete: Address | None = None
    """The address of a discrete input, a bit that can only be read."""
    input: Address | None = None
    """The address of an input register, which can only be read."""
    holding: Address | None = None
    """The address of a holding register, which can be written."""
    format: Format | None = None
    """What the registers hold. By default it is `uint16`, or `string` for a record of text."""
    words: Order | None = None
    """The order of the registers for this record, if it is not the device's."""
    bytes: Order | None = None
    """The order of the bytes for this record, if it is not the device's."""
    length: Annotated[Integer, Field(ge=1, le=32_766)] | None = None
    """The length of a string in bytes, two to a register."""
    bit: Annotated[Integer, Field(ge=0, le=63)] | None = None
    """Takes only this bit of the integer, where 0 is the lowest."""
    width: Annotated[Integer, Field(ge=1, le=64)] = 1
    """Takes this many bits, from `bit` upwards."""

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if sum(getattr(self, table) is not None for table in TABLES) != 1:
            raise ValueError(f"give the address under exactly one of {', '.join(TABLES)}")
        if self.table in BIT_TABLES and (others := self.model_fields_set - {self.table}):
            raise ValueError(f"a {self.table} is one bit, and has no {', '.join(sorted(others))}")
        if "width" in self.model_fields_set and self.bit is None:
            raise ValueError("width needs bit, the lowest of the bits")
        return self

    @property
    def table(self) -> str:
        return next(table for table in TABLES if getattr(self, table) is not None)
