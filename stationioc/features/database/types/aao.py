"""aao: an array output."""

from stationioc.features.database.devices import OutputSupport
from stationioc.features.database.engine import Steps
from stationioc.features.database.limits import PostedSupport
from stationioc.features.database.model import Outgoing
from stationioc.features.database.types.waveform import Elements
from stationioc.layout.record_types import Output, Waveform


class AaoFields(Elements, Outgoing, Output, Waveform):
    pass


class AaoSupport(OutputSupport[AaoFields], PostedSupport[AaoFields]):
    model = AaoFields
    minds_its_output = False

    def prepare(self) -> Steps[bool]:
        if self.fields.base:
            self.udf = 0
        return super().prepare()
