"""The bits of a raw value: masks and shifts, and the fields B0 to B1F."""

from typing import Annotated, TypeVar

from stationioc.features.database.dbf import FIXED, PP, Uchar, Ulong, Ushort, each
from stationioc.features.database.model import RAW, SOFT, RawDtyp, Simulable
from stationioc.features.database.support import Support

ALL_BITS = 2**32 - 1
BITS = [f"b{number:x}" for number in range(32)]
BIT_FIELDS = each("{}", BITS, Annotated[Uchar, PP], 0)


class Shifted(Simulable):
    dtyp: RawDtyp = SOFT
    nobt: Annotated[Ushort, FIXED] = 0
    """How many bits of the raw value belong to this record. With 0, all of them do."""
    shft: Ushort = 0
    """The position of the lowest of those bits in the raw value."""


B = TypeVar("B", bound=Shifted, covariant=True)


class MaskedSupport(Support[B]):
    rval: Annotated[Ulong, PP] = 0
    """The raw value at start."""
    oraw: Annotated[Ulong, FIXED] = 0
    mask: Annotated[Ulong, FIXED] = 0
    """The bits that count, before they are shifted by `shft`. With 0 they follow from `nobt`."""

    def start(self) -> None:
        super().start()
        fields = self.fields
        if not self.mask and fields.nobt <= 32:
            self.mask = 2**fields.nobt - 1
        if fields.dtyp == RAW or self.has_device:
            self.mask = self.shifted_up(self.mask if fields.nobt else ALL_BITS)

    def shifted_up(self, value: int) -> int:
        return value << self.fields.shft % 32 & ALL_BITS

    def shifted_down(self, value: int) -> int:
        return value >> self.fields.shft % 32

    def unpack(self, raw: object) -> object:
        """A device's reading, without the bits that are not this record's."""
        if not (self.fields.nobt or self.fields.shft) or not isinstance(raw, int | float) or not abs(raw) < 2**63:
            return raw
        self.rval = int(raw) & self.mask
        return self.shifted_down(self.rval)
