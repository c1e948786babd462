"""fanout: it processes up to sixteen records."""

from stationioc.features.database.dbf import ForwardLink, each
from stationioc.features.database.engine import Steps
from stationioc.features.database.selection import DIGITS, SelectingSupport, Triggered


class FanoutSupport(SelectingSupport[Triggered]):
    model = Triggered
    keys = each("LNK{}", DIGITS, ForwardLink, "")

    def process(self) -> Steps[None]:
        before = self.seln
        yield from self.fetch("sell", "seln")
        for digit in self.selected():
            if f"lnk{digit}" in self.links:
                yield from self.forward(f"lnk{digit}")
        self.finish(before)
