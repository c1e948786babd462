"""A `fanout` record processes up to sixteen records."""

from stationioc.features.database.dbf import ForwardLink, each
from stationioc.features.database.engine import Steps
from stationioc.features.database.selection import DIGITS, SelectingSupport, Triggered


class FanoutSupport(SelectingSupport[Triggered]):
    model = Triggered
    keys = each("LNK{}", DIGITS, ForwardLink, "")

    def process(self) -> Steps[None]:
        before = self.seln
        yield from self.fetch("sell", "seln")
        selected = self.selected()
        for key, end in self.links.items():
            if key[:3] == "lnk" and key[3] in selected and (steps := end.forward()):
                yield steps
        self.finish(before)
