"""How much a YAML document stands for, counted before any of it is built."""

from contextlib import suppress
from typing import NamedTuple

import yaml

from stationioc.yamlfile.macros import Scope, range_length

BYTES_A_VALUE = 256  # a long text counts as several values


class Expansion(NamedTuple):
    values: int = 1  # that must be built; the body of a range is built once, unless it uses $(N)
    names: int = 0  # that its ranges make, innermost
    numbered: bool = False


class Expansions:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._counted: dict[yaml.Node, Expansion] = {}

    def of(self, node: yaml.Node) -> Expansion:
        if isinstance(node, yaml.ScalarNode):
            return Expansion(1 + len(node.value) // BYTES_A_VALUE, 0, _uses_number(node.value))
        if node not in self._counted:
            self._counted[node] = Expansion()  # for an alias that contains itself
            is_mapping = isinstance(node, yaml.MappingNode)
            parts = [self._entry(*item) if is_mapping else self.of(item) for item in node.value]
            values, names, numbered = map(sum, zip(Expansion(), *parts, strict=True))
            self._counted[node] = Expansion(values, names, bool(numbered))
        return self._counted[node]

    def _entry(self, key: yaml.Node, value: yaml.Node) -> Expansion:
        body, repeats = self.of(value), None
        if not isinstance(key, yaml.ScalarNode):
            return body
        with suppress(ValueError):  # the builder will say so
            repeats = range_length(self._scope.expand(key.value)) if ".." in key.value else None
        if repeats is None:
            return Expansion(body.values, body.names, body.numbered or _uses_number(key.value))
        values = repeats + body.values * (repeats if body.numbered else 1)
        return Expansion(values, repeats * max(body.names, 1), _uses_number(key.value))


def _uses_number(text: str) -> bool:
    return "$(N)" in text or "$(N=" in text
