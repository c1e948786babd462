"""EPICS CALC expressions, compiled to numpy so that many records are evaluated at once."""

import math
import operator
import re
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stationioc.errors import unknown

LETTERS = "ABCDEFGHIJKLMNOPQRSTU"
MAX_LENGTH = 1000
MAX_NESTING = 40

Numbers = NDArray[Any]
Variables = dict[str, Numbers]
Term = Callable[[Variables], Numbers]


def _signed(x: Numbers) -> Numbers:
    """As the bitwise operators of base see a double: 32 bits, so that 0xFFFFFFFF is -1."""
    return np.where(x < 0, _truncated(x), np.where(x < 2.0**63, x, 0)).astype(np.int64).astype(np.int32)


def _truncated(x: Numbers) -> Numbers:
    """A C cast to a 32-bit integer, which on x86 gives the lowest one for anything out of range."""
    return np.where(np.abs(x) < 2.0**31, np.trunc(x), -(2.0**31))


def _choose(test: Numbers, a: Numbers, b: Numbers) -> Numbers:
    return np.where(test != 0, a, b)


def _modulo(a: Numbers, b: Numbers) -> Numbers:
    return np.fmod(_truncated(a), _truncated(b)) + 0.0


_BINARY: dict[str, tuple[int, Callable[[Numbers, Numbers], Numbers]]] = {
    "||": (1, np.logical_or),
    "|": (1, lambda a, b: _signed(a) | _signed(b)),
    "XOR": (1, lambda a, b: _signed(a) ^ _signed(b)),
    "&&": (2, np.logical_and),
    "&": (2, lambda a, b: _signed(a) & _signed(b)),
    "<<": (2, lambda a, b: _signed(a) << (_signed(b) & 31)),
    ">>": (2, lambda a, b: _signed(a) >> (_signed(b) & 31)),
    ">>>": (2, lambda a, b: _signed(a).astype(np.uint32) >> (_signed(b) & 31).astype(np.uint32)),
    "<": (3, np.less),
    "<=": (3, np.less_equal),
    ">": (3, np.greater),
    ">=": (3, np.greater_equal),
    "==": (3, np.equal),
    "!=": (3, np.not_equal),
    "+": (4, np.add),
    "-": (4, np.subtract),
    "*": (5, np.multiply),
    "/": (5, np.divide),
    "%": (5, _modulo),
    "^": (6, np.power),
}
_SYNONYMS = {"OR": "|", "AND": "&", "=": "==", "#": "!=", "**": "^", "NOT": "~", "LOGE": "LN", "SQR": "SQRT"}
_UNARY: dict[str, Callable[[Numbers], Numbers]] = {
    "-": np.negative,
    "!": np.logical_not,
    "~": lambda x: ~_signed(x),
    "ABS": np.abs,
    "ACOS": np.arccos,
    "ASIN": np.arcsin,
    "ATAN": np.arctan,
    "CEIL": np.ceil,
    "COS": np.cos,
    "COSH": np.cosh,
    "EXP": np.exp,
    "FLOOR": np.floor,
    "ISINF": lambda x: np.where(np.isinf(x), np.sign(x), 0),
    "LN": np.log,
    "LOG": np.log10,
    "NINT": lambda x: _truncated(x + np.where(x >= 0, 0.5, -0.5)) + 0.0,
    "SIN": np.sin,
    "SINH": np.sinh,
    "SQRT": np.sqrt,
    "TAN": np.tan,
    "TANH": np.tanh,
}
# The number of arguments, or None for any.
_FUNCTIONS: dict[str, tuple[int | None, Callable[..., Numbers]]] = {
    "ATAN2": (2, lambda a, b: np.arctan2(b, a)),
    "FMOD": (2, np.fmod),
    "MAX": (None, lambda *xs: reduce(np.maximum, xs)),
    "MIN": (None, lambda *xs: reduce(np.minimum, xs)),
    "FINITE": (None, lambda *xs: reduce(np.logical_and, map(np.isfinite, xs))),
    "ISNAN": (None, lambda *xs: reduce(np.logical_or, map(np.isnan, xs))),
}
# The same for one number, where numpy would cost more than all else that a record does. None leaves it to numpy.
_FOR_ONE: dict[Callable[..., Numbers], Callable[..., float | None]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: lambda a, b: a / b if b else None,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.equal: operator.eq,
    np.not_equal: operator.ne,
    np.logical_or: lambda a, b: bool(a or b),
    np.logical_and: lambda a, b: bool(a and b),
    np.logical_not: operator.not_,
    np.negative: operator.neg,
    np.abs: abs,
    _choose: lambda test, a, b: a if test else b,
    _modulo: lambda a, b: int(a) % int(b) if 0 <= a < 2**31 and 1 <= b < 2**31 else None,
    _BINARY["&"][1]: lambda a, b: int(a) & int(b) if 0 <= a < 2**31 and 0 <= b < 2**31 else None,
    _BINARY["|"][1]: lambda a, b: int(a) | int(b) if 0 <= a < 2**31 and 0 <= b < 2**31 else None,
}
_CONSTANTS = {"PI": math.pi, "D2R": math.pi / 180, "R2D": 180 / math.pi, "INF": math.inf, "NAN": math.nan}
_WORDS = [word for word in (*_BINARY, *_SYNONYMS, *_UNARY, *_FUNCTIONS, *_CONSTANTS, "RNDM", "VAL") if word.isalnum()]
_TOKEN = re.compile(
    r"0X[0-9A-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:E[-+]?[0-9]+)?|[A-Z][A-Z0-9_]*|>>>|:=|\*\*|[<>=!]=|&&|\|\||<<|>>|\S"
)


