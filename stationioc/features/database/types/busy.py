"""A `busy` record, from synApps, is a `bo` that keeps a put with completion waiting until it is set to 0."""

from stationioc.features.database.engine import Steps
from stationioc.features.database.types.bo import BoFields, BoSupport
from stationioc.layout.record_types import Label


class BusyFields(BoFields):
    znam: Label = "Done"
    onam: Label = "Busy"


class BusySupport(BoSupport):
    model = BusyFields
    keeps_puts_waiting = True

    def process(self) -> Steps[bool | None]:
        yield from super().process()
        return self.val == 0
