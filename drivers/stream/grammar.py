"""The structure of a protocol file. Its strings stay tokens, since a record's arguments can change what they mean."""

import codecs
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from stationioc.dbfiles.scanner import QUOTED, Line, Scanner, fault
from stationioc.errors import unknown
from stationioc.text import read_text
from stationioc.yamlfile.faults import Place

MAX_BYTES = 4 * 2**20
MAX_ITEMS = 10_000  # commands in a protocol, with those that it calls; or tokens in a value
HANDLERS = ("@init", "@mismatch", "@replytimeout", "@readtimeout", "@writetimeout")

_WORD = r"""[^\s,;{}=()$'"#]+"""
_TOKEN = rf"""{QUOTED}|\$(?:[0-9]|\{{[^\s{{}};=]+\}}|[^\s,;{{}}=()$'"#+*/-]+)|{_WORD}|[,()]"""


class Token(NamedTuple):
    text: str
    place: Place
    gap: str = ""
    """A space, if anything stood before it."""


Value = tuple[Token, ...]


class Statement(NamedTuple):
    name: str
    value: Value
    place: Place


@dataclass
class Definition:
    """A protocol, with the variables and handlers that held where it was written."""

    name: str
    place: Place
    variables: dict[str, Value] = field(default_factory=dict)
    handlers: dict[str, list[Statement]] = field(default_factory=dict)
    statements: list[Statement] = field(default_factory=list)
    is_called: bool = False


class ProtocolFile:
    """Raises `StationError`, with the file and line."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = _bytes_of(path)
        self.definitions: dict[str, Definition] = {}  # by name in lower case
        self._scanner = Scanner(Line(Place(path, n), text) for n, text in enumerate(self.text.split("\n"), 1))
        self._read()

    def _read(self) -> None:
        scanner, common = self._scanner, Definition("", Place(self.path, 1))
        while not scanner.ended:
            if scanner.take(";"):
                continue
            place, name = scanner.place, scanner.need(_WORD, "the name of a protocol or a variable")
            if self._setting(common, name.lower(), place):
                continue
            scanner.need(r"\{", f"= or {{ after {name}")
            if earlier := self.definitions.get(name.lower()):
                raise fault(place, f"the protocol {name} is already defined on line {earlier.place.line}")
            definition = Definition(name, place, dict(common.variables), dict(common.handlers))
            definition.statements = self._block(name, place, definition)
            self.definitions[name.lower()] = definition

    def _setting(self, scope: Definition, name: str, place: Place) -> bool:
        """Take an assignment or a handler, if this is one."""
        if name.startswith("@"):
            if name not in HANDLERS:
                raise fault(place, unknown("handler", name, HANDLERS))
            self._scanner.need(r"\{", f"{{ after {name}")
            scope.handlers[name] = self._block(name, place, None)
        elif self._scanner.take("="):
            if name[0].isdigit():
                raise fault(place, f"the name of a variable cannot begin with a digit: {name}")
            scope.variables[name] = expanded(self._value(), scope.variables)
        else:
            return False
        return True

    def _block(self, title: str, start: Place, scope: Definition | None) -> list[Statement]:
        """Up to its closing brace. A handler has no scope of its own."""
        scanner, statements = self._scanner, list[Statement]()
        ending = f"the }} that ends {title} of line {start.line}"
        while not scanner.take(r"\}"):
            if scanner.take(";"):
                continue
            place, name = scanner.place, scanner.need(_WORD, f"a command, or {ending}").lower()
            if scope and self._setting(scope, name, place):
                continue
            if scanner.sees("[={]"):
                raise fault(place, f"{name} cannot be defined here; is {ending} missing?")
            value = self._value()
            if not value and (called := self.definitions.get(name)):
                called.is_called = True
                statements += called.statements
            else:
                statements.append(Statement(name, value, place))
            if len(statements) > MAX_ITEMS:
                raise fault(place, f"{title} has more than {MAX_ITEMS:,} commands")
        return statements

    def _value(self) -> Value:
        scanner = self._scanner
        value = tuple(_tokens(scanner))
        if not scanner.take(";") and not scanner.sees(r"\}") and not scanner.ended:
            if scanner.sees("['\"]"):
                raise fault(scanner.place, "a quote is not closed on its line")
            scanner.need(";", "a semicolon")
        return value


def tokens_of(text: str, place: Place) -> Value:
    """Those of an argument that is used outside quotes."""
    scanner = Scanner([Line(place, text)])
    value = tuple(_tokens(scanner))
    if not scanner.ended:
        raise fault(place, f"the argument {text!r} cannot stand outside quotes")
    return value


def _tokens(scanner: Scanner) -> Iterator[Token]:
    while not scanner.ended:
        place, gap = scanner.place, scanner.gap
        if (text := scanner.take(_TOKEN)) is None:
            return
        yield Token(text if text[0] in "'\"" else text.lower(), place, " " * bool(gap))


def variable_name(reference: str) -> str:
    return reference[1:].removeprefix("{").removesuffix("}").lower()


def value_of(name: str, variables: Mapping[str, Value], place: Place) -> Value:
    if name not in variables:
        raise fault(place, unknown("variable", name, variables))
    return variables[name]


def expanded(value: Value, variables: Mapping[str, Value]) -> Value:
    """With each variable that stands outside quotes replaced. Arguments stay."""
    tokens: list[Token] = []
    for token in value:
        if token.text[0] == "$" and not (name := variable_name(token.text)).isdigit():
            given = value_of(name, variables, token.place)
            tokens += (each._replace(gap=each.gap if index else token.gap) for index, each in enumerate(given))
        else:
            tokens.append(token)
        if len(tokens) > MAX_ITEMS:
            raise fault(token.place, f"the value has more than {MAX_ITEMS:,} parts")
    return tuple(tokens)


def _bytes_of(path: Path) -> str:
    """A character for each byte, since a string is sent as it was saved, in whatever code page."""
    text = read_text(path, MAX_BYTES, "latin-1")
    if "\0" in text[:100]:  # UTF-16
        return read_text(path, MAX_BYTES).encode().decode("latin-1")
    return text.removeprefix(codecs.BOM_UTF8.decode("latin-1"))
