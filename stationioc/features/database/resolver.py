"""Finding what the links of records name."""

from collections import deque
from collections.abc import Iterator, Sequence

from stationioc.dbfiles.values import constant
from stationioc.expression import compile_expression
from stationioc.features.database.dbf import Mark
from stationioc.features.database.links import EACH, RecordLink, parse_link
from stationioc.features.database.model import SOFT
from stationioc.features.database.types import support_of
from stationioc.layout.draft import Draft
from stationioc.layout.inputs import find_record
from stationioc.layout.record import Record
from stationioc.records.fields import plain_field
from stationioc.yamlfile.section import Section

# Base has these, and we do not serve them.
UNSERVED = {"BUSY", "CLCV", "HASH", "INIT", "LBRK", "OCLV", "OFF", "OLDSIMM", "OMOD", "ORBV", "OUSE", "OUTV", "RBV"}
UNSERVED |= {
    "SDEF",
    "SSCN",
    "UTAG",
    *(name for letter in "ABCDEFGHIJKLMNOPQRSTU" for name in (f"L{letter}", f"IN{letter}V")),
}


class Resolver:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._plan = draft.plan
        self._waiting = deque(draft.linked.items())

    def resolve(self) -> dict[str, dict[str, RecordLink]]:
        links = {}
        while self._waiting:
            name, section = self._waiting.popleft()
            links[name] = dict(self._links(self._plan.records[name], section))
        return links

    def _links(self, record: Record, section: Section) -> Iterator[tuple[str, RecordLink]]:
        fields = record.fields
        for key, direction in support_of(fields.type).directions.items():
            place = section.child(key) if getattr(fields, key) else None
            try:
                link = place and parse_link(getattr(fields, key), fields.as_base)
            except ValueError as error:
                section.fault(str(error), key)
                continue
            if (
                link
                and place
                and (link := self._found(record, _as_meant(record, key, direction, link), direction, place))
            ):
                yield key, link
        if not fields.as_base:
            self._check(record, section)

    def _found(self, record: Record, link: RecordLink, direction: Mark, section: Section) -> RecordLink | None:
        plan, as_base = self._plan, record.fields.as_base
        if as_base or record.derived:
            target = plan.records.get(plan.aliases.get(link.record, link.record))
        else:
            target = plan.find(link.record, record.beside)
        if not target and not (as_base or link.protocol):
            if ":" in link.record and not any(
                name.startswith(plan.file.prefix + link.record.partition(":")[0]) for name in plan.records
            ):
                section.fault(f"this IOC has no record {link.record}; for another's PV, add CA or PVA")
            else:
                find_record(plan, link.record, section, record.beside)
            return None
        if not target:
            return link
        field = link.field.removesuffix("$")
        if served := plan.records.get(f"{target.name}.{field}"):  # by a driver, as a record of its own
            target, link, field = served, link._replace(field=link.field.replace(field, "VAL")), "VAL"
        if direction is Mark.OUT or not _has_field(target, field):
            self._promote(target)
        if not _has_field(target, field):
            message = f"{target.name} has no field {field}"
            if not as_base or (field in UNSERVED and not plan.sources.flags.soft):
                section.fault(message + " here" * as_base)
                return None
            section.warn(f"{message}, so the link never connects")
            return link
        if (
            direction is Mark.OUT
            and target.device
            and field == "VAL"
            and not (as_base or link.process or link.protocol)
        ):
            section.warn(f"with no PP, the value is not sent to the device of {target.name}; say PP or NPP")
        return link._replace(record=target.name, is_local=True)

    def _promote(self, record: Record) -> None:
        """Only a linked record can take a value without being processed, and has all of base's fields."""
        old = record.fields
        if old.linked or record.derived or record.housekeeping or (record.device and record.io is None):
            return
        given = {key: value for key, value in old if value is not None and key != "pini"}
        given["pini"] = "YES" if old.pini and "pini" in old.model_fields_set else "NO"
        given["base"] = False
        model = self._draft.model(support_of(old.type).model)
        record.fields, record.inputs = model.model_construct(set(old.model_fields_set), **given), ()
        place = Section(None, self._draft.places[record.name], ("records", record.key), self._draft.top.faults)
        self._waiting.append((record.name, place))

    def _check(self, record: Record, section: Section) -> None:
        """Slips that base lets pass."""
        fields = record.fields
        for key in ("inp", "out"):
            if record.device is not None and fields.__dict__.get(key):
                section.fault(f"a record has a driver's io or {key}, and not both", key)
        if (
            fields.__dict__.get("dol")
            and "omsl" not in fields.model_fields_set
            and constant(fields.__dict__["dol"]) is None
        ):
            section.child("dol").warn("it is read only with omsl: closed_loop")
        if record.device is not None and fields.__dict__.get("dtyp", SOFT) != SOFT:
            section.fault("a record has a driver's io or dtyp, and not both", "dtyp")
        if fields.type == "calc":
            expression = compile_expression(fields.expression)
            for letter in sorted(expression.letters - expression.assigned):
                if fields.model_fields_set.isdisjoint((key := letter.lower(), f"inp{key}")):
                    section.fault(f"{letter} has no value; give inp{key}, or a constant as {key}", "calc")

    def check_puts(self, puts: Sequence[tuple[str, str]]) -> None:
        for index, (pv, _) in enumerate(puts):
            name, _, field = pv.partition(".")
            section = self._draft.top.child("dbpf").child(index)
            if not (record := self._plan.find(name)):
                section.warn(f"there is no record {name}")
            elif not _has_field(record, field.removesuffix("$") or "VAL"):
                section.fault(f"{record.name} has no field {field}")


def _has_field(record: Record, name: str) -> bool:
    support = support_of(record.fields.type) if record.fields.linked else None
    own = support and (support.has_any_field or name in support.abouts)
    return bool(own or name in ("VAL", "SCAN") or plain_field(type(record.fields), name))


def _as_meant(record: Record, key: str, direction: Mark, link: RecordLink) -> RecordLink:
    """Without the words that mean nothing here, and with those that our calcs imply."""
    if direction is Mark.FORWARD:
        return link._replace(process="", severity="")
    if direction is Mark.OUT and link.process in ("CP", "CPP"):
        return link._replace(process="")
    if key == "tsel" and link.field == "TIME":
        return link._replace(field="VAL")
    if record.derived and link.process == "CP":
        return link._replace(process=EACH)
    if record.fields.type == "calc" and key.startswith("inp") and not record.fields.as_base:
        return link._replace(
            process=EACH if link.process in ("", "CP") else link.process, severity=link.severity or "MSI"
        )
    return link
