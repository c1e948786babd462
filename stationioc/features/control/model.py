"""Sequences, state machines and interlocks: as a file writes them, and with their names resolved."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import AfterValidator, Field, FiniteFloat, create_model, model_validator

from stationioc.epics import MAX_STATES
from stationioc.expression import LETTERS
from stationioc.layout.record_types import Calculation, Label
from stationioc.yamlfile.model import Duration, Model, OneOrMore, Period, entries, fits

MAX_STEPS = 10_000
INPUTS = {f"inp{letter.lower()}": letter for letter in LETTERS}

# For each kind of step: the keys that it needs, and the others that it may have.
_KINDS: dict[str, tuple[set[str], set[str]]] = {
    "put": ({"value"}, set()),
    "ramp": ({"to"}, {"rate", "time", "every"}),
    "wait": (set(), set()),
    "until": ({"timeout"}, set(INPUTS)),
    "send": ({"device"}, {"reply"}),
    "call": (set(), set()),
}
if TYPE_CHECKING:
    WithInputs = Model
else:
    WithInputs = create_model("WithInputs", __base__=Model, **dict.fromkeys(INPUTS, (str | None, None)))


class StepKeys(WithInputs):
    put: str | None = None
    """Puts `value` to this record, and waits for completion."""
    value: object = None
    """For `put`, the value."""
    ramp: str | None = None
    """Moves this record gradually to the value `to`, at a `rate` or in a `time`."""
    to: FiniteFloat | None = None
    """For `ramp`, the final value."""
    rate: Annotated[FiniteFloat, Field(gt=0)] | None = None
    """For `ramp`, the speed in the record's units a second."""
    time: Period | None = None
    """For `ramp`, how long it should take, in place of `rate`."""
    every: Annotated[Period, Field(ge=0.01)] = 0.1
    """For `ramp`, the time between two puts."""
    wait: Duration | None = None
    """Waits for this long."""
    until: Calculation | None = None
    """Waits until this expression is true and none of its inputs is INVALID."""
    timeout: Period | None = None
    """For `until`, which needs it, how long to wait before the step fails."""
    send: str | None = None
    """Sends this line of text to `device`."""
    device: str | None = None
    """For `send`, the name of the device."""
    reply: str | None = None
    """For `send`, what the device's answer must start with. With none, no answer is awaited."""
    call: str | None = None
    """Runs the sequence of this name."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = self.model_fields_set
        if len(kinds := given & _KINDS.keys()) != 1:
            raise ValueError(f"a step has exactly one of {', '.join(_KINDS)}")
        needed, optional = _KINDS[kind := kinds.pop()]
        if needed - given:
            raise ValueError(f"`{kind}` needs `{(needed - given).pop()}`")
        if unused := given - needed - optional - {kind}:
            raise ValueError(f"`{kind}` takes no {', '.join(sorted(unused))}")
        if kind == "ramp" and (self.rate is None) == (self.time is None):
            raise ValueError("a ramp has either a rate or a time")
        return self

    @property
    def kind(self) -> str:
        return next(kind for kind in _KINDS if kind in self.model_fields_set)


Steps = Annotated[tuple[StepKeys, ...], Field(max_length=MAX_STEPS)]
Description = Annotated[str, fits(40)]


class SequenceKeys(Model):
    description: Description = ""
    """What the sequence does."""
    steps: Steps
    """The steps, which run in order until one fails."""
    at: Annotated[tuple[Literal["start", "shutdown"], ...], OneOrMore] = ()
    """Also runs the sequence when the IOC starts, when it shuts down, or both."""
    every: Annotated[Period, Field(ge=0.1)] | None = None
    """Also runs the sequence with this period."""


class TransitionKeys(Model):
    description: Description = ""
    """What the transition does."""
    origins: Annotated[tuple[str, ...], OneOrMore] = Field((), alias="from")
    """The states from which it is allowed. By default it is allowed from any."""
    to: str
    """The state that the machine is in once all the steps have succeeded."""
    steps: Steps = ()
    """The steps, which run in order until one fails."""


def _distinct(states: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(states)) < len(states):
        raise ValueError("a state is listed twice")
    return states


class MachineKeys(Model):
    description: Description = ""
    """What the machine stands for."""
    states: Annotated[tuple[Label, ...], Field(min_length=1, max_length=MAX_STATES), AfterValidator(_distinct)]
    """The names of the states. The machine starts in the first, unless another has been saved."""
    transitions: dict[str, TransitionKeys]
    """The ways from one state to another, by name. A put of 1 to `<machine>:<transition>` runs one."""
    autosave: bool = True
    """Whether the state outlasts a restart, as the setpoints of its steps do."""


class InterlockKeys(WithInputs):
    description: Description = ""
    """What the interlock guards against."""
    when: Calculation
    """The interlock trips when this expression is true. It is tested at each reading of an input."""
    steps: Steps
    """The steps to run when it trips. They go ahead of other puts and of polls."""
    invalid: Literal["trip", "ignore"] = "trip"
    """Whether an INVALID input trips the interlock."""
    grace: Duration = 10.0
    """How long an input may be INVALID before its first valid reading."""


class ControlKeys(Model):
    sequences: dict[str, object] = entries("SequenceKeys")
    """Lists of steps that run on request, by name."""
    machines: dict[str, object] = entries("MachineKeys")
    """State machines, by name."""
    interlocks: dict[str, object] = entries("InterlockKeys")
    """Steps that run at once when a condition becomes true, by name."""
