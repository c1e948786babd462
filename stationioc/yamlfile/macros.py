"""`$(NAME)`, `$(NAME=default)`, `$(=arithmetic)` and `{1..40}`."""

import math
import re
from collections.abc import Mapping

import numpy as np

from stationioc.errors import StationError
from stationioc.expression import compile_expression

MAX_RANGE = 1_000_000
MAX_NESTING = 16

_RANGE = re.compile(r"\{([0-9]{1,18})\.\.([0-9]{1,18})\}")
_DEFINITION = re.compile(r"""\s*([^\s=,]+)\s*=\s*(?:"([^"]*)"|'([^']*)'|([^,]*?))\s*(?:,|\Z)""")


def parse_macros(text: str) -> dict[str, str]:
    """`A=1,B="x, y"` as a mapping."""
    macros = {}
    position = 0
    while text[position:].strip():
        match = _DEFINITION.match(text, position)
        if not match:
            raise StationError(f"cannot read {text[position:]!r}; write NAME=value,OTHER=value")
        macros[match[1]] = match[2] or match[3] or match[4] or ""
        position = match.end()
    return macros


def range_length(key: str) -> int | None:
    """None if it has no range. Raises ValueError."""
    if not (match := _RANGE.search(key)):
        return None
    first, last = int(match[1]), int(match[2])
    if _RANGE.search(key, match.end()):
        raise ValueError("only one range fits in a key; repeat the device for the other")
    if last < first:
        raise ValueError(f"the range {match[0]} runs backwards")
    if last - first >= MAX_RANGE:
        raise ValueError(f"the range {match[0]} is longer than the limit of {MAX_RANGE:,}")
    return last - first + 1


def expand_range(key: str) -> list[tuple[str, str | None]]:
    """The names that a key stands for, each with its number. `{01..12}` keeps its zeros."""
    if not (match := _RANGE.search(key)) or not (length := range_length(key)):
        return [(key, None)]
    before, after, first = key[: match.start()], key[match.end() :], int(match[1])
    width = len(match[1]) if match[1].startswith("0") else 0
    numbers = (str(number).zfill(width) for number in range(first, first + length))
    return [(before + number + after, number) for number in numbers]


class Given(dict[str, str]):
    """Macros that know which of them nothing has asked for."""

    def __init__(self, macros: Mapping[str, str]) -> None:
        super().__init__(macros)
        self.unused = set(macros)

    def __getitem__(self, name: str) -> str:
        self.unused.discard(name)
        return super().__getitem__(name)


class Scope:
    """The macros in force, and the number of the innermost range as `N`."""

    def __init__(self, macros: Mapping[str, str], number: str | None = None) -> None:
        self.macros = macros
        self.number_used = False
        self._number = number

    def expand(self, text: str, depth: int = 0) -> str:
        if depth > MAX_NESTING:
            raise ValueError(f"macros nest more than {MAX_NESTING} deep")
        parts = []
        position = 0
        while (start := text.find("$(", position)) >= 0:
            end = _closing(text, start + 2)
            parts += [text[position:start], self._value(text[start + 2 : end], depth + 1)]
            position = end + 1
        return "".join(parts) + text[position:]

    def _value(self, reference: str, depth: int) -> str:
        name, has_default, default = reference.partition("=")
        if has_default and not name:
            return _arithmetic(self.expand(default, depth))
        name = self.expand(name, depth)
        if name == "N" and self._number is not None:
            self.number_used = True
            return self._number
        if name in self.macros:
            return self.macros[name]
        if has_default:
            return self.expand(default, depth)
        raise ValueError(f"macro {name} is not set; give -m {name}=..., or a default: $({name}=...)")


def _arithmetic(text: str) -> str:
    expression = compile_expression(text)
    if expression.letters or "RNDM" in text.upper():
        raise ValueError(f"$(={text}) may hold only numbers and macros, such as $(=4*$(N)+1)")
    if not math.isfinite(value := float(np.ravel(expression.evaluate({"VAL": np.zeros(1)}))[0])):
        raise ValueError(f"$(={text}) is not a finite number")
    return f"{value:.15g}"


def _closing(text: str, position: int) -> int:
    depth = 1
    for index in range(position, len(text)):
        depth += (text[index] == "(") - (text[index] == ")")
        if not depth:
            return index
    raise ValueError(f"a macro in {text!r} has no closing bracket")
