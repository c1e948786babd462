"""waveform and aai: array inputs."""

from typing import Annotated, ClassVar

from stationioc.features.database.dbf import PP, Short
from stationioc.features.database.devices import Got, InputSupport
from stationioc.features.database.limits import PostedSupport
from stationioc.features.database.model import Incoming, Linked, Precise, Shown
from stationioc.layout.record_types import Waveform


class Elements(Shown, Precise, Linked):
    base_defaults: ClassVar[dict[str, object]] = {"ftvl": "STRING", "nelm": 1}


class WaveformFields(Elements, Incoming, Waveform):
    rarm: Annotated[Short, PP] = 0
    """It has no effect. In EPICS base it arms some digitisers again."""


class _ArraySupport(InputSupport[WaveformFields], PostedSupport[WaveformFields]):
    def take(self, got: Got) -> None:
        if self.fields.base:
            self.udf = 0
        super().take(got)


class WaveformSupport(_ArraySupport):
    model = WaveformFields


class AaiSupport(_ArraySupport):
    model = WaveformFields
