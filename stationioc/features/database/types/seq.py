"""A `seq` record has up to sixteen steps, each of which waits, reads a number and puts it."""

from stationioc.features.database.dbf import Double, InLink, OutLink, Ushort, each
from stationioc.features.database.engine import Steps
from stationioc.features.database.model import Precise
from stationioc.features.database.selection import ALL, DIGITS, SelectingSupport, Triggered


class SeqFields(Precise, Triggered):
    pass


class SeqSupport(SelectingSupport[SeqFields]):
    model = SeqFields
    keys = each("DLY{}", DIGITS, Double, 0.0) | each("DOL{}", DIGITS, InLink, "") | each("LNK{}", DIGITS, OutLink, "")
    series = each("DO{}", DIGITS, Double, 0.0)

    oldn: Ushort = 0

    def start(self) -> None:
        super().start()
        self.oldn = self.seln
        for digit in DIGITS:
            self.load(f"dol{digit}", f"do{digit}")

    def process(self) -> Steps[None]:
        if self.fields.selm != ALL:
            yield from self.fetch("sell", "seln")
        for digit in [step for step in self.selected() if f"lnk{step}" in self.links or f"dol{step}" in self.links]:
            yield from self.pause(getattr(self.fields, f"dly{digit}"))
            before = getattr(self, key := f"do{digit}")
            yield from self.fetch(f"dol{digit}", key)
            self.stamp()
            yield from self.send(f"lnk{digit}", getattr(self, key))
            if before != getattr(self, key):
                self.post(key.upper())
        before, self.oldn = self.oldn, self.seln
        self.finish(before)
