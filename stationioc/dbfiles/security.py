"""The grammar of an access security file (.acf)."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from stationioc.dbfiles.scanner import QUOTED, Line, Scanner, fault
from stationioc.errors import unknown
from stationioc.yamlfile.faults import Place

_NAME = rf"{QUOTED}|[\w\-+:.\[\]<>;/]+"


@dataclass
class AsRule:
    level: int
    access: str  # NONE, READ or WRITE
    place: Place
    users: list[str] | None = None
    hosts: list[str] | None = None
    calc: str = ""


@dataclass
class AsGroup:
    place: Place
    inputs: dict[str, str] = field(default_factory=dict)  # by letter
    rules: list[AsRule] = field(default_factory=list)


def parse_security(lines: Iterable[Line]) -> dict[str, AsGroup]:
    """The access security groups, by name. Raises `StationError`."""
    scanner, groups = Scanner(lines), dict[str, AsGroup]()
    members: dict[str, dict[str, list[str]]] = {"UAG": {}, "HAG": {}}
    while not scanner.ended:
        place, kind = scanner.place, scanner.need(r"(UAG|HAG|ASG)\b", "UAG, HAG or ASG")
        name = _one(scanner)
        if name in members.get(kind, groups):
            raise fault(place, f"{kind} {name} is defined twice")
        if kind == "ASG":
            groups[name] = _group(scanner, members, place)
        else:
            members[kind][name] = _names(scanner, r"\{", r"\}") if scanner.sees(r"\{") else []
    return groups


def _names(scanner: Scanner, opening: str = r"\(", closing: str = r"\)") -> list[str]:
    scanner.need(opening, opening[1])
    names = []
    while not scanner.take(closing):
        if not scanner.take(","):
            name = scanner.need(_NAME, f"a name or {closing[1]}")
            names.append(name[1:-1] if name[0] in "\"'" else name)
    return names


def _one(scanner: Scanner) -> str:
    place, names = scanner.place, _names(scanner)
    if len(names) != 1:
        raise fault(place, "expected one name in the brackets")
    return names[0]


def _group(scanner: Scanner, members: dict[str, dict[str, list[str]]], place: Place) -> AsGroup:
    group, has_body = AsGroup(place), scanner.take(r"\{")
    while has_body and not scanner.take(r"\}"):
        place, word = scanner.place, scanner.need(r"(INP[A-U]|RULE)\b", "INPA to INPU, RULE or }")
        if word == "RULE":
            group.rules.append(_rule(scanner, members, place))
        else:
            group.inputs[word[-1]] = _one(scanner)
    return group


def _rule(scanner: Scanner, members: dict[str, dict[str, list[str]]], place: Place) -> AsRule:
    match _names(scanner):
        case [level, "NONE" | "READ" | "WRITE" as access, *_] if level.isascii() and level.isdecimal():
            rule, has_body = AsRule(int(level[:9]), access, place), scanner.take(r"\{")
        case _:
            raise fault(place, "expected a level, and NONE, READ or WRITE")
    while has_body and not scanner.take(r"\}"):
        place, word = scanner.place, scanner.need(r"(UAG|HAG|CALC)\b", "UAG, HAG, CALC or }")
        if word == "CALC":
            rule.calc = _one(scanner)
            continue
        listed = list((rule.users if word == "UAG" else rule.hosts) or ())
        for name in _names(scanner):
            if name not in members[word]:
                raise fault(place, unknown(word, name, members[word]))
            listed += members[word][name]
        rule.users, rule.hosts = (listed, rule.hosts) if word == "UAG" else (rule.users, listed)
    return rule
