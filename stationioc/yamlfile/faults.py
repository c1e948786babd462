"""What is wrong with a file, and where."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from stationioc.errors import StationError

MAX_FAULTS = 200


class Place(NamedTuple):
    file: Path
    line: int


class FaultyFile(StationError):
    """Everything that is wrong with a file, a line for each fault."""

    faults: Sequence["Fault"] = ()


@dataclass(frozen=True)
class Fault:
    place: Place
    keys: tuple[str, ...]
    message: str

    def __str__(self) -> str:
        keys = f"{'.'.join(self.keys)}: " if self.keys else ""
        return f"{self.place.file}:{self.place.line}: {keys}{self.message}"


class Faults:
    def __init__(self) -> None:
        self.warnings: dict[object, Fault] = {}  # of what is valid, but is hardly meant
        self.closing = ""  # a last line, after the faults
        self._found: dict[object, Fault] = {}
        self._unexpanded: set[tuple[Place, tuple[str, ...]]] = set()

    def add(self, place: Place, keys: tuple[str, ...], message: str, *, unexpanded: bool = False) -> None:
        """Note a fault. One that a range repeats is noted once, and a failed macro hides what follows from it."""
        if (place, keys[-1:]) not in self._unexpanded:
            self._found.setdefault((place, keys[-1:], message), Fault(place, keys, message))
        if unexpanded:
            self._unexpanded.add((place, keys[-1:]))

    def warn(self, place: Place, keys: tuple[str, ...], message: str, *, always: bool = False) -> None:
        if always or len(self.warnings) < MAX_FAULTS:
            self.warnings.setdefault((place, keys[-1:], message), Fault(place, keys, message))

    def __len__(self) -> int:
        return len(self._found)

    def __iter__(self) -> Iterator[Fault]:
        return iter(sorted(self._found.values(), key=lambda fault: fault.place))

    def raise_any(self) -> None:
        if lines := list(map(str, self)):
            more = [f"... and {len(lines) - MAX_FAULTS} more"] if len(lines) > MAX_FAULTS else []
            error = FaultyFile("\n".join(filter(None, [*lines[:MAX_FAULTS], *more, self.closing])))
            error.faults = list(self)
            raise error
