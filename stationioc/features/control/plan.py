"""The records of sequences, machines and interlocks; what their steps name; and their faults."""

from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

from stationioc.dbfiles.values import constant
from stationioc.errors import Refused, unknown
from stationioc.expression import compile_expression
from stationioc.features.control.model import INPUTS, ControlKeys, InterlockKeys, MachineKeys, SequenceKeys, StepKeys
from stationioc.features.control.routines import Condition, Routine, RoutineKeys, Step
from stationioc.layout.definitions import button, record, text
from stationioc.layout.draft import Draft
from stationioc.layout.files import Level
from stationioc.layout.inputs import find_record
from stationioc.layout.part import Part
from stationioc.layout.plan import Plan
from stationioc.layout.record import Record, Reference
from stationioc.layout.record_types import Numeric
from stationioc.layout.values import PvValue, to_number
from stationioc.times import format_duration
from stationioc.yamlfile.model import M
from stationioc.yamlfile.section import Section

K = TypeVar("K", bound=RoutineKeys)

OUTCOMES = ("Idle", "Running", "Done", "Failed", "Aborted")

_PROGRESS = {"step": text("The step that is running", 256, val=""), "error": text("Why it last stopped short", val="")}
_ABORT = {"abort": button("Put 1 to stop it where it is")}


class ControlPart(Part[ControlKeys]):
    keys = ((Level, ControlKeys),)
    entries = (SequenceKeys, MachineKeys, InterlockKeys)

    def read(self, draft: Draft) -> None:
        self.commands: dict[str, Routine] = {}  # sequences and transitions, by the PV that starts them
        self.interlocks: list[Routine[InterlockKeys]] = []
        planner = _Planner(draft, self)
        for path, section in draft.levels.items():
            planner.add(path, section)
        draft.later.append(planner.resolve)

    def references(self, plan: Plan) -> Iterator[Reference]:
        for name, routine in (*self.commands.items(), *((f"{each.owner}tripped", each) for each in self.interlocks)):
            for condition in filter(None, (routine.condition, *(step.condition for step in routine.steps))):
                yield from (Reference(name, "watches", pv) for _, pv in condition.inputs)
            yield from (Reference(name, "sets", pv) for pv in sorted(routine.targets))


