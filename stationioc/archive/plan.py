"""The checks of an archiver's file, and its housekeeping records."""

from contextlib import suppress
from urllib.parse import quote

from stationioc.archive.model import GROUP_STATES, ArchiverFile, followed_twice
from stationioc.archive.urls import StoreUrl
from stationioc.layout.configs import secrets_of
from stationioc.layout.definitions import Definitions, counter, record, seconds, text, under, vital
from stationioc.layout.draft import Draft
from stationioc.layout.files import ServerFile
from stationioc.layout.housekeeping import PROCESS
from stationioc.layout.names import plain_name, split_protocol
from stationioc.layout.part import Part
from stationioc.layout.plan import Plan
from stationioc.yamlfile.faults import FaultyFile, Place
from stationioc.yamlfile.macros import expand_range, range_length
from stationioc.yamlfile.nodes import MAX_RECORDS
from stationioc.yamlfile.section import Section

_ARCHIVER = {
    "pvs": record("longin", "PVs to archive"),
    "connected": record("longin", "PVs connected and subscribed"),
    "disconnected": record("longin", "PVs not connected", high=1),
    "missing": text("Names of PVs not connected", 4096),
    "received": counter("Samples received"),
    "stored": counter("Samples safely on disk"),
    "flagged": counter("Samples with a doubtful time"),
    "behind": counter("Samples taken while it was behind"),
    "pending": record("longin", "Samples waiting to be written"),
    "lag": seconds("Age of the newest batch stored", 1),
    "backlog": seconds("Age of the oldest batch lacking", 0),
    "spooled": counter("Bytes waiting in the spool"),
    "groups": text("The names of the groups", 32767),
    "change": record("lso", "Put JSON to change groups and PVs", sizv=32767),
    "flush": seconds("Time the last write took"),
    "writable": vital("The store takes writes"),
}
_GROUP = {
    "state": record("mbbi", "Whether it is being archived", states=GROUP_STATES),
    **{key: (PROCESS | _ARCHIVER)[key] for key in "pvs connected disconnected received dropped lag backlog".split()},
    "lost": counter("Stretches that a journal has lost"),
    "refused": counter("Malformed batches"),
    "settings": text("Its settings, as JSON", 8192),
    "errors": text("Its error log, newest first", 8192),
}


class ArchiverPart(Part[ArchiverFile]):
    keys = ((ServerFile, ArchiverFile),)
    needs_restart = ("store", "http", "spool")

    def __init__(self, file: ArchiverFile) -> None:
        super().__init__(file)
        self.groups = list(file.groups)  # a running archiver adds to them

    def read(self, draft: Draft) -> None:
        file, top = self.file, draft.top
        draft.plan.secrets += secrets_of(file.manage).values()
        if isinstance(url := getattr(file, "store", None), StoreUrl):  # a faulty one is left out
            draft.plan.secrets += filter(None, [url.password, quote(url.password, safe="")])
            if file.cold:
                top.fault("a cold folder is for a folder store; ClickHouse has its own storage policies", "cold")
        _check_groups(top.child("groups"))
        if error := followed_twice(file.groups):
            top.fault(error, "groups")
        for name, group in file.groups.items():
            if group.online is not None and top.child("cold").data is None:
                top.fault("the file names no `cold` folder to move data to", "groups", name, "online")

    def housekeeping(self, plan: Plan) -> Definitions:
        return _ARCHIVER | under("group", self.groups, _GROUP)


def _check_length(groups: Section) -> None:
    total = 0
    for _, group in groups.children():
        for entry in pvs if isinstance(pvs := group.child("pvs").data, list) else [pvs]:
            with suppress(ValueError):
                total += range_length(str(entry)) or 1
        if total > MAX_RECORDS:
            raise FaultyFile(f"{group.place.file}:{group.place.line}: more than {MAX_RECORDS:,} PVs")


def _check_groups(groups: Section) -> None:
    seen: dict[str, Place] = {}
    _check_length(groups)
    for _, group in groups.children():
        pvs = group.child("pvs")
        entries = [pvs.child(index) for index in range(len(pvs.data))] if isinstance(pvs.data, list) else [pvs]
        for entry in entries:
            try:
                names = expand_range(split_protocol(entry.data)[1]) if isinstance(entry.data, str) else []
            except ValueError:
                continue  # the model has reported it
            for name, _ in names:
                if name in seen:
                    entry.fault(f"{name} is already archived, on line {seen[name].line}")
                    break
                if (other := plain_name(name) if name.endswith(".VAL") else f"{name}.VAL") in seen:
                    entry.warn(f"{other}, on line {seen[other].line}, is the same PV; it is archived once, as here")
                seen[name] = entry.place
