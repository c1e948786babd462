"""longin and int64in: integer inputs."""

from typing import Annotated

from stationioc.features.database.dbf import AsValue, Double
from stationioc.features.database.devices import InputSupport
from stationioc.features.database.limits import NumericSupport
from stationioc.features.database.model import Incoming, Shown
from stationioc.layout.record_types import Int64in, Longin
from stationioc.yamlfile.model import Integer


class _Filtered(Incoming):
    aftc: Double = 0
    """The time constant, in seconds, of a filter that keeps brief excursions from raising an alarm."""


class LonginFields(Shown, _Filtered, Longin):
    pass


class Int64inFields(Shown, _Filtered, Int64in):
    pass


class _IntegerInputSupport(InputSupport[Incoming], NumericSupport[Incoming]):
    sval: Annotated[Integer, AsValue] = 0


class LonginSupport(_IntegerInputSupport):
    model = LonginFields


class Int64inSupport(_IntegerInputSupport):
    model = Int64inFields
