"""An IOC's named groups of records."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import translate

from stationioc.layout.draft import Draft
from stationioc.layout.inputs import find_record
from stationioc.layout.plan import Plan
from stationioc.layout.record import Record
from stationioc.yamlfile.macros import expand_range
from stationioc.yamlfile.section import Section

MAX_RECORDS = 100_000


def add_groups(draft: Draft, groups: Mapping[str, Sequence[str]], section: Section) -> dict[str, list[str]]:
    """Returns the records of each."""
    plan, members = draft.plan, {}
    for name, entries in groups.items():
        names: list[str] = []
        for index, entry in enumerate(entries):
            place = section.child(name).child(index)
            try:
                names += [record.name for each, _ in expand_range(entry) for record in _matching(plan, each, place)]
            except ValueError as error:
                place.fault(str(error))
        members[name] = list(dict.fromkeys(names))
        if (size := len(members[name])) > MAX_RECORDS:
            section.fault(f"a group has at most {MAX_RECORDS:,} records", name)
        array: dict[str, object] = {"type": "waveform", "nelm": max(size, 1), "archive": False}
        records = {
            "values": array | {"desc": "Its records' values, in order"},
            "normalised": array | {"desc": "The same, from 0 to 255", "ftvl": "SHORT", "hopr": 255},
        }
        draft.derive(f"{plan.file.prefix}group:{name}:", records, section.child(name))
    return members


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
