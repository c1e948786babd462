"""With --soft, this type stands in for one that stationioc lacks. It has any field, and keeps what is put to it."""

import re

from pydantic import Field as Key

from stationioc.dbfiles.values import constant
from stationioc.errors import Refused
from stationioc.features.database.casts import cast
from stationioc.features.database.dbf import DOUBLE, STRING
from stationioc.features.database.engine import Steps
from stationioc.features.database.limits import NumericSupport
from stationioc.features.database.model import Linked, Precise, Shown
from stationioc.layout.record_types import Numeric
from stationioc.layout.values import PvValue
from stationioc.records.fields import plain_field
from stationioc.records.processor import Field, Put

MAX_FIELDS = 1000


class OtherFields(Shown, Precise, Linked, Numeric):
    stands_for: str
    """The type that the record has in its own IOC."""
    others: dict[str, str] = Key(default_factory=dict)
    """The fields of that type with their values, by their names in capitals."""

    @property
    def rtyp(self) -> str:
        return self.stands_for


class OtherSupport(NumericSupport[OtherFields]):
    model = OtherFields
    has_any_field = True

    def start(self) -> None:
        self._others: dict[str, PvValue] = {}

    def process(self) -> Steps[None]:
        self.udf = 0
        self.stamp()
        self.check_alarms()
        self.monitor()
        yield from ()

    def _is_other(self, name: str) -> bool:
        known = name in self.abouts or name in ("VAL", "SCAN") or plain_field(self.model, name)
        return not known and bool(re.fullmatch("[A-Z][A-Z0-9]{0,9}", name))

    def about(self, name: str) -> Field | None:
        if not self._is_other(name):
            return super().about(name)
        return Field(DOUBLE if isinstance(constant(self.fields.others.get(name, "0")), str) else STRING)

    def read(self, name: str) -> PvValue | None:
        if not self._is_other(name) or not (about := self.about(name)):
            return super().read(name)
        return self._others.get(name, cast(self.fields.others.get(name, ""), about.kind or DOUBLE))

    def put(self, put: Put) -> None:
        if not self._is_other(put.name):
            super().put(put)
        elif put.name in self._others or len(self._others) < MAX_FIELDS:
            self._others[put.name] = put.value
            self.post(put.name)
        else:
            raise Refused(f"{MAX_FIELDS} of its fields have been put already")
