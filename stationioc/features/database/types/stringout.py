"""stringout and lso: text outputs."""

from typing import ClassVar

from stationioc.features.database.dbf import String
from stationioc.features.database.devices import OutputSupport
from stationioc.features.database.limits import PostedSupport
from stationioc.features.database.model import Outgoing
from stationioc.layout.record_types import Lso, Stringout


class StringoutFields(Outgoing, Stringout):
    ivov: String = ""
    """The value that is put out while the record is INVALID, if `ivoa` says so."""


class LsoFields(Outgoing, Lso):
    base_defaults: ClassVar[dict[str, object]] = {"sizv": 41}

    ivov: String = ""
    """The value that is put out while the record is INVALID, if `ivoa` says so."""


class StringoutSupport(OutputSupport[StringoutFields], PostedSupport[StringoutFields]):
    model = StringoutFields


class LsoSupport(OutputSupport[LsoFields], PostedSupport[LsoFields]):
    model = LsoFields
