"""An IOC's named groups of records."""

import re
from fnmatch import translate

from stationioc.layout.claims import Claims
from stationioc.layout.files import IocFile
from stationioc.layout.inputs import find_record
from stationioc.layout.macros import expand_range
from stationioc.layout.plan import Plan, Record
from stationioc.layout.section import Section

MAX_RECORDS = 100_000


def add_groups(claims: Claims, file: IocFile, section: Section) -> None:
    """After every record that a group can hold."""
    plan = claims.plan
    for name, entries in file.groups.items():
        names: list[str] = []
        for index, entry in enumerate(entries):
            place = section.child(name).child(index)
            try:
                names += [record.name for each, _ in expand_range(entry) for record in _matching(plan, each, place)]
            except ValueError as error:
                place.fault(str(error))
        plan.tables[name] = list(dict.fromkeys(names))
        if (size := len(plan.tables[name])) > MAX_RECORDS:
            section.fault(f"a group has at most {MAX_RECORDS:,} records", name)
        array = {"type": "waveform", "nelm": max(size, 1), "archive": False}
        records = {
            "values": array | {"desc": "Its records' values, in order"},
            "normalised": array | {"desc": "The same, from 0 to 255", "ftvl": "SHORT", "hopr": 255},
        }
        claims.derive(f"{file.prefix}group:{name}:", records, section.child(name))


def _matching(plan: Plan, entry: str, place: Section) -> list[Record]:
    if not re.search(r"[*?]", entry):
        record = find_record(plan, entry, place)
        if record and not record.fields.value_type.is_number:
            place.fault(f"{record.name} is a {record.fields.type} record, and a group holds numbers")
        return [record] if record else []
    matches = re.compile(translate(plan.file.prefix + entry)).match
    found = [r for r in plan.records.values() if matches(r.name) and r.fields.value_type.is_number and not r.derived]
    if not found:
        place.fault(f"{entry!r} matches no record that is a number")
    return found
