"""YAML as a tree of text that remembers its lines, with macros and ranges expanded.

Every scalar stays text until a model says what it is, so YAML's own typing rules never reach the user.
"""

import re
from collections.abc import Mapping
from pathlib import Path

import yaml

from stationioc.text import read_text
from stationioc.yamlfile.expansion import Expansions
from stationioc.yamlfile.faults import Faults, FaultyFile, Place
from stationioc.yamlfile.macros import Scope, expand_range

MAX_BYTES = 64 * 2**20
MAX_DEPTH = 32
MAX_NODES = 10_000_000
MAX_RECORDS = 2_000_000

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


class Scalar(str):
    """A scalar that knows its file, to which a path is relative."""

    __slots__ = ("file",)
    file: Path


class Entries(dict[str, "Node"]):
    __slots__ = ("places",)

    def __init__(self) -> None:
        self.places: dict[str, Place] = {}

    def put(self, key: str, value: "Node", place: Place) -> None:
        self[key] = value
        self.places[key] = place

    def under(self, other: "Entries") -> "Entries":
        """These entries with the other's laid over them. Mappings merge, key by key."""
        merged = Entries()
        for source in (self, other):
            for key, value in source.items():
                place = source.places[key]
                if "type" in self:  # a record, whose keys are in any letter case
                    key = next((mine for mine in self if mine.lower() == key.lower()), key)
                if isinstance(value, Entries) and isinstance(below := merged.get(key), Entries):
                    value = below.under(value)
                merged.put(key, value, place)
        return merged


class Items(list["Node"]):
    __slots__ = ("places",)

    def __init__(self) -> None:
        self.places: list[Place] = []


Node = Scalar | Entries | Items | None


def read_tree(path: Path, macros: Mapping[str, str], faults: Faults, texts: dict[Path, str]) -> Node:
    """`texts` has the files that were read before, and gains this one."""
    if path not in texts:
        texts[path] = read_text(path, MAX_BYTES)
    return parse_tree(texts[path], path, macros, faults)


def parse_tree(text: str, path: Path, macros: Mapping[str, str], faults: Faults) -> Node:
    try:
        _check_depth(text, path)
        root = yaml.compose(text, Loader=_Loader)
    except yaml.MarkedYAMLError as error:
        raise FaultyFile(_syntax_fault(error, text, path)) from None
    except yaml.reader.ReaderError as error:
        line = text.encode().count(b"\n", 0, error.position) + 1
        raise FaultyFile(f"{path}:{line}: not a YAML text file: {error.reason}") from None
    if not root:
        return None
    _check_size(root, Expansions(Scope(macros)), path)
    return _Builder(path, faults).build(root, Scope(macros), ())


def _check_size(node: yaml.Node, expansions: Expansions, path: Path) -> None:
    """The fault is placed at the innermost part that is too large by itself."""
    try:
        values, names, _ = expansions.of(node)
    except RecursionError:
        raise FaultyFile(f"{path}:{node.start_mark.line + 1}: aliases nest too deep") from None
    if values > MAX_NODES or names > MAX_RECORDS:
        for item in node.value:
            if (part := item[1] if isinstance(item, tuple) else item).start_mark.index > node.start_mark.index:
                _check_size(part, expansions, path)
        excess = f"{MAX_NODES:,} values" if values > MAX_NODES else f"{MAX_RECORDS:,} records"
        raise FaultyFile(f"{path}:{node.start_mark.line + 1}: expands to more than {excess}")


def as_tree(data: object, place: Place) -> Node:
    """Plain data as if it stood at that place, with no macros or ranges."""
    if isinstance(data, Mapping):
        branch = Entries()
        for key, value in data.items():
            branch.put(str(key), as_tree(value, place), place)
        return branch
    if isinstance(data, list | tuple):
        items = Items()
        items += (as_tree(item, place) for item in data)
        items.places = [place] * len(items)
        return items
    if data is None:
        return None
    text = Scalar(str(data).lower() if isinstance(data, bool) else data)
    text.file = place.file
    return text


