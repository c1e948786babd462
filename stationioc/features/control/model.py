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
    value: object = None
    ramp: str | None = None
    to: FiniteFloat | None = None
    rate: Annotated[FiniteFloat, Field(gt=0)] | None = None
    """In the record's units a second."""
    time: Period | None = None
    every: Annotated[Period, Field(ge=0.01)] = 0.1
    wait: Duration | None = None
    until: Calculation | None = None
    timeout: Period | None = None
    send: str | None = None
    device: str | None = None
    reply: str | None = None
    """What the device's answer must start with. With none, no answer is awaited."""
    call: str | None = None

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
    steps: Steps
    at: Annotated[tuple[Literal["start", "shutdown"], ...], OneOrMore] = ()
    every: Annotated[Period, Field(ge=0.1)] | None = None


class TransitionKeys(Model):
    description: Description = ""
    origins: Annotated[tuple[str, ...], OneOrMore] = Field((), alias="from")
    """By default, any state."""
    to: str
    steps: Steps = ()


def _distinct(states: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(states)) < len(states):
        raise ValueError("a state is listed twice")
    return states


class MachineKeys(Model):
    description: Description = ""
    states: Annotated[tuple[Label, ...], Field(min_length=1, max_length=MAX_STATES), AfterValidator(_distinct)]
    """It starts in the first."""
    transitions: dict[str, TransitionKeys]
    autosave: bool = True
    """Whether its state outlasts a restart, as the setpoints of its steps do."""


class InterlockKeys(WithInputs):
    description: Description = ""
    when: Calculation
    steps: Steps
    invalid: Literal["trip", "ignore"] = "trip"
    """What an INVALID input does."""
    grace: Duration = 10.0
    """For how long an input may be INVALID before its first valid reading."""


class ControlKeys(Model):
    sequences: dict[str, object] = entries("SequenceKeys")
    machines: dict[str, object] = entries("MachineKeys")
    interlocks: dict[str, object] = entries("InterlockKeys")
