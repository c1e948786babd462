"""What the files of a C IOC use, and we do not have."""

from collections import Counter

from stationioc.yamlfile.faults import Faults, Place


class Lacks:
    """Each is a fault, or in a file that is taken as soft, a warning."""

    def __init__(self, faults: Faults) -> None:
        self.soft: set[object] = set()  # files
        self._faults = faults
        self._refused: Counter[str] = Counter()
        self._left_out: Counter[str] = Counter()
        self._first: Place | None = None

    def add(self, place: Place, subject: str, kind: str, instead: str) -> None:
        if place.file in self.soft:
            self._left_out[kind] += 1
            self._first = self._first or place
            self._faults.warn(place, (subject,), f"there is no {kind}; {instead}", always=True)
        else:
            self._refused[kind] += 1
            self._faults.add(place, (subject,), f"there is no {kind}")

    def count(self) -> None:
        if self._refused:
            self._faults.closing = f"stationioc lacks: {_counts(self._refused)}. To run without these, give --soft."
        if self._first:
            self._faults.warn(Place(self._first.file, 1), (), f"left out: {_counts(self._left_out)}", always=True)


def _counts(kinds: Counter[str]) -> str:
    return ", ".join(f"{kind} ({count})" for kind, count in kinds.most_common())
