"""The journal's key in an IOC's file, and its housekeeping records."""

from collections.abc import Mapping

from stationioc.layout.definitions import Definitions, button, counter, record, text, vital
from stationioc.layout.files import IocFile
from stationioc.layout.part import Part
from stationioc.layout.plan import Plan, Sources
from stationioc.yamlfile.model import Model, Size
from stationioc.yamlfile.nodes import Entries
from stationioc.yamlfile.section import Section


class JournalKeys(Model):
    max_size: Size = 10**9
    """Past this, the oldest data goes."""


class JournalFile(Model):
    journal: JournalKeys | None = None
    """Keep every archive event on this host's disk, for archivers to fetch."""


_HOUSEKEEPING = {
    "journal:size": counter("Bytes on disk"),
    "journal:unfetched": record("ai", "Share that an archiver lacks", egu="%", prec=1, high=50, hihi=90),
    "journal:lost": counter("Bytes that went unfetched"),
    "journal:batches": counter("Batches since the start", val=0),
    "journal:writable": vital("The journal takes writes"),
    "journal:archivers": text("The archivers that fetch it", 4096),
    "journal:forget": button("Put 1 to forget retired archivers"),
}


class JournalPart(Part[JournalFile]):
    keys = ((IocFile, JournalFile),)

    @classmethod
    def translate(cls, top: Section, sources: Sources, given: dict[str, str]) -> Section:
        if sources.flags.journal and sources.is_epics:
            top.data.put("journal", Entries(), top.place)
        return top

    def housekeeping(self, plan: Plan) -> Definitions:
        return _HOUSEKEEPING if self.file.journal else {}

    def fixed(self) -> Mapping[str, object]:
        return {"journal": bool(self.file.journal)}
