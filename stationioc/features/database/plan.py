"""Which records are linked, and where their links lead."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from zlib import crc32

from stationioc.epics import MAX_NAME
from stationioc.features.database.files import DatabaseFile
from stationioc.features.database.links import RecordLink
from stationioc.features.database.model import ASYNC
from stationioc.features.database.resolver import Resolver
from stationioc.features.database.translation import translate
from stationioc.features.database.types import NAMES, support_of
from stationioc.layout.definitions import Definitions, record
from stationioc.layout.draft import NOT_IN_NAMES, Draft
from stationioc.layout.files import IocFile
from stationioc.layout.part import Part
from stationioc.layout.plan import Plan, Sources
from stationioc.layout.record import Record, Reference
from stationioc.layout.record_types import RECORD_TYPES, Fields
from stationioc.yamlfile.section import Section

# What the input of a plain calc cannot say: a field, JSON, a protocol, or how to process.
_BEYOND_PLAIN = re.compile(r"^\S*[^\s0-9+-]\S*\.(?!VAL\b)[A-Z]|://|^\{|\s(PP|CPP|CA|PVA)\b")
_REMOTE = re.compile(r"(ca|pva)://\S+|\S+ +(CA|PVA)")


def _model(kind: str) -> type[Fields]:
    return support_of(kind).model


_TYPES = {kind: partial(_model, kind) for kind in NAMES}


class DatabasePart(Part[DatabaseFile]):
    keys = ((IocFile, DatabaseFile),)

    @classmethod
    def translate(cls, top: Section, sources: Sources, given: dict[str, str]) -> Section:
        return translate(top, sources, given) if top.child("databases").data else top

    @classmethod
    def record_types(cls) -> Mapping[str, Callable[[], type[Fields]]]:
        return _TYPES

    def prepare(self, draft: Draft) -> None:
        self.links: dict[str, dict[str, RecordLink]] = {}  # by record, and by key
        self._model = draft.model

    def wants(self, record: Section) -> bool:
        kind = record.child("type").data.lower()
        plain = self._model(RECORD_TYPES[kind]).model_fields
        return any(
            _is_beyond_plain(key.lower(), value) if key.lower() in plain else key.lower() in _model(kind).model_fields
            for key, value in record.data.items()
        )

    def read(self, draft: Draft) -> None:
        # After the other features, whose steps and conditions may need a stand-in.
        draft.later.append(lambda: draft.later.append(partial(self._resolve, draft)))

    def _resolve(self, draft: Draft) -> None:
        resolver = Resolver(draft)
        self.links = resolver.resolve()
        resolver.check_puts(self.file.dbpf)
        del self._model  # which is the draft's

    def stand_in(self, draft: Draft, pv: str, kind: str, section: Section) -> Record | None:
        if not _REMOTE.fullmatch(pv):
            return None
        is_input, start = kind == "ai", f"{draft.plan.file.prefix}{'from' if kind == 'ai' else 'to'}:"
        name = start + NOT_IN_NAMES.sub("_", pv.split()[0].rpartition("://")[2]) + ":text" * (kind == "stringout")
        name = name if len(name) <= MAX_NAME else f"{start}{crc32(name.encode()):08x}"
        if name not in draft.linked and draft.claim(name, section):
            link = {"inp": f"{pv} CP MSS"} if is_input else {"out": pv, "dtyp": ASYNC}
            fields = _model(kind).model_validate(
                record(kind, "Stands for another IOC's PV", archive=False, autosave=False, **link)
            )
            draft.plan.records[name], draft.linked[name] = Record(name, name, fields, derived=True), section
        return draft.plan.records.get(name)

    def references(self, plan: Plan) -> Iterator[Reference]:
        for name, links in self.links.items():
            for key, link in links.items():
                pv = link.record if link.field == "VAL" else f"{link.record}.{link.field}"
                yield Reference(name, key.upper(), pv)

    def housekeeping(self, plan: Plan) -> Definitions:
        waiting = record("longin", "Linked PVs that are not connected", high=1, hsv="MAJOR", val=0)
        return {"unconnected": waiting} if any(each.fields.linked for each in plan.records.values()) else {}


def _is_beyond_plain(key: str, value: object) -> bool:
    if key == "pini":
        return str(value).upper().startswith(("RUN", "PAUSE"))
    return key.startswith("inp") and (isinstance(value, dict) or bool(_BEYOND_PLAIN.search(str(value))))
