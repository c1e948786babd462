"""Steps with their names resolved, and what starts them."""

from dataclasses import dataclass, field
from typing import Generic, NamedTuple

from typing_extensions import TypeVar

from stationioc.features.control.model import InterlockKeys, SequenceKeys, StepKeys, TransitionKeys
from stationioc.layout.values import PvValue


class Condition(NamedTuple):
    text: str
    inputs: tuple[tuple[str, str], ...]  # letter and PV


class Step(NamedTuple):
    keys: StepKeys
    text: str
    target: str = ""  # a PV; for `send`, a device. A call is a put to the sequence's command
    value: PvValue = 0
    condition: Condition | None = None
    start: str = ""  # the PV whose value a ramp starts from


RoutineKeys = SequenceKeys | TransitionKeys | InterlockKeys
K = TypeVar("K", bound=RoutineKeys, covariant=True, default=RoutineKeys)


@dataclass(eq=False)
class Routine(Generic[K]):
    """Steps, with what starts them."""

    owner: str  # the prefix of its `step`, `error` and `abort`. One owner runs one routine at a time
    name: str
    keys: K
    steps: list[Step] = field(default_factory=list)
    targets: frozenset[str] = frozenset()  # all that it puts to, also through other routines
    condition: Condition | None = None
