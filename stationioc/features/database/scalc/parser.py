"""From the text of an sCalc expression to a function of a record's variables."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stationioc.errors import unknown
from stationioc.expression import MAX_NESTING
from stationioc.features.database.scalc.formats import parse_format
from stationioc.features.database.scalc.operations import (
    BINARY,
    FORMAT_ARGUMENT,
    FUNCTIONS,
    NULLARY,
    SYNONYMS,
    UNARY,
    UNARY_OF_STRINGS,
    Operation,
    replace,
    substring,
)
from stationioc.features.database.scalc.values import UNSIGNED_REAL, Value, fitted, nearest, number, string

MAX_LENGTH = 159
MAX_LOOPS = 1000  # of all the UNTILs of one evaluation together

_NUMBERS = tuple("ABCDEFGHIJKLMNOP")
_STRINGS = tuple(letter * 2 for letter in "ABCDEFGHIJKL")
_UNARY = UNARY | UNARY_OF_STRINGS
_BRACKETS: dict[str, tuple[str, Operation]] = {"[": ("]", substring), "{": ("}", replace)}
_OF_STRINGS = {*_STRINGS, *UNARY_OF_STRINGS, *FORMAT_ARGUMENT, *_BRACKETS, "SVAL", "@@", "'", '"'}


def _longest(words: list[str]) -> re.Pattern[str]:
    spellings = {*words, *(other for other, word in SYNONYMS.items() if word in words)}
    return re.compile("|".join(map(re.escape, sorted(spellings, key=len, reverse=True))), re.I | re.A)


# Words need no space between them, as in `5xor3`, so what is looked for depends on what may come next.
_NAMES = [*_UNARY, *FUNCTIONS, *NULLARY, "VAL", "SVAL", "UNTIL"]
_OPERAND = _longest([*_NAMES, *_NUMBERS, *_STRINGS, "@", "@@", "(", "'", '"'])
_OPERATOR = _longest([*BINARY, *"?:;,)[]{}", ":="])
_NUMBER = re.compile(UNSIGNED_REAL.decode(), re.A)


@dataclass
class Variables:
    """A variable that the record does not have is 0 or empty, and keeps nothing."""

    numbers: list[float]
    strings: list[bytes]
    val: float
    sval: bytes = b""
    loops: int = 0


Term = Callable[[Variables], Value]


class StringExpression(NamedTuple):
    term: Term
    has_strings: bool

    def evaluate(self, variables: Variables) -> Value:
        """It may assign to the variables. Raises ValueError."""
        with np.errstate(all="ignore"):
            return self.term(variables)


@lru_cache(maxsize=1024)
def compile_scalc(text: str) -> StringExpression:
    """Raises ValueError."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"the expression is longer than {MAX_LENGTH} characters")
    return _ScalcParser(text).program()


@dataclass
class _Literal:
    value: Value

    def __call__(self, variables: Variables) -> Value:
        return self.value


@dataclass
class _Variable:
    is_string: bool
    position: Term

    def __call__(self, variables: Variables) -> Value:
        at = nearest(self.position(variables))
        if self.is_string:
            return variables.strings[at] if 0 <= at < len(variables.strings) else b""
        return variables.numbers[at] if 0 <= at < len(variables.numbers) else 0.0

    def assignment(self, term: Term) -> Term:
        def assign(variables: Variables) -> Value:
            at, value = nearest(self.position(variables)), term(variables)
            if self.is_string and 0 <= at < len(variables.strings):
                variables.strings[at] = string(value)
            elif not self.is_string and 0 <= at < len(variables.numbers):
                variables.numbers[at] = number(value)
            return value

        return assign


def _applied(operation: Operation, *terms: Term) -> Term:
    def apply(variables: Variables) -> Value:
        value = operation(*[term(variables) for term in terms])
        return fitted(value) if isinstance(value, bytes) else float(value)

    return apply


def _until(term: Term) -> Term:
    def repeat(variables: Variables) -> Value:
        while True:
            value = term(variables)
            variables.loops += 1
            if number(value) or variables.loops > MAX_LOOPS:
                return value

    return repeat


