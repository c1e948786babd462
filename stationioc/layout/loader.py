"""From a file to a plan, or to all of its faults at once."""

import os
import re
from collections import ChainMap
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import translate
from pkgutil import resolve_name

from stationioc.layout.checks import check_prefix
from stationioc.layout.configs import secrets_of
from stationioc.layout.draft import NOT_IN_NAMES, Draft
from stationioc.layout.files import NO_SEARCHES, ServerFile, is_loopback_alias
from stationioc.layout.findings import with_findings
from stationioc.layout.housekeeping import add_housekeeping, own_records, too_long
from stationioc.layout.inputs import find_record
from stationioc.layout.part import Part
from stationioc.layout.plan import Plan, Sources
from stationioc.yamlfile.faults import Faults, FaultyFile, Place
from stationioc.yamlfile.macros import Given
from stationioc.yamlfile.model import Model, extended
from stationioc.yamlfile.nodes import as_tree, read_tree
from stationioc.yamlfile.section import Section


def plan_file(sources: Sources) -> Plan:
    """Raises `StationError` with every fault in the file."""
    texts = sources.texts | ({} if sources.text is None else {sources.path: sources.text})
    sources = replace(sources, texts=texts, modules=dict(sources.modules), defaults=dict(sources.defaults))
    faults = Faults()
    top, kind = read_top(sources, given := Given(sources.macros), faults)
    written = {key for key, _ in top.child("devices").children()}
    top, types = with_findings(top, sources.findings), _types(sources, kind)
    extensions = tuple(extension for each in types for extension in each.keys)
    file = _file(top, extended(ServerFile, extensions))
    plan = Plan(sources, kind, getattr(file, kind, ""), file, parts := [each(file) for each in types])
    draft = Draft(plan, top, ChainMap(given, os.environ), extensions)
    draft.found_devices = {key for key, _ in top.child("devices").children()} - written
    for part in parts:
        part.prepare(draft)
    for part in parts:
        part.read(draft)
    plan.secrets += secrets_of(file).values()
    _add_housekeeping(draft)
    while draft.later:
        draft.later.pop(0)()
    _check_access(plan, top.child("access"))
    faults.raise_any()
    plan.warnings, plan.unused_macros = list(map(str, faults.warnings.values())), given.unused
    return plan


def read_top(sources: Sources, given: dict[str, str], faults: Faults) -> tuple[Section, str]:
    """The file as if all of it were YAML, and its kind. Raises `StationError`."""
    place = Place(path := sources.path, 1)
    if sources.is_epics:
        tree = as_tree({"ioc": None, "databases": [path.name]}, place)
    else:
        tree = read_tree(path, ChainMap(given, os.environ), faults, sources.texts)
    top = Section(tree, place, (), faults)
    if not (kind := next((key for key, _ in top.children() if key in sources.parts), None)):
        faults.raise_any()
        raise FaultyFile(f"{path}:1: the first key must say what this file is: {' or '.join(sources.parts)}")
    for part in _types(sources, kind):
        top = part.translate(top, sources, given)
    return top, kind


def _types(sources: Sources, kind: str) -> list[type[Part[Model]]]:
    return [resolve_name(name) for name in sources.parts[kind]]


def unused_macros(plans: Sequence[Plan]) -> list[str]:
    """A warning for each macro of the command line that none of them uses."""
    names = set.intersection(*(plan.unused_macros for plan in plans))
    return [f"{plans[0].path}: nothing uses the macro {name}" for name in sorted(names)]


def _file(top: Section, model: type[ServerFile]) -> ServerFile:
    file = top.validate(model) or model.model_construct()
    if bad := NOT_IN_NAMES.search(file.prefix):
        top.fault(f"a PV's name cannot hold {bad[0]!r}", "prefix")
        file = file.model_copy(update={"prefix": ""})
    check_prefix(top, file.prefix)
    if all(map(is_loopback_alias, file.listen)):
        top.child("listen").warn(NO_SEARCHES)
    return file


def _add_housekeeping(draft: Draft) -> None:
    if error := too_long(draft.plan):
        draft.top.fault(error, "prefix")
    for name in draft.places.keys() & map(draft.plan.own, own_records(draft.plan)):
        draft.top.faults.add(draft.places[name], (), f"{name} is the name of a housekeeping PV")
    add_housekeeping(draft.plan)


def _check_access(plan: Plan, rules: Section) -> None:
    """A misspelt name in a rule that forbids would leave its record open."""
    prefix = plan.file.prefix
    for index, rule in enumerate(plan.file.access or ()):
        for glob in rule.pvs:
            matches = re.compile(translate(glob.partition(".")[0])).match
            names = (*plan.records, *plan.faulty)
            if not any(matches(name) or matches(name.removeprefix(prefix)) for name in names):
                rules.fault(f"{glob!r} matches no record (an alias does not count)", index, "pvs")
        for letter, name in rule.inputs.items():
            record = find_record(plan, name, place := rules.child(index).child("inputs").child(letter))
            if record and not record.fields.value_type.is_number:
                place.fault(f"{record.name} is a {record.fields.type} record, and a rule needs a number")
