"""The inputs A to U of a record, and expressions over them."""

from operator import attrgetter
from typing import Annotated, Any, ClassVar

from stationioc.epics import DBE_ALARM
from stationioc.expression import LETTERS, compile_expression
from stationioc.features.database.dbf import PP, Declarations, Double, InLink, each
from stationioc.features.database.engine import Steps
from stationioc.features.database.limits import NumericSupport
from stationioc.features.database.record import CHANGE, F


def inputs(letters: str) -> tuple[Declarations, Declarations]:
    """The links, and the fields that they fill."""
    return each("INP{}", letters, InLink, ""), each("{}", letters, Annotated[Double, PP], 0.0)


class CalculatingSupport(NumericSupport[F]):
    val_processes = False
    letters: ClassVar[str] = LETTERS.lower()
    keys, series = inputs(LETTERS)

    def start(self) -> None:
        self._values = attrgetter(*self.letters)
        self._posted = (0.0,) * len(self.letters)
        for letter in self.letters:
            self.load(f"inp{letter}", letter)

    def fetch_inputs(self) -> Steps[bool]:
        all_read = True
        for key in self.links:
            if len(key) == 4 and key.startswith("inp"):
                all_read &= yield from self.fetch(key, key[3])
        return all_read

    def calculate(self, text: str, last: float) -> float:
        expression, variables = compile_expression(text, True), dict[str, Any](VAL=last)
        for letter in expression.letters:
            variables[letter] = getattr(self, letter.lower())
        result = float(expression.evaluate(variables))
        for letter in expression.assigned:
            setattr(self, letter.lower(), float(variables[letter]))
        return result

    def post_others(self, mask: int) -> None:
        self.post_inputs(mask, everything=bool(mask & DBE_ALARM))

    def post_inputs(self, mask: int, everything: bool) -> None:
        before, self._posted = self._posted, self._values(self)
        if self.row in self.table.field_watchers:
            for letter, old, new in zip(self.letters, before, self._posted, strict=True):
                if everything or old != new:
                    self.post(letter.upper(), mask | CHANGE)
