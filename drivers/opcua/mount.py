"""The records for a mounted subtree: their keys and their fields."""

import hashlib
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence

from stationioc import Record, StationError
from stationioc.epics import ELEMENTS, MAX_LABEL, MAX_STATES
from stationioc.layout.definitions import Definition
from stationioc.text import cut

from .nodes import Method, Variable
from .space import MountedNode, UaNode
from .values import ANY, NUMBERS, TEXTS, UaType, is_lone_scalar

RESULT = ":result"
FEWEST_ELEMENTS, MOST_ELEMENTS = 256, 2**20
MAX_DESC, MAX_EGU = 40, 7

_FTVL = {element: name for name, element in ELEMENTS.items()}
_OUTPUTS = {"ai": "ao", "bi": "bo", "mbbi": "mbbo", "longin": "longout", "int64in": "int64out", "lsi": "lso"}


class MountedRecords:
    """`taken` has the node of each record that exists, or None; `room` is the length that a key may have."""

    def __init__(self, taken: Mapping[str, UaNode | None], room: int, notes: list[str]) -> None:
        self.definitions: dict[str, Definition] = {}
        self.nodes: dict[str, UaNode] = {}
        self._taken = taken
        self._room = room
        self._notes = notes

    def add_all(self, entries: Sequence[MountedNode], described: Mapping[UaNode, Variable | Method]) -> None:
        # A name that needs no change has the first claim to its key.
        for entry in sorted(entries, key=lambda entry: _key(entry) != ":".join(entry.names)):
            try:
                self._add(entry, _definitions(described[entry.node]))
            except StationError as error:
                self._notes.append(f"{entry.path} is skipped: {error}")

    def _add(self, entry: MountedNode, by_suffix: dict[str, Definition]) -> None:
        key, room = _key(entry), self._room - max(map(len, by_suffix))
        mark = "_" + hashlib.sha256(entry.path.encode(errors="replace")).hexdigest()[:6]
        # The end of a name says more than its start.
        for choice in (key, key[max(len(key) + len(mark) - room, 0) :].lstrip(":") + mark):
            if len(choice) <= room and all(self._is_free(choice + suffix, entry.node) for suffix in by_suffix):
                break
        else:
            raise StationError("no name is left for it after the prefix")
        if choice != ":".join(entry.names):
            self._notes.append(f"{entry.path} is named {choice}")
        for suffix, definition in by_suffix.items():
            self.definitions[choice + suffix] = definition | {"io": {"node": entry.path}}
            self.nodes[choice + suffix] = entry.node

    def _is_free(self, key: str, node: UaNode) -> bool:
        return key not in self.nodes and self._taken.get(key, node) == node


def under(record: Record, found: Definition) -> Definition:
    """What of a definition is valid whether or not the file holds the record to its present type."""
    fields = record.fields
    if found["type"] == fields.type:
        return found
    keys = {"desc", "egu", "command", "io", "prec", *(("hopr", "lopr") if fields.type in ("ai", "ao") else ())}
    common = {key: value for key, value in found.items() if key in keys and key in type(fields).model_fields}
    return common | {"type": fields.type if found["type"] == "waveform" else found["type"]}


def _key(entry: MountedNode) -> str:
    bare = (re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name)) for name in entry.names)
    return ":".join(re.sub(r"[^A-Za-z0-9_+:;<>\[\]-]", "_", name) or "_" for name in bare)


def _definitions(node: Variable | Method) -> dict[str, Definition]:
    """By what follows the node's key."""
    described: Definition = {"desc": cut(node.description, MAX_DESC)}
    if isinstance(node, Variable):
        record = _input(node.kind)
        if record["type"] in ("ai", "longin", "int64in", "waveform"):
            record |= _display(node, str(record["type"]))
        return {"": described | (_output(record) if node.writable else record)}
    for kind in node.inputs:
        if kind.dimensions > 1 or kind.name not in (*NUMBERS, *TEXTS, ANY):
            raise StationError(f"no record holds its argument's type, {kind}")
    command = _output(_arguments(node.inputs)) if node.inputs else {"type": "bo"}
    result = {RESULT: _arguments(node.outputs)} if node.outputs else {}
    return {"": described | command | {"command": True}} | result


def _arguments(kinds: Sequence[UaType]) -> Definition:
    return _input(kinds[0]) if is_lone_scalar(kinds) else {"type": "lsi", "sizv": 4096}


def _output(record: Definition) -> Definition:
    return record | {"type": _OUTPUTS.get(str(record["type"]), record["type"])}


def _input(kind: UaType) -> Definition:
    element = "string" if kind.name in TEXTS else NUMBERS.get(kind.name)
    if (kind.name, kind.dimensions) == ("ByteString", 0) or (element and kind.dimensions == 1):
        nelm = min(max(FEWEST_ELEMENTS, 1 << (kind.length - 1).bit_length()), MOST_ELEMENTS)
        return {"type": "waveform", "ftvl": _FTVL[element or "uint8"], "nelm": nelm}
    if not element or kind.dimensions:
        raise StationError(f"no record holds its type, {kind}")
    if element == "string":
        return {"type": "lsi"}
    if kind.name == "Boolean":
        return {"type": "bi", "states": ["False", "True"]}
    if element.startswith("float"):
        return {"type": "ai", "prec": 3}
    states = [{"label": cut(label, MAX_LABEL), "code": code} for code, label in kind.states if label]
    distinct = len({state["label"] for state in states}) == len(states)
    if 0 < len(states) <= MAX_STATES and distinct and all(0 <= code < 2**32 for code, _ in kind.states):
        return {"type": "mbbi", "states": states}
    return {"type": "int64in" if element in ("uint32", "int64", "uint64") else "longin"}


def _display(variable: Variable, record_type: str) -> Definition:
    """The range is for display only: as drive limits, it would clamp a put that the server should turn down."""
    display: Definition = {"egu": cut(variable.units, MAX_EGU)}
    largest = {"longin": 2**31, "int64in": 2**63}.get(record_type, math.inf)
    if variable.range and all(abs(limit) < largest for limit in variable.range):
        display["lopr"], display["hopr"] = variable.range if largest == math.inf else map(int, variable.range)
    return display
