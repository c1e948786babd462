"""Finding nodes in a server's address space."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from stationioc.errors import StationError, unknown

from .model import NODE_ID
from .session import batched, read
from .untyped import ua
from .values import explain, is_good

MAX_DEPTH = 12
MAX_NODES = 10_000  # under a mount, and under any one node

OBJECTS = ua.NodeId(ua.ObjectIds.ObjectsFolder)
_SERVER = ua.NodeId(ua.ObjectIds.Server)
_HAS_PROPERTY = ua.NodeId(ua.ObjectIds.HasProperty)
_STEP = re.compile(r"(?:&.|[^/])+", re.DOTALL)


@dataclass(frozen=True)
class Node:
    id: Any
    node_class: Any
    owner: Any = None  # the object on which a method is called


@dataclass(frozen=True)
class Entry:
    """A node, as it was reached from the mount."""

    node: Node
    path: str
    names: tuple[str, ...]
    ancestors: frozenset[Any]


def parse_node_id(text: str) -> Any:
    try:
        return ua.NodeId.from_string(text)
    except ua.UaError:
        raise StationError(f"{text!r} is not a NodeId, such as ns=2;i=7 or nsu=URI;s=Name") from None


def local(node_id: Any, namespace: int | None = None) -> Any:
    """Without what makes it an ExpandedNodeId."""
    return ua.NodeId(node_id.Identifier, node_id.NamespaceIndex if namespace is None else namespace)


class Space:
    """Remembers what it has browsed, so it serves for one connection."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._children: dict[Any, dict[str, Any]] = {}
        self._unbrowsable: dict[Any, str] = {}

    async def load(self, nodes: Iterable[Any]) -> None:
        new = [node for node in dict.fromkeys(nodes) if node not in self._children]
        for node, references in zip(new, await self._browse(new, ua.BrowseDirection.Forward), strict=True):
            self._children[node] = _by_step(references)

    def properties(self, node: Any) -> dict[str, Any]:
        """Of a node that is loaded."""
        return {step: local(child.NodeId) for step, child in self._children[node].items()}

    async def parent(self, node: Any) -> Any:
        (references,) = await self._browse([node], ua.BrowseDirection.Inverse)
        return local(references[0].NodeId) if references else None

    async def _browse(self, nodes: list[Any], direction: Any) -> list[list[Any]]:
        hierarchical = ua.NodeId(ua.ObjectIds.HierarchicalReferences)
        wanted = [
            ua.BrowseDescription(node, direction, hierarchical, True, 0, ua.BrowseResultMask.All) for node in nodes
        ]
        return await batched(self._browse_some, wanted)

    async def _browse_some(self, wanted: list[Any]) -> list[list[Any]]:
        results = await self.client.browse(ua.BrowseParameters(NodesToBrowse=wanted))
        found = [await self._whole(result) for result in results]
        for index, (description, result) in enumerate(zip(wanted, results, strict=True)):
            if result.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints and len(wanted) > 1:
                (found[index],) = await self._browse_some([description])
            elif not is_good(result.StatusCode):
                self._unbrowsable[description.NodeId] = explain(result.StatusCode)
        return found

    async def _whole(self, result: Any) -> list[Any]:
        references = list(result.References or ())
        while result.ContinuationPoint:
            enough = len(references) > MAX_NODES
            (result,) = await self.client.browse_next(ua.BrowseNextParameters(enough, [result.ContinuationPoint]))
            result.StatusCode.check()
            if enough:
                break
            references += result.References or ()
        return [reference for reference in references if not getattr(reference.NodeId, "ServerIndex", 0)]

    async def find(self, address: str, root: Node) -> Node:
        """Raises `StationError` if there is no such node."""
        if NODE_ID.match(address):
            return await self._identified(address)
        node = root
        for step in _STEP.findall(address):
            await self.load([node.id])
            if step not in (children := self._children[node.id]):
                raise StationError(unknown("node", step, children))
            node = _child(node, children[step])
        return node

    async def _identified(self, address: str) -> Node:
        parsed, namespace = parse_node_id(address), None
        if uri := getattr(parsed, "NamespaceUri", None):
            (data,) = await read(self.client, [ua.NodeId(ua.ObjectIds.Server_NamespaceArray)])
            if uri not in (uris := data.Value.Value or []):
                raise StationError(unknown("namespace", uri, uris))
            namespace = uris.index(uri)
        node_id = local(parsed, namespace)
        (data,) = await read(self.client, [node_id], "NodeClass")
        if data.Value.Value is None:
            raise StationError(f"the server has no node {address}")
        is_method = data.Value.Value == ua.NodeClass.Method
        return Node(node_id, data.Value.Value, await self.parent(node_id) if is_method else None)

    async def walk(self, root: Node, notes: list[str]) -> list[Entry]:
        """The variables and methods under a node: the nearest first, then by name."""
        found: list[Entry] = []
        level = [Entry(root, "", (), frozenset([root.id]))]
        count = 0
        while level:
            await self.load(entry.node.id for entry in level)
            parents, level = level, []
            for parent in parents:
                for entry in self._below(parent, notes):
                    if (count := count + 1) > MAX_NODES:
                        notes.insert(0, f"{entry.path} and all that follow are skipped: over {MAX_NODES:,} nodes")
                        return found
                    if entry.node.node_class != ua.NodeClass.Object:
                        found.append(entry)
                    if entry.node.node_class != ua.NodeClass.Method:
                        level.append(entry)
        return found

    def _below(self, parent: Entry, notes: list[str]) -> Iterable[Entry]:
        if why := self._unbrowsable.get(parent.node.id):
            notes.append(f"{parent.path or 'the mount'} cannot be browsed: {why}")
        for step, reference in self._children[parent.node.id].items():
            node, path = _child(parent.node, reference), f"{parent.path}/{step}".removeprefix("/")
            describes = reference.ReferenceTypeId == _HAS_PROPERTY and parent.node.node_class == ua.NodeClass.Variable
            wanted = node.node_class in (ua.NodeClass.Object, ua.NodeClass.Variable, ua.NodeClass.Method)
            if describes or not wanted or node.id == _SERVER:
                continue
            if node.id in parent.ancestors:
                notes.append(f"{path} is skipped: it loops back")
            elif len(parent.names) >= MAX_DEPTH:
                notes.append(f"{path} is skipped: over {MAX_DEPTH} levels deep")
            else:
                yield Entry(node, path, (*parent.names, reference.BrowseName.Name or ""), parent.ancestors | {node.id})


def _child(parent: Node, reference: Any) -> Node:
    is_method = reference.NodeClass == ua.NodeClass.Method
    return Node(local(reference.NodeId), reference.NodeClass, parent.id if is_method else None)


def _by_step(references: list[Any]) -> dict[str, Any]:
    """Children, by how a path spells each."""
    children: dict[str, Any] = {}
    distinct = {local(reference.NodeId): reference for reference in references}.values()
    for reference in sorted(distinct, key=_order):
        step = re.sub("[&/=]", r"&\g<0>", reference.BrowseName.Name or "")
        while not step or step in children:
            step = f"{reference.BrowseName.NamespaceIndex}:{step}"
        children[step] = reference
    return children


def _order(reference: Any) -> tuple[str, int, str]:
    return reference.BrowseName.Name or "", reference.BrowseName.NamespaceIndex, reference.NodeId.to_string()
