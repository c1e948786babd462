"""The records of sequences, machines and interlocks; what their steps name; and their faults."""

from graphlib import CycleError, TopologicalSorter
from typing import Any

from stationioc.errors import Refused, unknown
from stationioc.layout.claims import Claims, button, text
from stationioc.layout.control import (
    INPUTS,
    Condition,
    InterlockKeys,
    MachineKeys,
    Routine,
    SequenceKeys,
    Step,
    StepKeys,
)
from stationioc.layout.expression import compile_expression
from stationioc.layout.inputs import find_record
from stationioc.layout.plan import Record
from stationioc.layout.section import Section
from stationioc.times import format_duration

OUTCOMES = ("Idle", "Running", "Done", "Failed", "Aborted")

_PROGRESS = {"step": text("The step that is running", 256), "error": text("Why it last stopped short")}
_ABORT = {"abort": button("Put 1 to stop it where it is")}


class ControlPlanner:
    def __init__(self, claims: Claims) -> None:
        self._claims = claims
        self._plan = claims.plan
        self._written: dict[Routine, tuple[str, Section]] = {}  # with the prefix that its names are sought under first

    def add(self, path: str, section: Section) -> None:
        beside = self._plan.file.prefix + path
        for kind, model, add in (
            ("sequences", SequenceKeys, self._add_sequence),
            ("machines", MachineKeys, self._add_machine),
            ("interlocks", InterlockKeys, self._add_interlock),
        ):
            for name, child in section.child(kind).children():
                if keys := child.validate(model):
                    add(f"{beside}{name}:", keys, beside, child)
                else:
                    self._plan.faulty.add(f"{beside}{name}:start")

    def _routine(self, owner: str, name: str, keys: Any, beside: str, section: Section) -> Routine:
        routine = Routine(owner, name.removeprefix(self._plan.file.prefix).removesuffix(":"), keys)
        self._written[routine] = beside, section
        return routine

    def _add_sequence(self, owner: str, keys: Any, beside: str, section: Section) -> None:
        state = {
            "type": "mbbi",
            "desc": keys.description,
            "states": OUTCOMES,
            "thsv": "MAJOR",
            "frsv": "MINOR",
            "val": 0,
        }
        start = button(keys.description or "Put 1 to run it")
        self._claims.derive(owner, {"start": start, "state": state, **_ABORT, **_PROGRESS}, section)
        self._plan.control.commands[f"{owner}start"] = self._routine(owner, owner, keys, beside, section)

    def _add_machine(self, owner: str, keys: Any, beside: str, section: Section) -> None:
        state = {"type": "mbbi", "desc": keys.description, "states": keys.states, "val": 0, "autosave": keys.autosave}
        self._claims.derive(owner, {"state": state, **_ABORT, **_PROGRESS}, section)
        for name, transition in keys.transitions.items():
            place = section.child("transitions").child(name)
            for key, states in (("from", transition.origins), ("to", [transition.to])):
                for missing in set(states) - set(keys.states):
                    place.fault(unknown("state", missing, keys.states), key)
            self._claims.derive(
                owner, {name: button(transition.description or f"Put 1 to go to {transition.to}")}, place
            )
            self._plan.control.commands[owner + name] = self._routine(owner, owner + name, transition, beside, place)
        reached = {keys.states[0]}
        for _ in keys.states:
            reached |= {
                each.to for each in keys.transitions.values() if not each.origins or reached & set(each.origins)
            }
        if unreached := [name for name in keys.states if name not in reached]:
            section.fault(f"no transitions lead from {keys.states[0]} to {', '.join(unreached)}", "states")

    def _add_interlock(self, owner: str, keys: Any, beside: str, section: Section) -> None:
        tripped = {"type": "bi", "desc": keys.description, "states": ["OK", "Tripped"], "osv": "MAJOR", "val": 0}
        records = {"tripped": tripped | {"autosave": True}, "cause": text("What tripped it"), **_PROGRESS}
        self._claims.derive(owner, records | {"reset": button("Put 1 to release it")}, section)
        self._plan.control.interlocks.append(self._routine(owner, owner, keys, beside, section))

    def resolve(self) -> None:
        commands = self._plan.control.commands
        for routine, (beside, section) in self._written.items():
            steps = (
                self._step(keys, beside, section.child("steps").child(n)) for n, keys in enumerate(routine.keys.steps)
            )
            routine.steps = list(filter(None, steps))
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
            if record and isinstance(getattr(plan.control.commands.get(record.name), "keys", None), SequenceKeys):
                return Step(keys, f"call {keys.call}", record.name, 1)
            if plan.faulty.isdisjoint(f"{prefix}{keys.call}:start" for prefix in (beside, plan.file.prefix)):
                valid = (routine.name for routine in self._written if isinstance(routine.keys, SequenceKeys))
                section.fault(unknown("sequence", keys.call, valid), "call")
            return None
        if not (record := find_record(plan, getattr(keys, kind), section.child(kind), beside)):
            return None
        key = "value" if kind == "put" else "to"
        try:
            value = _settable(record, getattr(keys, key), ramped=kind == "ramp")
        except Refused as error:
            section.fault(f"{record.name}: {error}", key)
            return None
        shown = f"put {keys.put} {keys.value}" if kind == "put" else f"ramp {keys.ramp} to {value:g}"
        return Step(keys, shown, record.name, value)

    def _condition(self, keys: Any, key: str, beside: str, section: Section) -> Condition:
        inputs, expression = [], compile_expression(getattr(keys, key))
        for name, letter in INPUTS.items():
            if getattr(keys, name) is None:
                if letter in expression.letters:
                    section.fault(f"{letter} has no value; give {name}", key)
            elif record := find_record(self._plan, getattr(keys, name), section.child(name), beside):
                if not record.fields.value_type.is_number:
                    section.fault(
                        f"{record.name} is a {record.fields.type} record, and a condition needs a number", name
                    )
                inputs.append((letter, record.name))
        return Condition(getattr(keys, key), tuple(inputs))


def _settable(record: Record, value: Any, ramped: bool) -> Any:
    """Raises `Refused`. A value that would be clamped is a mistake in the file."""
    fields = record.fields
    if not fields.output and (record.device is not None or record.derived or record.housekeeping):
        raise Refused("it is read-only")
    if ramped and not hasattr(fields, "drive_limits"):
        raise Refused("only a number can be ramped")
    value = fields.value_type.convert(value)
    low, high = getattr(fields, "drive_limits", (0, 0))
    if low < high and not low <= value <= high:
        raise Refused(f"{value:g} is outside its drive limits, {low:g} to {high:g}")
    return value
