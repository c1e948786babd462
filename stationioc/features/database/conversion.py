"""Between a device's raw numbers and engineering units, as ai and ao records convert."""

from typing import Annotated, TypeVar

from stationioc.features.database.dbf import FIXED, PP, Double, Long, Ulong, menu
from stationioc.features.database.limits import NumericSupport
from stationioc.features.database.model import Linked

NO_CONVERSION = "NO CONVERSION"


class Converted(Linked):
    linr: Annotated[str, menu(NO_CONVERSION, "SLOPE", "LINEAR"), PP] = NO_CONVERSION
    """With SLOPE or LINEAR, the value is the raw one times `eslo`, plus `eoff`."""
    eslo: Annotated[Double, PP] = 1
    eguf: Annotated[Double, PP] = 0
    egul: Annotated[Double, PP] = 0
    aslo: Annotated[Double, PP] = 0
    """Before that, the raw value is multiplied by this, unless it is 0, and `aoff` is added."""
    aoff: Annotated[Double, PP] = 0
    roff: Annotated[Ulong, PP] = 0

    @property
    def converts(self) -> bool:
        return bool(self.linr != NO_CONVERSION or self.aslo not in (0, 1) or self.aoff or self.roff)


C = TypeVar("C", bound=Converted, covariant=True)


class ConvertingSupport(NumericSupport[C]):
    eoff: Annotated[Double, PP] = 0
    rval: Annotated[Long, PP] = 0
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
