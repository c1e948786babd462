"""Between a device's raw numbers and engineering units, as ai and ao records convert."""

from typing import Annotated, TypeVar

from stationioc.features.database.dbf import FIXED, PP, Double, Long, Ulong, menu
from stationioc.features.database.limits import NumericSupport
from stationioc.features.database.model import Linked

NO_CONVERSION = "NO CONVERSION"


class Converted(Linked):
    linr: Annotated[str, menu(NO_CONVERSION, "SLOPE", "LINEAR"), PP] = NO_CONVERSION
    """With `SLOPE` or `LINEAR`, the value is the adjusted raw value times `eslo`, plus `eoff`."""
    eslo: Annotated[Double, PP] = 1
    """The slope of the conversion, in engineering units for each raw count."""
    eguf: Annotated[Double, PP] = 0
    """The value at the top of the raw range. It is served, but the conversion does not use it."""
    egul: Annotated[Double, PP] = 0
    """The value at a raw 0. With `LINEAR` it stands in for `eoff`, if neither that nor `eslo` is given."""
    aslo: Annotated[Double, PP] = 0
    """The raw value is adjusted to (raw + `roff`) * `aslo` + `aoff`. An `aslo` of 0 counts as 1."""
    aoff: Annotated[Double, PP] = 0
    """The offset that is added after `aslo`."""
    roff: Annotated[Ulong, PP] = 0
    """The offset that is added to the raw value first of all."""

    @property
    def converts(self) -> bool:
        return bool(self.linr != NO_CONVERSION or self.aslo not in (0, 1) or self.aoff or self.roff)


C = TypeVar("C", bound=Converted, covariant=True)


class ConvertingSupport(NumericSupport[C]):
    eoff: Annotated[Double, PP] = 0
    """The offset of the conversion, in engineering units."""
    rval: Annotated[Long, PP] = 0
    """The raw value at start."""
    oraw: Annotated[Long, FIXED] = 0

    def default_offset(self) -> None:
        if self.fields.eslo == 1 and not self.eoff:
            self.eoff = self.fields.egul

    def to_units(self, raw: float) -> float:
        fields = self.fields
        value = (float(raw) + fields.roff) * (fields.aslo or 1) + fields.aoff
        return value if fields.linr == NO_CONVERSION else value * fields.eslo + self.eoff

    def to_raw(self, value: float) -> float:
        fields = self.fields
        if fields.linr != NO_CONVERSION:
            value = (value - self.eoff) / fields.eslo if fields.eslo else 0
        return (value - fields.aoff) / (fields.aslo or 1) - fields.roff