class Expression(NamedTuple):
    evaluate: Term  # takes VAL and the letters as arrays of one length, and assigns to them
    letters: frozenset[str]
    assigned: frozenset[str]


@lru_cache(maxsize=4096)
def compile_expression(text: str, for_one: bool = False) -> Expression:
    """With `for_one`, its variables are floats, and so is its result."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"the expression is longer than {MAX_LENGTH} characters")
    return _Parser(text, _for_one if for_one else _for_many).program()


def _for_many(function: Callable[..., Numbers]) -> Callable[..., Numbers]:
    def apply(*values: Numbers) -> Numbers:
        with np.errstate(all="ignore"):
            return np.asarray(function(*values), np.float64)

    return apply


def _for_one(function: Callable[..., Numbers]) -> Callable[..., Any]:
    quick: Callable[..., float | None] = _FOR_ONE.get(function, lambda *values: None)
    slow = _for_many(function)
    if quick in (operator.add, operator.sub, operator.mul):
        return quick
    return lambda *values: float(slow(*values) if (result := quick(*values)) is None else result)


class _Parser:
    def __init__(self, text: str, lift: Callable[[Callable[..., Numbers]], Callable[..., Numbers]]) -> None:
        self._lift = lift
        self._text = text
        self._tokens = [(_SYNONYMS.get(m[0], m[0]), m.start()) for m in _TOKEN.finditer(text.upper())]
        self._tokens += [("", len(text))] * 2
        self._at = 0
        self._depth = 0
        self._letters: set[str] = set()

    def program(self) -> Expression:
        statements: list[tuple[str, Term]] = []
        while not statements or self._take(";"):
            target = ""
            if self._tokens[self._at + 1][0] == ":=" and self._peek() in set(LETTERS):
                target = self._peek()
                self._at += 2
            statements.append((target, self._conditional()))
        if self._peek():
            raise self._expected("an operator")
        if [target for target, _ in statements].count("") != 1:
            raise ValueError(f"exactly one part of {self._text!r} must give the result; the others assign with :=")

        def evaluate(variables: Variables) -> Numbers:
            for target, term in statements:
                variables[target] = term(variables)
            return variables.pop("")

        assigned = frozenset(target for target, _ in statements if target)
        return Expression(evaluate if assigned else statements[0][1], frozenset(self._letters) | assigned, assigned)

    def _conditional(self) -> Term:
        self._descend()
        term = self._binary(1)
        if self._take("?"):
            then = self._conditional()
            self._require(":")
            term = self._apply(_choose, term, then, self._conditional())
        self._depth -= 1
        return term

    def _binary(self, lowest: int) -> Term:
        first = self._operand()
        rest = []
        while self._peek() in _BINARY and _BINARY[self._peek()][0] >= lowest:
            priority, function = _BINARY[self._peek()]
            self._at += 1
            rest.append((self._lift(function), self._binary(priority + 1)))

        def chain(variables: Variables) -> Numbers:
            value = first(variables)
            for function, term in rest:
                value = function(value, term(variables))
            return value

        return chain if rest else first

    def _operand(self) -> Term:
        token = self._peek()
        if self._take("("):
            term = self._conditional()
            self._require(")")
            return term
        if token not in _UNARY and not re.match(r"\.?[0-9A-Z]", token):
            raise self._expected("a value")
        self._at += 1
        if token in _UNARY:
            self._descend()
            term = self._apply(_UNARY[token], self._operand())
            self._depth -= 1
            return term
        if token in _FUNCTIONS:
            return self._call(token)
        return self._atom(token)

    def _atom(self, token: str) -> Term:
        if token.startswith("0X"):
            return self._constant((int(token, 16) + 2**31) % 2**32 - 2**31)
        if not token[0].isalpha():
            return self._constant(float(token))
        if token in _CONSTANTS:
            return self._constant(_CONSTANTS[token])
        if token == "RNDM":
            return self._apply(lambda like: np.random.default_rng().random(np.shape(like)), operator.itemgetter("VAL"))
        if token in set(LETTERS):
            self._letters.add(token)
        elif token != "VAL":
            raise ValueError(unknown("name", token, ["A to U", *_WORDS]))
        return operator.itemgetter(token)

    def _apply(self, function: Callable[..., Numbers], *terms: Term) -> Term:
        lifted = self._lift(function)
        return lambda variables: lifted(*[term(variables) for term in terms])

    def _constant(self, value: float) -> Term:
        number = self._lift(np.positive)(np.float64(value))
        return lambda _: number

    def _call(self, name: str) -> Term:
        count, function = _FUNCTIONS[name]
        self._require("(")
        arguments = [self._conditional()]
        while self._take(","):
            arguments.append(self._conditional())
        self._require(")")
        if count not in (None, len(arguments)):
            raise ValueError(f"{name} takes {count} arguments, not {len(arguments)}")
        return self._apply(function, *arguments)

    def _descend(self) -> None:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise ValueError(f"the expression nests more than {MAX_NESTING} deep")

    def _peek(self) -> str:
        return self._tokens[self._at][0]

    def _take(self, token: str) -> bool:
        found = self._peek() == token
        self._at += found
        return found

    def _require(self, token: str) -> None:
        if not self._take(token):
            raise self._expected(repr(token))

    def _expected(self, what: str) -> ValueError:
        token, position = self._tokens[self._at]
        where = f"at character {position + 1}" if token else "at the end"
        return ValueError(f"expected {what} {where} of {self._text!r}")
