"""The inputs of calc records, and which of them set a calc off.

Base pushes processing along forward links and pulls it through PP links. Here only a calc's own inputs trigger it.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

from stationioc.dbfiles.database import DbRecord
from stationioc.dbfiles.values import Link, constant, link, number
from stationioc.epics import PASSIVE
from stationioc.expression import LETTERS, compile_expression

from .fields import is_soft, scan_of, starts_processed
from .translation import Translation

MAX_CHAIN = 100

_NOT_NUMBERS = ("stringin", "stringout", "lsi", "lso", "waveform")


@dataclass
class _Input:
    letter: str
    source: Translation
    link: Link
    triggers: bool = False


def link_calcs(names: Mapping[str, Translation], prefix: str) -> None:
    """`names` has every record of the database, dropped or not, by its name and aliases."""
    _Calcs(names).link(prefix)


def _passive(record: DbRecord) -> bool:
    return scan_of(record) == PASSIVE


def _letters(calc: Translation) -> frozenset[str]:
    return compile_expression(calc.keys["calc"]).letters & set(LETTERS)


class _Calcs:
    def __init__(self, names: Mapping[str, Translation]) -> None:
        self._names = names
        self._drafts = list(dict.fromkeys(names.values()))
        self._inputs: dict[Translation, list[_Input]] = {draft: [] for draft in self._drafts if draft.is_calc}

    def link(self, prefix: str) -> None:
        self._drop_unfed()
        for calc in self._inputs:
            self._read_inputs(calc)
        for draft in self._drafts:
            self._take_output(draft)
        self._follow_processing()
        self._break_loops()
        for calc, inputs in self._inputs.items():
            self._write(calc, inputs, prefix)

    def _links(self, calc: Translation) -> Iterator[tuple[str, Link]]:
        for letter in LETTERS:
            if (text := calc.source.text(f"INP{letter}")) and constant(text) is None:
                yield letter, link(text)

    def _unreadable(self, target: Link) -> str | None:
        source = self._names.get(target.record)
        if not source:
            return "is no record of this database"
        if not source.keys:
            return "is left out"
        if source.keys["type"] in _NOT_NUMBERS or target.field != "VAL":
            return "is not the VAL of a numeric record"
        return None

    def _drop_unfed(self) -> None:
        """Drop each calc that needs an input which it cannot have, and then those that needed it."""
        readers = defaultdict(list)
        for calc in self._inputs:
            for _, target in self._links(calc):
                readers[self._names.get(target.record)].append(calc)
        waiting = list(self._inputs)
        for calc in waiting:
            for letter, target in self._links(calc):
                if calc.keys and letter in _letters(calc) and (why := self._unreadable(target)):
                    calc.drop(f"its input {letter} {why}")
                    del self._inputs[calc]
                    waiting += readers[calc]

    def _read_inputs(self, calc: Translation) -> None:
        for letter in LETTERS:
            value = constant(calc.source.text(f"INP{letter}"))
            if value := value[0] if isinstance(value, list) and value else value:
                if constant(value := number(str(value), whole=False)) == value:
                    calc.keys[letter.lower()] = value
                else:
                    calc.note(f"INP{letter}", "left out; it is not a number")
        for letter, target in self._links(calc):
            if why := self._unreadable(target):
                calc.note(f"INP{letter}", f"left out; it {why}")
            else:
                triggers = target.process == "CP" or (target.process == "CPP" and _passive(calc.source))
                self._inputs[calc].append(_Input(letter, self._names[target.record], target, triggers))

    def _take_output(self, draft: Translation) -> None:
        """An output that writes a letter of a calc becomes that input of it."""
        target = link(draft.source.text("OUT"))
        calc = self._names.get(target.record)
        if calc not in self._inputs or draft.source.type not in ("ao", "bo", "mbbo", "longout", "int64out"):
            return
        free = _letters(calc) - {each.letter for each in self._inputs[calc]}
        if draft.keys and is_soft(draft.source) and target.field in free:
            triggers = target.process in ("PP", "CA") and _passive(calc.source)
            self._inputs[calc].append(_Input(target.field, draft, target._replace(process="NPP"), triggers))
            draft.note("OUT", f"carried as {'a triggering' if triggers else 'an'} input of {calc.source.name}")

    def _forward(self, record: DbRecord) -> Iterator[tuple[str, Translation]]:
        """The records that this one processes, each with the field that says so."""
        fans = record.type == "fanout" and record.text("SELM") in ("", "0", "All")
        for name in record.fields:
            if name in ("FLNK", "OUT") or (fans and name.startswith("LNK")):
                target = link(record.text(name))
                other = self._names.get(target.record)
                if other and (target.field == "PROC" if name == "OUT" else _passive(other.source)):
                    yield name, other

    def _reached(self, start: Translation) -> list[Translation]:
        found = [start]
        for draft in found:
            if len(found) < MAX_CHAIN:
                found += [other for _, other in self._forward(draft.source) if other not in found]
        return found

    def _follow_processing(self) -> None:
        for draft in self._drafts:
            for name, first in self._forward(draft.source):
                reached = [other for other in self._reached(first) if other is not draft]
                fed = [(calc, each) for calc in reached for each in self._inputs.get(calc, ()) if each.source is draft]
                for _, each in fed:
                    each.triggers = True
                if fed:
                    calcs = ", ".join(dict.fromkeys(calc.source.name for calc, _ in fed))
                    draft.note(name, f"carried only as a triggering input of {calcs}")
        for calc, inputs in self._inputs.items():
            for each in inputs:
                if each.link.process != "PP" or not _passive(each.source.source) or each.source is calc:
                    continue
                calc.note(f"INP{each.letter}", "PP left out; the input is read, and not processed first")
                for pulled in self._inputs.get(each.source, ()):
                    pulled.triggers = pulled.triggers or pulled.source is not each.source
                    calc.note(f"INP{each.letter}", f"PP carried as triggering inputs of {each.source.source.name}")

    def _break_loops(self) -> None:
        graph = {calc: [each.source for each in inputs if each.triggers] for calc, inputs in self._inputs.items()}
        while True:
            try:
                return TopologicalSorter(graph).prepare()
            except CycleError as error:
                source, calc = error.args[1][-2:]
            graph[calc] = [other for other in graph[calc] if other is not source]
            for each in self._inputs[calc]:
                if each.source is source:
                    each.triggers = False
                    calc.note(f"INP{each.letter}", "only read; as a trigger it would close a loop of calcs")

    def _write(self, calc: Translation, inputs: list[_Input], prefix: str) -> None:
        keys = calc.keys
        for each in sorted(inputs, key=lambda each: each.letter):
            words = [each.source.source.name.removeprefix(prefix), *([] if each.triggers else ["NPP"])]
            words += [] if each.link.severity == "MSI" else [each.link.severity]
            keys[f"inp{each.letter.lower()}"] = " ".join(words)
        for letter in sorted(_letters(calc) - {each.letter for each in inputs}):
            keys.setdefault(letter.lower(), "0")
        # In base a CP link processes the record as it connects.
        if not starts_processed(calc.source) and not any(each.link.process in ("CP", "CPP") for each in inputs):
            keys["pini"] = "false"
        elif "val" in keys:
            keys["pini"] = "false"
            calc.note("VAL", "the calc starts at this value, and is not evaluated at start")
