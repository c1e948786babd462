"""The links of calc records: what they name, and the order that they impose."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from stationioc.errors import unknown
from stationioc.expression import LETTERS, compile_expression
from stationioc.layout.plan import Plan
from stationioc.layout.record import Input, Record
from stationioc.yamlfile.section import Section

_SEVERITY_WORDS = ("NMS", "MS", "MSI", "MSS")
_WORDS = (*_SEVERITY_WORDS, "CP", "NPP")


def find_record(plan: Plan, name: str, section: Section, beside: str = "") -> Record | None:
    """With none, the fault is noted, unless the record has one of its own."""
    if record := plan.find(name, beside):
        return record
    prefixes = (beside or plan.file.prefix, plan.file.prefix, "")
    if plan.faulty.isdisjoint(prefix + name.removesuffix(".VAL") for prefix in prefixes):
        valid = (other.removeprefix(prefixes[0]) for other in plan.records if other.startswith(prefixes[0]))
        section.fault(unknown("record", name, (other for other in valid if not other.startswith("ioc:"))))
    return None


def resolve_inputs(plan: Plan, record: Record, section: Section) -> None:
    beside = record.beside
    inputs = []
    for letter in LETTERS:
        key = f"inp{letter.lower()}"
        name, *words = (getattr(record.fields, key) or "").split() or [""]
        if not name:
            given = section.child(key).data is not None or letter.lower() in record.fields.model_fields_set
            expression = compile_expression(record.fields.expression)
            if letter in expression.letters - expression.assigned and not given:
                section.fault(f"{letter} has no value; give {key}, or a constant as {letter.lower()}", "calc")
            continue
        for word in set(words) - set(_WORDS):
            section.fault(unknown("link option", word, _WORDS), key)
        if not plan.find(name, beside) and _take_constant(record, letter, name):
            continue
        if not (source := find_record(plan, name, section.child(key), beside)):
            continue
        if not source.fields.value_type.is_number:
            section.fault(f"{source.name} is a {source.fields.type} record, and a calc needs a number", key)
        else:
            severity = next((word for word in words if word in _SEVERITY_WORDS), "MSI")
            inputs.append(Input(letter, source.name, severity, triggers="NPP" not in words))
    record.inputs = tuple(inputs)


def _take_constant(record: Record, letter: str, text: str) -> bool:
    try:
        record.fields = record.fields.changed(**{letter.lower(): float(text)})
    except ValueError:
        return False
    return True


def levels(calcs: Iterable[Record]) -> dict[str, int]:
    """For each calc, a level above that of every calc which triggers it. Raises CycleError."""
    graph = {calc.name: [link.source for link in calc.inputs if link.triggers] for calc in calcs}
    found: dict[str, int] = {}
    for name in TopologicalSorter(graph).static_order():
        found[name] = max((found[source] + 1 for source in graph.get(name, ())), default=0)
    return found


def check_loops(calcs: Mapping[Record, Section]) -> None:
    try:
        levels(calcs)
    except CycleError as error:
        loop = error.args[1]
        section = next(section for calc, section in calcs.items() if calc.name == loop[0])
        section.fault(f"calc records trigger each other in a loop: {' > '.join(loop)}; put NPP after one input")