def _check_depth(text: str, path: Path) -> None:
    # libyaml composes by recursion, and would overflow the C stack.
    depth = 0
    for event in yaml.parse(text, Loader=_Loader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            line = event.start_mark.line + 1 if event.start_mark else 1
            raise FaultyFile(f"{path}:{line}: nested more than {MAX_DEPTH} deep")


def _syntax_fault(error: yaml.MarkedYAMLError, text: str, path: Path) -> str:
    line = error.problem_mark.line if error.problem_mark else 0
    message = f"{path}:{line + 1}: not valid YAML: {error.problem}"
    if error.context_mark and error.context_mark.line != line:
        message += f", {error.context} from line {error.context_mark.line + 1}"
    source = "".join(text.split("\n")[line : line + 1])
    if "\t" in source[: len(source) - len(source.lstrip())]:
        message += "; indent with spaces, not tabs"
    elif "\xa0" in "".join(text.split("\n")[max(line - 1, 0) : line + 1]):
        message += "; there is a no-break space here or on the line before"
    elif source.lstrip().startswith("{") and ".." in source:
        message += "; put quotes around a key that starts with a range"
    elif re.search(r":\s.*:(\s|$)|:\s+[%@`*&!]", source):
        message += "; a value that ends in a colon, or starts with a sign such as %, needs quotes"
    elif re.search("mapping values are not allowed|expected (key|<block end>)", message):
        message += "; check the indentation of this line and the one before"
    return message


class _Builder:
    def __init__(self, path: Path, faults: Faults) -> None:
        self._path = path
        self._faults = faults
        self._nodes = 0

    def build(self, node: yaml.Node, scope: Scope, keys: tuple[str, ...]) -> Node:
        self._count(node, 1)
        if len(keys) > MAX_DEPTH:
            raise FaultyFile(f"{self._path}:{self._place(node).line}: an alias contains itself, or nests too deep")
        if isinstance(node, yaml.MappingNode):
            return self._branch(node, scope, keys)
        if isinstance(node, yaml.SequenceNode):
            items = Items()
            for index, item in enumerate(node.value):
                items.append(self.build(item, scope, (*keys, str(index))))
                items.places.append(self._place(item))
            return items
        if node.value in ("", "~", "null") and not getattr(node, "style", None):
            return None
        text = Scalar(self._expand(node, scope, keys))
        text.file = self._path
        return text

    def _branch(self, node: yaml.MappingNode, scope: Scope, keys: tuple[str, ...]) -> Entries:
        branch = Entries()
        merged: list[Node] = []
        for key_node, value_node in node.value:
            place = self._place(key_node)
            if not isinstance(key_node, yaml.ScalarNode):
                self._faults.add(place, keys, "a key must be text; put quotes around one that starts with a range")
            elif key_node.value == "<<" and not key_node.style:
                other = self.build(value_node, scope, (*keys, "<<"))
                merged += other if isinstance(other, list) else [other]
            else:
                self._entries(branch, self._expand(key_node, scope, keys), value_node, scope, keys, place)
        for other in merged:
            if not isinstance(other, Entries):
                self._faults.add(self._place(node), keys, "<< takes a mapping, or a list of them")
                continue
            for key in other:
                if key not in branch:
                    branch.put(key, other[key], other.places[key])
        return branch

    def _entries(
        self, branch: Entries, key: str, node: yaml.Node, scope: Scope, keys: tuple[str, ...], place: Place
    ) -> None:
        try:
            repeats = expand_range(key)
        except ValueError as error:
            self._faults.add(place, (*keys, key), str(error))
            return
        self._count(node, len(repeats))
        inner, value = None, None
        for name, number in repeats:
            # A body that does not use $(N) is built once, and later validated once.
            if inner is None or inner.number_used:
                inner = scope if number is None else Scope(scope.macros, number)
                value = self.build(node, inner, (*keys, name))
            if name in branch:
                self._faults.add(place, (*keys, name), f"repeated key; it is also on line {branch.places[name].line}")
            else:
                branch.put(name, value, place)

    def _expand(self, node: yaml.Node, scope: Scope, keys: tuple[str, ...]) -> str:
        try:
            return scope.expand(node.value)
        except ValueError as error:
            self._faults.add(self._place(node), keys, str(error), unexpanded=True)
            return str(node.value)

    def _count(self, node: yaml.Node, nodes: int) -> None:
        self._nodes += nodes
        if self._nodes > MAX_NODES:
            raise FaultyFile(f"{self._path}:{self._place(node).line}: expands to more than {MAX_NODES:,} values")

    def _place(self, node: yaml.Node) -> Place:
        return Place(self._path, node.start_mark.line + 1)
