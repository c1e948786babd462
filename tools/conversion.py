"""From the files of a C IOC to YAML that our own loader has accepted."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import yaml

from stationioc.dbfiles.macros import parse_definitions
from stationioc.errors import StationError
from stationioc.kinds import PARTS
from stationioc.layout.loader import plan_file, read_top
from stationioc.layout.plan import EpicsFlags, Sources
from stationioc.yamlfile.faults import Fault, Faults, FaultyFile, Place
from stationioc.yamlfile.nodes import Entries, Node

WIDTH = 120
MAX_ROUNDS = 10

# What reads back as itself anywhere, with no quotes.
_PLAIN = re.compile(r"(?!null$)(?:[\w.(/]|[-+](?=[\w.]))(?:[\w.()/*+%<>=-]|:(?=\w)| (?=[\w(]))*", re.ASCII)


class Conversion(NamedTuple):
    text: str
    notes: list[str]
    found: int
    carried: int


def convert_file(path: Path, macros: Iterable[str] = (), folders: Sequence[str] = ()) -> Conversion:
    """What `run` would refuse is left out, with a note."""
    given = {name: value for text in macros for name, value in parse_definitions(text).items() if value is not None}
    flags = EpicsFlags(True, folders, is_epics=True, keeps_ports=True)
    sources, faults = Sources(path, PARTS, given, flags=flags), Faults()
    tree = read_top(sources, given, faults)[0].data
    notes = [*faults.warnings.values(), *(replace(fault, message=f"left out; {fault.message}") for fault in faults)]
    found, written = len(_records(tree)), Path(f"{path.name}.yaml")
    for name in [name for name in _records(tree) if ".." in name]:  # YAML would take it for a range
        notes += filter(None, [_drop(tree, Fault(Place(path, 1), ("records", name), "a PV's name cannot hold '.'"))])
    for _ in range(MAX_ROUNDS):
        text = _document(tree, notes)
        try:
            plan_file(Sources(written, PARTS, {}, texts={written: text}))
        except FaultyFile as error:
            if not (dropped := [note for fault in error.faults if (note := _drop(tree, fault))]):
                raise StationError(f"{path}: nothing written, since the YAML would not be valid:\n{error}") from None
            notes += dropped
        else:
            return Conversion(text, list(map(_line, notes)), found, len(_records(tree)))
    raise StationError(f"{path}: nothing written, since too much of it is not valid; try stationioc check")


def _records(tree: Entries) -> dict[str, Entries]:
    """By name: the mapping that holds the record, at the top or under a device."""
    devices = tree.get("devices")
    levels = [tree, *(devices.values() if isinstance(devices, Entries) else ())]
    holders = (level.get("records") for level in levels if isinstance(level, Entries))
    return {name: holder for holder in holders if isinstance(holder, Entries) for name in holder}


def _drop(tree: Entries, fault: Fault) -> Fault | None:
    """Take out the key that is at fault, or else its record."""
    keys = fault.keys[2:] if fault.keys[:1] == ("devices",) else fault.keys
    if keys[:1] != ("records",) or len(keys) < 2 or not (records := _records(tree).get(name := keys[1])):
        return None
    key = "".join(keys[2:3]) or "val" * fault.message.startswith("val:")
    if not isinstance(record := records[name], Entries) or (key and key not in record):
        return None
    holder, gone = (record, key) if key else (records, name)
    del holder[gone]
    return Fault(holder.places[gone], (name, key.upper())[: 1 + bool(key)], f"left out; {fault.message}")


def _line(note: Fault) -> str:
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(note))


def _document(tree: Entries, notes: list[Fault]) -> str:
    """A record or a rule on a line where it fits, and each note above the record that it is about."""
    records = _records(tree)
    comments: dict[str, list[str]] = {}
    for note in notes:
        comments.setdefault(note.keys[0] if note.keys and note.keys[0] in records else "", []).append(
            f"# {_line(note)}"
        )
    return "\n".join([*comments.get("", []), *_block(tree, comments, "")]) + "\n"


def _block(tree: Entries, comments: dict[str, list[str]], indent: str) -> Iterator[str]:
    for key, value in tree.items():
        if isinstance(value, list) and len(_flow(value)) > WIDTH / 2:
            yield from (f"{key}:", *(f"  - {_flow(item)}" for item in value))
        elif key in ("links", "devices") and isinstance(value, Entries):
            yield f"{key}:"
            for name, keys in value.items():
                yield f"  {_flow(name)}:"
                yield from _block(keys, comments, "    ") if isinstance(keys, Entries) else ()
        elif key != "records":
            yield f"{indent}{key}: {_flow(value)}"
    if isinstance(records := tree.get("records"), Entries) and records:
        yield f"{indent}records:"
        for name, keys in records.items():
            yield from (f"{indent}  {comment}" for comment in comments.get(name, ()))
            head, inner = f"{indent}  {_flow(name)}:", keys.items() if isinstance(keys, dict) else ()
            line = f"{head} {_flow(keys)}"
            yield from [line] if len(line) <= WIDTH else [head, *(f"{indent}    {k}: {_flow(v)}" for k, v in inner)]


def _flow(value: Node | str) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if _PLAIN.fullmatch(text := str(value)):
        return text
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=2**31).strip()
