"""The journal's key in an IOC's file, and its housekeeping records."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated

from stationioc.layout.definitions import Definitions, button, counter, record, text, vital
from stationioc.layout.draft import Draft
from stationioc.layout.files import IocFile
from stationioc.layout.names import PvName, plain_name, split_protocol
from stationioc.layout.part import Part
from stationioc.layout.plan import Plan, Sources
from stationioc.yamlfile.macros import expand_range
from stationioc.yamlfile.model import Model, OneOrMore, Size
from stationioc.yamlfile.nodes import Entries
from stationioc.yamlfile.section import Section

MAX_FOREIGN = 100_000


class JournalKeys(Model):
    max_size: Size = 10**9
    """The most disk space to use. Beyond it, the oldest data is deleted."""
    pvs: Annotated[tuple[PvName, ...], OneOrMore] = ()
    """PVs of other servers to keep too, with `pva://` for PVAccess. A name may hold a range, such as `{1..4}`."""


class JournalFile(Model):
    journal: JournalKeys | None = None
    """Keeps every archive event on this host's disk, for archivers to fetch. `journal: {}` turns it on."""


_HOUSEKEEPING = {
    "journal:size": counter("Bytes on disk"),
    "journal:unfetched": record("ai", "Share that an archiver lacks", egu="%", prec=1, high=50, hihi=90),
    "journal:lost": counter("Bytes that went unfetched"),
    "journal:batches": counter("Batches since the start", val=0),
    "journal:writable": vital("The journal takes writes"),
    "journal:archivers": text("The archivers that fetch it", 4096),
    "journal:forget": button("Put 1 to forget retired archivers"),
}
_FOREIGN = {
    "journal:pvs": counter("Foreign PVs that it keeps"),
    "journal:disconnected": counter("Foreign PVs that are not connected", high=1, hsv="MAJOR"),
    "journal:missing": text("The names of those", 4096),
    "journal:dropped": counter("Foreign samples lost to a full queue"),
}


class JournalPart(Part[JournalFile]):
    keys = ((IocFile, JournalFile),)

    @classmethod
    def translate(cls, top: Section, sources: Sources, given: dict[str, str]) -> Section:
        if sources.flags.journal and sources.is_epics:
            top.data.put("journal", Entries(), top.place)
        return top

    def prepare(self, draft: Draft) -> None:
        self.protocols: dict[str, str] = {}  # of the foreign PVs, by name

    def read(self, draft: Draft) -> None:
        listed = draft.top.child("journal").child("pvs")
        for index, entry in enumerate(self.file.journal.pvs if self.file.journal else ()):
            section = listed.child(index) if isinstance(listed.data, list) else listed
            names = [plain_name(name) for name, _ in expand_range(entry)]
            self.protocols |= dict.fromkeys(names, split_protocol(entry)[0])
            if len(self.protocols) > MAX_FOREIGN:
                section.fault(f"a journal keeps at most {MAX_FOREIGN:,} foreign PVs")
                return
            draft.later.append(partial(_check_foreign, draft.plan, names, section))

    def housekeeping(self, plan: Plan) -> Definitions:
        if not self.file.journal:
            return {}
        return _HOUSEKEEPING | _FOREIGN if self.file.journal.pvs else _HOUSEKEEPING

    def fixed(self) -> Mapping[str, object]:
        return {"journal": bool(self.file.journal)}


def _check_foreign(plan: Plan, names: list[str], section: Section) -> None:
    for name in names:
        if not (bare := name.partition(".")[0]):
            section.fault("this names no record")
        elif bare in plan.records or bare in plan.aliases:
            section.fault(f"{bare} is a record of this IOC; `pvs` is for those of other servers")
            return
