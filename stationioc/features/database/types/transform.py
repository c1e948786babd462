"""A `transform` record, from synApps, has sixteen numbers. Each can be read, calculated and put out."""

import math
import re
from collections.abc import Mapping
from typing import Annotated

from pydantic import AfterValidator, ValidationInfo

from stationioc.epics import Status
from stationioc.errors import Refused
from stationioc.features.database.calculation import inputs
from stationioc.features.database.dbf import DOUBLE, FIXED, Double, Long, OutLink, Ushort, chars, each, menu
from stationioc.features.database.engine import Steps
from stationioc.features.database.link_status import LinkStatusSupport, status_keys
from stationioc.features.database.model import Linked, Precise, Shown
from stationioc.features.database.record import INVALID
from stationioc.features.database.scalc.parser import MAX_LENGTH, StringExpression, Variables, compile_scalc
from stationioc.features.database.scalc.values import number
from stationioc.layout.record_types import Displayed
from stationioc.layout.values import PvValue, ValueType

LETTERS = "abcdefghijklmnop"
CONDITIONAL, IGNORE = "Conditional", "Ignore error"


def _compiled(text: str, keys: Mapping[str, object]) -> StringExpression:
    """A comment that starts with `$name` gives its letter that name. Raises ValueError."""
    if "$" in text:
        comments = ((str(keys.get(f"cmt{letter}", "")), letter) for letter in reversed(LETTERS))
        if names := {comment.split()[0].lower(): letter for comment, letter in comments if comment.startswith("$")}:
            longest = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
            text = re.sub(rf"(?ai)(?!\$[PTWSRE]\()(?:{longest})", lambda match: names[match[0].lower()], text)
    return compile_scalc(text)


def _checked(text: str, info: ValidationInfo) -> str:
    if text.strip():
        _compiled(text, info.data)
    return text


class TransformFields(Shown, Precise, Linked, Displayed):
    copt: Annotated[str, menu(CONDITIONAL, "Always")] = CONDITIONAL
    """With `Conditional`, a letter that has an input link or has just been given a value is not calculated."""
    ivla: Annotated[str, menu(IGNORE, "Do Nothing")] = IGNORE
    """Whether the record goes on to calculate and write when an input has made it INVALID."""

    def _value_type(self) -> ValueType:
        return DOUBLE


class TransformSupport(LinkStatusSupport[TransformFields]):
    model = TransformFields
    val_processes = False
    statuses = {f"i{x}v": f"inp{x}" for x in LETTERS} | {f"o{x}v": f"out{x}" for x in LETTERS}
    keys, series = inputs(LETTERS)
    keys |= each("CMT{}", LETTERS, Annotated[str, chars(39)], "")  # ahead of the expressions, whose check reads them
    keys |= each("CLC{}", LETTERS, Annotated[str, chars(MAX_LENGTH), AfterValidator(_checked)], "")
    keys |= each("OUT{}", LETTERS, OutLink, "") | each("C{}V", LETTERS, Annotated[Long, FIXED], 0)
    keys |= status_keys(statuses)
    series |= each("L{}", LETTERS, Annotated[Double, FIXED], 0.0)

    map: Ushort = 0  # a bit for each letter that has been put to since the last calculation
    _has_posted = False

    def start(self) -> None:
        for letter in LETTERS:
            self.load(f"inp{letter}", letter)
            setattr(self, f"l{letter}", getattr(self, letter))

    def special(self, key: str, value: PvValue) -> None:
        if len(key) == 1 and f"inp{key}" in self.links:
            raise Refused(f"{key.upper()} comes from its input link")
        if key.startswith(("clc", "cmt")):
            keys = self.fields.__dict__ | {key: value}
            for letter in LETTERS if key.startswith("cmt") else key[3]:
                try:
                    if (text := str(keys[f"clc{letter}"])).strip():
                        _compiled(text, keys)
                except ValueError as error:
                    raise Refused(f"CLC{letter.upper()}: {error}") from None

    def changed(self, key: str) -> None:
        if len(key) == 1 and not self.pact:
            self.map |= 1 << LETTERS.index(key)

    def process(self) -> Steps[bool]:
        self.udf = 0
        for letter in LETTERS:
            if f"inp{letter}" in self.links and not (yield from self.fetch(f"inp{letter}", letter)):
                setattr(self, letter, 0.0)
        if self.nsev >= INVALID and self.fields.ivla != IGNORE:
            self.fail("an input is INVALID, so nothing was done")
            self.stamp()
            self.post_value(self.reset_alarms())
            return False
        for letter in LETTERS:
            if (text := getattr(self.fields, f"clc{letter}")).strip() and self._is_due(letter):
                self._calculate(letter, text)
        self.map = 0
        for letter in LETTERS:
            if f"out{letter}" in self.links:
                yield from self.send(f"out{letter}", getattr(self, letter))
        self.stamp()
        self.check_alarms()
        self.monitor()
        return True

    def _is_due(self, letter: str) -> bool:
        now, last = getattr(self, letter), getattr(self, f"l{letter}")
        is_new = self.map >> LETTERS.index(letter) & 1 or not (now == last or (math.isnan(now) and math.isnan(last)))
        return self.fields.copt != CONDITIONAL or not (is_new or f"inp{letter}" in self.links)

    def _calculate(self, letter: str, text: str) -> None:
        variables = Variables([getattr(self, key) for key in LETTERS], [], getattr(self, letter))
        try:
            result = number(_compiled(text, self.fields.__dict__).evaluate(variables))
            variables.numbers[LETTERS.index(letter)] = result
            if not math.isfinite(result):
                raise ValueError("the result is not finite")
        except ValueError as error:
            self.alarm(Status.CALC.value, INVALID, f"CLC{letter.upper()}: {error}")
            self.udf = 1
        for key, value in zip(LETTERS, variables.numbers, strict=True):
            setattr(self, key, value)

    def monitor(self) -> None:
        super().monitor()
        for letter in LETTERS:
            if getattr(self, letter) != getattr(self, f"l{letter}") or not self._has_posted:
                setattr(self, f"l{letter}", getattr(self, letter))
                self.post(letter.upper())
        self._has_posted = True
