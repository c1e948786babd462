"""stringin and lsi: text inputs."""

from typing import Annotated, ClassVar

from stationioc.features.database.dbf import PP, String
from stationioc.features.database.devices import Got, InputSupport
from stationioc.features.database.limits import PostedSupport
from stationioc.features.database.model import Incoming
from stationioc.layout.record_types import Lsi, Stringin


class StringinFields(Incoming, Stringin):
    pass


class LsiFields(Incoming, Lsi):
    base_defaults: ClassVar[dict[str, object]] = {"sizv": 41}


class _TextSupport(InputSupport[Incoming], PostedSupport[Incoming]):
    def take(self, got: Got) -> None:
        if self.simm or "inp" in self.links or not self.fields.base:
            super().take(got)

    def check_alarms(self) -> None:
        """In base these raise none, not even while they are undefined."""
        if not self.fields.base:
            super().check_alarms()


class StringinSupport(_TextSupport):
    model = StringinFields

    sval: Annotated[String, PP] = ""


class LsiSupport(_TextSupport):
    model = LsiFields
