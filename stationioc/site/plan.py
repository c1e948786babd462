"""The checks of a site's file, and its housekeeping records."""

from stationioc.layout.definitions import Definitions, button, counter, record, text, under
from stationioc.layout.draft import Draft
from stationioc.layout.files import Ports, ServerFile
from stationioc.layout.part import Part
from stationioc.layout.plan import Plan, Sources
from stationioc.site.model import STATES, SiteFile
from stationioc.yamlfile.section import Section

_MEMBER = {
    "state": record("mbbi", "Whether it is heard from", states=STATES, twsv="MAJOR", thsv="MAJOR"),
    "status": text("What it says of itself, or why it ended"),
    "seen": record("stringin", "When it was last heard from", val=""),
}
_CHILD = _MEMBER | {"restarts": counter("Times it died or hung"), "restart": button("Put 1 to stop and start it")}


class SitePart(Part[SiteFile]):
    keys = ((ServerFile, SiteFile),)
    needs_restart = ("first_port",)

    def read(self, draft: Draft) -> None:
        _check(self.file, draft.plan.sources, draft.top)

    def housekeeping(self, plan: Plan) -> Definitions:
        return under("member", self.file.processes, _CHILD) | under("member", self.file.watch, _MEMBER)


def _check(file: SiteFile, sources: Sources, top: Section) -> None:
    prefixes, ports = {file.prefix: "the site"}, dict[int, str]()
    for name in file.watch.keys() & file.processes.keys():
        top.fault("a process has this name", "watch", name)
    heads: dict[str, ServerFile | None] = {"": file}
    heads |= {name: process.head(sources) for name, process in file.processes.items()}
    for index, (name, head) in enumerate(heads.items()):
        if name and not file.processes[name].file.is_file():
            top.fault(f"there is no file {file.processes[name].file}", "processes", name)
        if name and head and prefixes.setdefault(head.prefix, name) != name:
            top.fault(
                f"{prefixes[head.prefix]} has its prefix too, so their housekeeping PVs would clash", "processes", name
            )
        for _, port in file.slot(index, head.ports if head else Ports()):
            if ports.setdefault(port, name) != name:
                top.fault(f"{ports[port] or 'the site'} has its port {port} too", "processes", name)
