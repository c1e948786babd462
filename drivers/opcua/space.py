"""Finding nodes in a server's address space."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from asyncua.client.ua_client import UaClient
from asyncua.ua import BrowseDescription, BrowseDirection, BrowseResult, NodeClass, NodeId, ReferenceDescription

from stationioc.errors import StationError, unknown

from .library import ua
from .model import NODE_ID
from .session import batched, read
from .values import explain, is_good

MAX_DEPTH = 12
MAX_NODES = 10_000  # under a mount, and under any one node

OBJECTS = ua.NodeId(ua.ObjectIds.ObjectsFolder)
_SERVER = ua.NodeId(ua.ObjectIds.Server)
_HAS_PROPERTY = ua.NodeId(ua.ObjectIds.HasProperty)
_STEP = re.compile(r"(?:&.|[^/])+", re.DOTALL)


@dataclass(frozen=True)
class UaNode:
    id: NodeId
    node_class: NodeClass
    owner: NodeId | None = None  # the object on which a method is called


@dataclass(frozen=True)
class MountedNode:
    """A node, as it was reached from the mount."""

    node: UaNode
    path: str
    names: tuple[str, ...]
    ancestors: frozenset[NodeId]


def parse_node_id(text: str) -> NodeId:
    try:
        return NodeId.from_string(text)
    except ua.UaError:
        raise StationError(f"{text!r} is not a NodeId, such as ns=2;i=7 or nsu=URI;s=Name") from None


def local(node_id: NodeId, namespace: int | None = None) -> NodeId:
    """Without what makes it an ExpandedNodeId."""
    return NodeId(node_id.Identifier, node_id.NamespaceIndex if namespace is None else ua.Int16(namespace))


class Space:
    """Remembers what it has browsed, so it serves for one connection."""

    def __init__(self, client: UaClient) -> None:
        self.client = client
        self._children: dict[NodeId, dict[str, ReferenceDescription]] = {}
        self._unbrowsable: dict[NodeId, str] = {}

    async def load(self, nodes: Iterable[NodeId]) -> None:
        new = [node for node in dict.fromkeys(nodes) if node not in self._children]
        for node, references in zip(new, await self._browse(new, BrowseDirection.Forward), strict=True):
            self._children[node] = _by_step(references)

    def properties(self, node: NodeId) -> dict[str, NodeId]:
        """Of a node that is loaded."""
        return {step: local(child.NodeId) for step, child in self._children[node].items()}

    async def parent(self, node: NodeId) -> NodeId | None:
        (references,) = await self._browse([node], BrowseDirection.Inverse)
        return local(references[0].NodeId) if references else None

    async def _browse(self, nodes: list[NodeId], direction: BrowseDirection) -> list[list[ReferenceDescription]]:
        hierarchical = ua.NodeId(ua.ObjectIds.HierarchicalReferences)
        wanted = [
            ua.BrowseDescription(node, direction, hierarchical, True, 0, ua.BrowseResultMask.All) for node in nodes
        ]
        return await batched(self._browse_some, wanted)

    async def _browse_some(self, wanted: list[BrowseDescription]) -> list[list[ReferenceDescription]]:
        results = await self.client.browse(ua.BrowseParameters(NodesToBrowse=wanted))
        found = [await self._whole(result) for result in results]
        for index, (description, result) in enumerate(zip(wanted, results, strict=True)):
            if result.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints and len(wanted) > 1:
                (found[index],) = await self._browse_some([description])
            elif not is_good(result.StatusCode):
                self._unbrowsable[description.NodeId] = explain(result.StatusCode)
        return found

    async def _whole(self, result: BrowseResult) -> list[ReferenceDescription]:
        references = list(result.References or ())
        while result.ContinuationPoint:
            enough = len(references) > MAX_NODES
            (result,) = await self.client.browse_next(ua.BrowseNextParameters(enough, [result.ContinuationPoint]))
            result.StatusCode.check()
            if enough:
                break
            references += result.References or ()
        return [reference for reference in references if not getattr(reference.NodeId, "ServerIndex", 0)]

    async def find(self, address: str, root: UaNode) -> UaNode:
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

    async def _identified(self, address: str) -> UaNode:
        parsed, namespace = parse_node_id(address), None
        if uri := getattr(parsed, "NamespaceUri", None):
            (data,) = await read(self.client, [ua.NodeId(ua.ObjectIds.Server_NamespaceArray)])
            if uri not in (uris := (data.Value and data.Value.Value) or []):
                raise StationError(unknown("namespace", uri, uris))
            namespace = uris.index(uri)
        node_id = local(parsed, namespace)
        (data,) = await read(self.client, [node_id], "NodeClass")
        if not data.Value or data.Value.Value is None:
            raise StationError(f"the server has no node {address}")
        is_method = data.Value.Value == NodeClass.Method
        return UaNode(node_id, data.Value.Value, await self.parent(node_id) if is_method else None)

    async def walk(self, root: UaNode, notes: list[str]) -> list[MountedNode]:
        """The variables and methods under a node: the nearest first, then by name."""
        found: list[MountedNode] = []
        level = [MountedNode(root, "", (), frozenset([root.id]))]
        count = 0
        while level:
            await self.load(entry.node.id for entry in level)
            parents, level = level, []
            for parent in parents:
                for entry in self._below(parent, notes):
                    if (count := count + 1) > MAX_NODES:
                        notes.insert(0, f"{entry.path} and all that follow are skipped: over {MAX_NODES:,} nodes")
                        return found
                    if entry.node.node_class != NodeClass.Object:
                        found.append(entry)
                    if entry.node.node_class != NodeClass.Method:
                        level.append(entry)
        return found

    def _below(self, parent: MountedNode, notes: list[str]) -> Iterable[MountedNode]:
        if why := self._unbrowsable.get(parent.node.id):
            notes.append(f"{parent.path or 'the mount'} cannot be browsed: {why}")
        for step, reference in self._children[parent.node.id].items():
            node, path = _child(parent.node, reference), f"{parent.path}/{step}".removeprefix("/")
            describes = reference.ReferenceTypeId == _HAS_PROPERTY and parent.node.node_class == NodeClass.Variable
            wanted = node.node_class in (NodeClass.Object, NodeClass.Variable, NodeClass.Method)
            if describes or not wanted or node.id == _SERVER:
                continue
            if node.id in parent.ancestors:
                notes.append(f"{path} is skipped: it loops back")
            elif len(parent.names) >= MAX_DEPTH:
                notes.append(f"{path} is skipped: over {MAX_DEPTH} levels deep")
            else:
                yield MountedNode(
                    node, path, (*parent.names, reference.BrowseName.Name or ""), parent.ancestors | {node.id}
                )


def _child(parent: UaNode, reference: ReferenceDescription) -> UaNode:
    is_method = reference.NodeClass == NodeClass.Method
    return UaNode(local(reference.NodeId), reference.NodeClass, parent.id if is_method else None)


def _by_step(references: list[ReferenceDescription]) -> dict[str, ReferenceDescription]:
    """Children, by how a path spells each."""
    children: dict[str, ReferenceDescription] = {}
    distinct = {local(reference.NodeId): reference for reference in references}.values()
    for reference in sorted(distinct, key=_order):
        step = re.sub("[&/=]", r"&\g<0>", reference.BrowseName.Name or "")
        while not step or step in children:
            step = f"{reference.BrowseName.NamespaceIndex}:{step}"
        children[step] = reference
    return children


def _order(reference: ReferenceDescription) -> tuple[str, int, str]:
    return reference.BrowseName.Name or "", reference.BrowseName.NamespaceIndex, reference.NodeId.to_string()
