"""What a server says about its variables and methods."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from asyncua.ua import DataValue, EnumValueType, NodeId, Range, Variant

from .library import ua
from .session import read
from .space import MAX_DEPTH, Space, UaNode
from .values import ANY, UaType, is_bad

_PROPERTIES = ("EngineeringUnits", "EURange", "EnumStrings", "EnumValues", "InputArguments", "OutputArguments")
_ATTRIBUTES = ("DataType", "ValueRank", "ArrayDimensions", "AccessLevel", "Value")
_READ, _WRITE = 1, 2
_ENUMERATION = ua.ObjectIds.Enumeration
_ABSTRACT = (ua.ObjectIds.BaseDataType, ua.ObjectIds.Number, ua.ObjectIds.Integer, ua.ObjectIds.UInteger)


@dataclass(frozen=True)
class Variable:
    description: str
    kind: UaType
    readable: bool
    writable: bool
    units: str
    range: tuple[float, float] | None


@dataclass(frozen=True)
class Method:
    description: str
    inputs: tuple[UaType, ...]
    outputs: tuple[UaType, ...]
    readable = False


async def describe(space: Space, nodes: Iterable[UaNode]) -> dict[UaNode, Variable | Method]:
    """Those of the nodes that are variables or methods."""
    wanted = [node for node in dict.fromkeys(nodes) if node.node_class in (ua.NodeClass.Variable, ua.NodeClass.Method)]
    ids = [node.id for node in wanted]
    properties = await _properties(space, ids)
    descriptions = dict(zip(ids, map(_value, await read(space.client, ids, "Description")), strict=True))
    variables = [node.id for node in wanted if node.node_class == ua.NodeClass.Variable]
    columns = [await read(space.client, variables, attribute) for attribute in _ATTRIBUTES]
    attributes = dict(zip(variables, zip(*columns, strict=True), strict=True))
    types = _Types(space)
    described: dict[UaNode, Variable | Method] = {}
    for node in wanted:
        own, description = properties[node.id], _text(descriptions[node.id])
        if node.node_class == ua.NodeClass.Method:
            inputs, outputs = [await types.of_arguments(own.get(f"{side}Arguments")) for side in ("Input", "Output")]
            described[node] = Method(description, inputs, outputs)
            continue
        *others, data = attributes[node.id]
        data_type, rank, lengths, access = map(_value, others)
        kind = _as_seen(await types.kind(data_type, rank, lengths), rank, data.Value)
        limits = own.get("EURange")
        described[node] = Variable(
            description,
            kind._replace(states=_states(own) or kind.states),
            readable=access is None or bool(access & _READ),
            writable=bool((access or 0) & _WRITE),
            units=_text(getattr(own.get("EngineeringUnits"), "DisplayName", None)),
            range=(limits.Low, limits.High) if isinstance(limits, Range) else None,
        )
    return described


class _Types:
    def __init__(self, space: Space) -> None:
        self._space = space
        self._known: dict[NodeId, UaType] = {}

    async def of_arguments(self, arguments: object) -> tuple[UaType, ...]:
        valid = [argument for argument in _listed(arguments) if hasattr(argument, "ValueRank")]  # not a ua.Argument
        return tuple([await self.kind(each.DataType, each.ValueRank, each.ArrayDimensions) for each in valid])

    async def kind(self, data_type: NodeId, rank: int | None, lengths: Sequence[int] | None) -> UaType:
        if data_type not in self._known:
            self._known[data_type] = await self._built_in(data_type)
        return self._known[data_type]._replace(dimensions=max(rank or 0, 0), length=lengths[0] if lengths else 0)

    async def _built_in(self, data_type: NodeId) -> UaType:
        base: NodeId | None = data_type
        for _ in range(MAX_DEPTH):
            if not isinstance(base, NodeId):
                break
            number = base.Identifier if base.NamespaceIndex == 0 else None
            if number == _ENUMERATION:
                return UaType("Int32", states=_states((await _properties(self._space, [data_type]))[data_type]))
            if number in _ABSTRACT:
                break
            if number in range(1, 26):
                return UaType(ua.VariantType(number).name)
            base = await self._space.parent(base)
        return UaType(ANY)


def _as_seen(kind: UaType, rank: int | None, variant: Variant | None) -> UaType:
    """With what the declaration leaves open taken from the present value."""
    if variant is None or variant.Value is None:
        return kind._replace(dimensions=1) if rank == 0 else kind
    if kind.name == ANY:
        kind = kind._replace(name=variant.VariantType.name)
    if variant.is_array:
        kind = kind._replace(dimensions=len(variant.Dimensions or ()) or 1)
    return kind._replace(length=max(kind.length, len(variant.Value) if isinstance(variant.Value, list | bytes) else 0))


async def _properties(space: Space, nodes: list[NodeId]) -> dict[NodeId, dict[str, object]]:
    await space.load(nodes)
    wanted = [
        (node, name, own) for node in nodes for name, own in space.properties(node).items() if name in _PROPERTIES
    ]
    found: dict[NodeId, dict[str, object]] = {node: {} for node in nodes}
    for (node, name, _), data in zip(wanted, await read(space.client, [own for *_, own in wanted]), strict=True):
        found[node][name] = _value(data)
    return found


def _states(properties: dict[str, object]) -> tuple[tuple[int, str], ...]:
    values = [value for value in _listed(properties.get("EnumValues")) if isinstance(value, EnumValueType)]
    coded = tuple((value.Value, _text(value.DisplayName)) for value in values)
    return coded or tuple(enumerate(map(_text, _listed(properties.get("EnumStrings")))))


def _value(data: DataValue) -> Any:
    return None if data.Value is None or (data.StatusCode and is_bad(data.StatusCode)) else data.Value.Value


def _listed(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


def _text(text: object) -> str:
    words = (getattr(text, "Text", None) or "").replace("\0", " ").split()
    return " ".join(words).encode(errors="replace").decode()
