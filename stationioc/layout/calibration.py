"""A record's calibration, as a file describes it."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, FiniteFloat, model_validator

from stationioc.yamlfile.model import Model

Pair = tuple[FiniteFloat, FiniteFloat]


class Calibration(Model):
    """From the raw reading x comes s = b (x - a), and from that the value, by a law, a polynomial or a table."""

    a: FiniteFloat = 0
    """The offset. The raw reading x first becomes s = b (x - a)."""
    b: FiniteFloat = 1
    """The gain in s = b (x - a)."""
    law: Literal["linear", "quadratic", "log", "inverse_log", "humidity"] = "linear"
    """The formula that gives the value from s, with the constants `c` and `d`. `linear` is (s - c) / d."""
    c: FiniteFloat = 0
    """The law's first constant. For a thermistor's `inverse_log` it is the temperature at s = 1, such as 298.15."""
    d: FiniteFloat = 1
    """The law's second constant. For a thermistor's `inverse_log` it is the B value."""
    other: str | None = None
    """For the `humidity` law, the name of the record in the same device that has the second reading."""
    polynomial: Annotated[tuple[FiniteFloat, ...], Field(min_length=2, max_length=16)] | None = None
    """The coefficients of a polynomial in s, starting with the constant. It takes the place of a law."""
    range: Pair | None = None
    """The lowest and the highest s for which the polynomial holds. A reading outside them is INVALID."""
    table: Annotated[tuple[Pair, ...], Field(min_length=2, max_length=10_000)] | None = None
    """Pairs of s and the value there, which are joined by straight lines. It takes the place of a law."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.model_fields_set
        if sum(map(bool, (given & {"law", "c", "d"}, self.polynomial, self.table))) > 1:
            raise ValueError("give one of a law (with c and d), a polynomial or a table")
        if (self.law == "humidity") != (self.other is not None):
            raise ValueError("the humidity law, and no other, names its second record with `other`")
        if self.b == 0 or (self.d == 0 and not (self.law == "quadratic" and self.c)):
            raise ValueError("with b or d of 0, every reading would give the same result")
        if self.law == "inverse_log" and self.c == 0:
            raise ValueError("inverse_log needs c, the value at s = 1, such as 298.15")
        if self.range and not (self.polynomial and self.range[0] < self.range[1]):
            raise ValueError("a range belongs to a polynomial, and runs from low to high")
        if self.table and not self.monotonic(0):
            raise ValueError("the table's first column must rise throughout, or fall throughout")
        return self

    def monotonic(self, column: int) -> bool:
        steps = np.diff([pair[column] for pair in self.table or ()])
        return bool((steps > 0).all() or (steps < 0).all())
