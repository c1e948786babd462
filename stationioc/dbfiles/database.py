"""The grammar of a database, from lines to records."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from stationioc.dbfiles.scanner import QUOTED, Line, Scanner, fault
from stationioc.dbfiles.values import unquote
from stationioc.yamlfile.faults import Place

_BARE = r"[\w\-+:.\[\]<>;]+"
_TAGGED = re.compile(r"^[ \t]*#[ \t]*%[ \t]*(.*)", re.MULTILINE)
_DEFINITIONS = r"(breaktable|device|driver|function|link|menu|recordtype|registrar|variable)\b"


class Value(NamedTuple):
    text: str
    place: Place


class Note(NamedTuple):
    """Something that is not taken as it stands."""

    place: Place
    subject: str
    message: str


@dataclass(eq=False)
class DbRecord:
    type: str
    name: str
    place: Place
    fields: dict[str, Value] = field(default_factory=dict)
    info: dict[str, Value] = field(default_factory=dict)
    aliases: dict[str, Place] = field(default_factory=dict)
    comments: list[Value] = field(default_factory=list)  # those that start with %, before it and in it

    def text(self, name: str) -> str:
        return self.fields[name].text.strip() if name in self.fields else ""


@dataclass
class Database:
    records: dict[str, DbRecord] = field(default_factory=dict)
    names: dict[str, DbRecord] = field(default_factory=dict)  # aliases too
    notes: list[Note] = field(default_factory=list)


def parse(lines: Iterable[Line]) -> Database:
    return _Grammar(Scanner(lines)).parse()


class _Grammar:
    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner
        self._database = Database()
        self._comments: list[Value] = []

    def parse(self) -> Database:
        scanner, database = self._scanner, self._database
        while not scanner.ended:
            place, self._comments = scanner.place, self._tagged()
            if word := scanner.take(_DEFINITIONS):
                subject = word + self._bracketed(r"\(")
                if scanner.sees(r"\{"):
                    self._bracketed(r"\{")
                database.notes.append(Note(place, subject, "left out; only records are read"))
            elif scanner.take(r"alias\b"):
                name, alias = self._pair()
                if name in database.names:
                    self._alias(database.names[name], alias, place)
                else:
                    database.notes.append(Note(place, alias, f"left out; an alias of {name}, which is not defined"))
            else:
                scanner.need(r"g?record\b", "record, alias, or an include on a line of its own")
                self._record(*self._pair(), place)
        return database

    def _record(self, kind: str, name: str, place: Place) -> None:
        database = self._database
        record = database.names.get(name)
        if kind == "#" or (kind == "*" and not record):
            self._body(DbRecord(kind, name, place), aliases=False)
            if record:
                del database.records[record.name]
                for gone in (record.name, *record.aliases):
                    del database.names[gone]
            elif kind == "*":
                database.notes.append(Note(place, name, "left out; adds to no record"))
            return
        if not record:
            record = database.records[name] = database.names[name] = DbRecord(kind, name, place)
        elif kind not in ("*", record.type):
            first = f"{record.place.file}:{record.place.line}"
            raise fault(place, f"{name} is of type {record.type} at {first}, and cannot also be {kind}")
        self._body(record, aliases=True)
        record.comments += self._comments

    def _tagged(self) -> list[Value]:
        """Of the comments before the next token."""
        gap, (file, line) = self._scanner.gap, self._scanner.place
        found = _TAGGED.finditer(gap) if "%" in gap else ()
        return [Value(each[1], Place(file, max(line - gap.count("\n", each.start()), 1))) for each in found]

    def _body(self, record: DbRecord, aliases: bool) -> None:
        scanner = self._scanner
        if not scanner.take(r"\{"):
            return
        while not scanner.take(r"\}"):
            place = scanner.place
            self._comments += self._tagged()
            word = scanner.need(r"(field|info|alias)\b", f"field, info, alias or the }} that ends {record.name}")
            scanner.need(r"\(", "(")
            name = self._name()
            if word != "alias":
                scanner.need(",", "a comma")
                entries, key = (record.fields, name.upper()) if word == "field" else (record.info, name)
                entries[key] = Value(self._value(), place)
            elif aliases:
                self._alias(record, name, place)
            else:
                record.aliases[name] = place
            scanner.need(r"\)", ")")

    def _alias(self, record: DbRecord, alias: str, place: Place) -> None:
        other = self._database.names.setdefault(alias, record)
        if other is not record or alias == record.name:
            raise fault(place, f"the name {alias} is already taken by the record {other.name}")
        record.aliases[alias] = place

    def _pair(self) -> tuple[str, str]:
        self._scanner.need(r"\(", "(")
        first = self._name()
        self._scanner.need(",", "a comma")
        second = self._name()
        self._scanner.need(r"\)", ")")
        return first, second

    def _name(self) -> str:
        return self._scanner.take(rf"{_BARE}|\*") or self._scanner.need(QUOTED, "a name")[1:-1]

    def _value(self) -> str:
        if self._scanner.sees(r"[{\[]"):
            return self._bracketed(r"[{\[]")
        return self._scanner.take(_BARE) or unquote(self._scanner.need(QUOTED, "a value"))

    def _bracketed(self, opening: str) -> str:
        """The tokens up to the matching bracket, without spaces or comments."""
        tokens, depth = [self._scanner.need(opening, "a bracket")], 1
        what = f"the end of the {tokens[0]} on line {self._scanner.place.line}"
        while depth:
            tokens.append(self._scanner.need(rf"""{QUOTED}|[\w.+-]+|[^"]""", what))
            depth += (tokens[-1] in "([{") - (tokens[-1] in ")]}")
        return "".join(tokens)