class _Planner:
    def __init__(self, draft: Draft, part: ControlPart) -> None:
        self._part = part
        self._draft = draft
        self._plan = draft.plan
        self._written: dict[Routine, tuple[str, Section]] = {}  # with the prefix that its names are sought under first

    def add(self, path: str, section: Section) -> None:
        beside = self._plan.file.prefix + path

        def valid(kind: str, model: type[M]) -> Iterator[tuple[str, M, str, Section]]:
            for name, child in section.child(kind).children():
                if keys := child.validate(model):
                    yield f"{beside}{name}:", keys, beside, child
                else:
                    self._plan.faulty.add(f"{beside}{name}:start")

        for sequence in valid("sequences", SequenceKeys):
            self._add_sequence(*sequence)
        for machine in valid("machines", MachineKeys):
            self._add_machine(*machine)
        for interlock in valid("interlocks", InterlockKeys):
            self._add_interlock(*interlock)

    def _routine(self, owner: str, name: str, keys: K, beside: str, section: Section) -> Routine[K]:
        routine = Routine(owner, name.removeprefix(self._plan.file.prefix).removesuffix(":"), keys)
        self._written[routine] = beside, section
        return routine

    def _add_sequence(self, owner: str, keys: SequenceKeys, beside: str, section: Section) -> None:
        state = record("mbbi", keys.description, states=OUTCOMES, thsv="MAJOR", frsv="MINOR", val=0)
        start = button(keys.description or "Put 1 to run it")
        self._draft.derive(owner, {"start": start, "state": state, **_ABORT, **_PROGRESS}, section)
        self._part.commands[f"{owner}start"] = self._routine(owner, owner, keys, beside, section)

    def _add_machine(self, owner: str, keys: MachineKeys, beside: str, section: Section) -> None:
        state = record("mbbi", keys.description, states=keys.states, val=0, autosave=keys.autosave)
        self._draft.derive(owner, {"state": state, **_ABORT, **_PROGRESS}, section)
        for name, transition in keys.transitions.items():
            place = section.child("transitions").child(name)
            for key, states in (("from", transition.origins), ("to", [transition.to])):
                for missing in set(states) - set(keys.states):
                    place.fault(unknown("state", missing, keys.states), key)
            command = button(transition.description or f"Put 1 to go to {transition.to}")
            self._draft.derive(owner, {name: command}, place)
            self._part.commands[owner + name] = self._routine(owner, owner + name, transition, beside, place)
        reached = {keys.states[0]}
        for _ in keys.states:
            reached |= {
                each.to for each in keys.transitions.values() if not each.origins or reached & set(each.origins)
            }
        if unreached := [name for name in keys.states if name not in reached]:
            section.fault(f"no transitions lead from {keys.states[0]} to {', '.join(unreached)}", "states")

    def _add_interlock(self, owner: str, keys: InterlockKeys, beside: str, section: Section) -> None:
        tripped = record("bi", keys.description, states=["OK", "Tripped"], osv="MAJOR", val=0, autosave=True)
        records = {"tripped": tripped, "cause": text("What tripped it", val=""), **_PROGRESS}
        self._draft.derive(owner, records | {"reset": button("Put 1 to release it")}, section)
        self._part.interlocks.append(self._routine(owner, owner, keys, beside, section))

    def resolve(self) -> None:
        commands = self._part.commands
        for routine, (beside, section) in self._written.items():
            steps = [(keys, section.child("steps").child(n)) for n, keys in enumerate(routine.keys.steps)]
            routine.steps = [step for keys, place in steps if (step := self._step(keys, beside, place))]
            if isinstance(routine.keys, InterlockKeys):
                routine.condition = self._condition(routine.keys, "when", beside, section)
        calls = {
            routine: [commands[s.target] for s in routine.steps if s.target in commands] for routine in self._written
        }
        try:
            order = list(TopologicalSorter(calls).static_order())
        except CycleError as error:
            loop = error.args[1][::-1]
            self._written[loop[0]][1].fault(
                f"these call each other in a loop: {' > '.join(r.name for r in loop)}", "steps"
            )
            return
        for routine in order:
            own = {step.target for step in routine.steps if step.target and step.keys.kind != "send"}
            routine.targets = frozenset(own.union(*(called.targets for called in calls[routine])))
            if any(commands[pv].owner == routine.owner for pv in routine.targets & commands.keys()):
                self._written[routine][1].fault("a transition cannot start another of its own machine", "steps")

    def _step(self, keys: StepKeys, beside: str, section: Section) -> Step | None:
        plan, kind = self._plan, keys.kind
        if kind == "wait":
            return Step(keys, f"wait {format_duration(keys.wait or 0)}")
        if kind == "until":
            return Step(keys, f"wait until {keys.until}", condition=self._condition(keys, "until", beside, section))
        if kind == "send":
            if keys.device not in getattr(plan.file, "devices", ()):
                section.fault(unknown("device", keys.device, plan.devices), "device")
            elif keys.device in plan.soft_devices or (
                keys.device in plan.devices and not plan.devices[keys.device].driver._defines("send")
            ):
                section.fault(f"the driver of {keys.device} takes no strings", "device")
            return Step(keys, f"send {keys.send!r} to {keys.device}", keys.device or "")
        if kind == "call":
            record = plan.find(f"{keys.call}:start", beside)
            if record and isinstance(getattr(self._part.commands.get(record.name), "keys", None), SequenceKeys):
                return Step(keys, f"call {keys.call}", record.name, 1)
            if plan.faulty.isdisjoint(f"{prefix}{keys.call}:start" for prefix in (beside, plan.file.prefix)):
                valid = (routine.name for routine in self._written if isinstance(routine.keys, SequenceKeys))
                section.fault(unknown("sequence", keys.call, valid), "call")
            return None
        key, name = "value" if kind == "put" else "to", getattr(keys, kind)
        like = "stringout" if constant(str(getattr(keys, key))) is None else "ao"
        if not (record := self._find(name, like, section.child(kind), beside)):
            return None
        start = self._find(name, "ai", section, beside) if kind == "ramp" else None
        try:
            value = _settable(record, getattr(keys, key), ramped=kind == "ramp")
        except Refused as error:
            section.fault(f"{record.name}: {error}", key)
            return None
        shown = f"put {keys.put} {keys.value}" if kind == "put" else f"ramp {keys.ramp} to {value:g}"
        return Step(keys, shown, record.name, value, start=(start or record).name)

    def _find(self, name: str, like: str, section: Section, beside: str) -> Record | None:
        """For a PV of another IOC, a record of the type `like` that stands for it."""
        stand_ins = (part.stand_in(self._draft, name, like, section) for part in self._plan.every(Part))
        return next(filter(None, stand_ins), None) or find_record(self._plan, name, section, beside)

    def _condition(self, keys: StepKeys | InterlockKeys, key: str, beside: str, section: Section) -> Condition:
        inputs, expression = [], compile_expression(getattr(keys, key))
        for name, letter in INPUTS.items():
            if getattr(keys, name) is None:
                if letter in expression.letters:
                    section.fault(f"{letter} has no value; give {name}", key)
            elif record := self._find(getattr(keys, name), "ai", section.child(name), beside):
                if not record.fields.value_type.is_number:
                    section.fault(
                        f"{record.name} is a {record.fields.type} record, and a condition needs a number", name
                    )
                inputs.append((letter, record.name))
        return Condition(getattr(keys, key), tuple(inputs))


def _settable(record: Record, value: object, ramped: bool) -> PvValue:
    """Raises `Refused`. A value that would be clamped is a mistake in the file."""
    fields = record.fields
    if not fields.output and (record.device is not None or record.derived or record.housekeeping):
        raise Refused("it is read-only")
    if ramped and not isinstance(fields, Numeric):
        raise Refused("only a number can be ramped")
    converted, (low, high) = fields.value_type.convert(value), fields.drive_limits
    if low < high and not low <= to_number(converted) <= high:
        raise Refused(f"{converted:g} is outside its drive limits, {low:g} to {high:g}")
    return converted