class _ScalcParser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._at = 0
        self._depth = 0
        self._has_strings = False

    def program(self) -> StringExpression:
        term = self._sequence()
        if self._text[self._at :].strip():
            raise self._expected("an operator")
        return StringExpression(term, self._has_strings)

    def _sequence(self) -> Term:
        terms: list[Term] = []
        results = []
        while not terms or self._take(";"):
            term = self._conditional()
            if isinstance(term, _Variable) and self._take(":="):
                term = term.assignment(self._conditional())
            else:
                results.append(len(terms))
            terms.append(term)
        if len(results) != 1:
            raise ValueError(f"exactly one part of {self._text!r} must give the result; the others assign with :=")
        return terms[0] if len(terms) == 1 else _applied(lambda *values: values[results[0]], *terms)

    def _conditional(self) -> Term:
        test = self._binary(1)
        if not self._take("?"):
            return test
        then = self._nested(self._sequence)
        self._require(":")
        otherwise = self._nested(self._conditional)
        return lambda variables: (then if number(test(variables)) else otherwise)(variables)

    def _binary(self, lowest: int) -> Term:
        term = self._operand()
        while (word := self._peek(_OPERATOR)) in BINARY and BINARY[word][0] >= lowest:
            priority, operation = BINARY[self._next(_OPERATOR)]
            term = _applied(operation, term, self._binary(priority + 1))
        return term

    def _operand(self) -> Term:
        word = self._peek(_OPERAND)
        if match := _NUMBER.match(self._text, self._at):
            self._at = match.end()
            return self._with_brackets(_Literal(number(match[0].encode())))
        if not word:
            raise self._expected("a value")
        self._next(_OPERAND)
        if word in _UNARY:
            return _applied(_UNARY[word], self._nested(self._operand))
        if word in ("@", "@@"):
            return _Variable(word == "@@", self._nested(self._operand))
        if word == "UNTIL":
            return _until(self._nested(self._conditional))
        return self._call(word) if word in FUNCTIONS else self._with_brackets(self._atom(word))

    def _atom(self, word: str) -> Term:
        if word == "(":
            term = self._nested(self._sequence)
            self._require(")")
            return term
        if word in ("'", '"'):
            content, closed, _ = self._text[self._at :].partition(word)
            self._at += len(content + closed)
            if not closed:
                raise self._expected(f"the closing {word}")
            return _Literal(fitted(content.encode(errors="replace")))
        if word in NULLARY:
            return _applied(NULLARY[word])
        if word in ("VAL", "SVAL"):
            return lambda variables: variables.val if word == "VAL" else variables.sval
        return _Variable(word in _STRINGS, _Literal(_NUMBERS.index(word[0])))

    def _with_brackets(self, term: Term) -> Term:
        while self._peek(_OPERATOR) in _BRACKETS:
            closing, operation = _BRACKETS[opening := self._next(_OPERATOR)]
            term = _applied(operation, term, *self._arguments(opening + closing, 2, closing))
        return term

    def _call(self, name: str) -> Term:
        count, operation = FUNCTIONS[name]
        if self._peek(_OPERAND) != "(":
            raise self._expected("'('")
        self._next(_OPERAND)
        arguments = self._arguments(name, count, ")")
        arguments[-1] = self._with_brackets(arguments[-1])  # in synApps, they bind more tightly than the function
        if name in FORMAT_ARGUMENT and isinstance(given := arguments[FORMAT_ARGUMENT[name]], _Literal):
            parse_format(name, given.value)
        return _applied(operation, *arguments)

    def _arguments(self, name: str, count: int | None, closing: str) -> list[Term]:
        arguments = [self._nested(self._sequence)]
        while self._take(","):
            arguments.append(self._nested(self._sequence))
        self._require(closing)
        if count not in (None, len(arguments)):
            raise ValueError(f"{name} takes {count} arguments, not {len(arguments)}")
        return arguments

    def _nested(self, parse: Callable[[], Term]) -> Term:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise ValueError(f"the expression nests more than {MAX_NESTING} deep")
        term = parse()
        self._depth -= 1
        return term

    def _peek(self, words: re.Pattern[str]) -> str:
        self._at = len(self._text) - len(self._text[self._at :].lstrip())
        word = match[0].upper() if (match := words.match(self._text, self._at)) else ""
        return SYNONYMS.get(word, word)

    def _next(self, words: re.Pattern[str]) -> str:
        word, match = self._peek(words), words.match(self._text, self._at)
        self._at = match.end() if match else self._at
        self._has_strings |= word in _OF_STRINGS
        return word

    def _take(self, word: str) -> bool:
        return self._peek(_OPERATOR) == word and bool(self._next(_OPERATOR))

    def _require(self, word: str) -> None:
        if not self._take(word):
            raise self._expected(repr(word))

    def _expected(self, what: str) -> ValueError:
        for match in re.finditer(r"\$?[A-Za-z]\w*", self._text):
            name = match[0].upper()
            if match.start() <= self._at < match.end() and not (_OPERAND.fullmatch(name) or _OPERATOR.fullmatch(name)):
                return ValueError(unknown("name", name, ["A to P", "AA to LL", *filter(str.isidentifier, _NAMES)]))
        where = f"at character {self._at + 1}" if self._at < len(self._text) else "at the end"
        return ValueError(f"expected {what} {where} of {self._text!r}")
