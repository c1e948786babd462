"""Reading tokens from lines that remember where they came from."""

import re
from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate
from typing import NamedTuple

from stationioc.errors import StationError
from stationioc.yamlfile.faults import Place

QUOTED = r""""(?:\\.|[^"\\\n])*+"|'(?:\\.|[^'\\\n])*+'"""

_BLANK = re.compile(r"(?:\s+|#.*)*+")


class Line(NamedTuple):
    place: Place
    text: str


def fault(place: Place, message: str) -> StationError:
    return StationError(f"{place.file}:{place.line}: {message}")


class Scanner:
    """Always stands at a token: spaces and comments are passed over."""

    def __init__(self, lines: Iterable[Line]) -> None:
        self._lines = list(lines)
        self._starts = list(accumulate((len(line.text) + 1 for line in self._lines[:-1]), initial=0))
        self._text = "\n".join(line.text for line in self._lines)
        self._at = 0
        self.gap = ""  # what stood between the last token and this one
        self._move(0)

    def _move(self, to: int) -> None:
        blank = _BLANK.match(self._text, to)
        self.gap = blank[0] if blank else ""
        self._at = to + len(self.gap)

    @property
    def ended(self) -> bool:
        return self._at == len(self._text)

    @property
    def place(self) -> Place:
        return self._lines[bisect_right(self._starts, self._at) - 1].place

    def sees(self, pattern: str) -> bool:
        return bool(re.compile(pattern).match(self._text, self._at))

    def take(self, pattern: str) -> str | None:
        if match := re.compile(pattern).match(self._text, self._at):
            self._move(match.end())
            return match[0]
        return None

    def need(self, pattern: str, what: str) -> str:
        if (token := self.take(pattern)) is not None:
            return token
        found = self._text[self._at : self._at + 30].partition("\n")[0]
        if found.startswith('"') and not self.sees(QUOTED):
            raise fault(self.place, f"the text {found!r} has no closing quote on its line")
        raise fault(self.place, f"expected {what}, not {repr(found) if found else 'the end of the file'}")
