"""What is learnt at each connection: the node of each record, and the records that the mount calls for."""

from collections.abc import Sequence

from stationioc import Record, StationError
from stationioc.epics import MAX_NAME
from stationioc.layout.definitions import Definition

from .library import ua
from .model import OpcuaIo
from .mount import RESULT, MountedRecords, under
from .nodes import Method, Variable, describe
from .space import OBJECTS, Space, UaNode


class Survey:
    def __init__(self, records: Sequence[Record[OpcuaIo]], own: Sequence[Record[OpcuaIo]]) -> None:
        self.nodes: dict[Record[OpcuaIo], UaNode] = {}
        self.faults: dict[Record[OpcuaIo], str] = {}
        """Why each of the other records has no node."""
        self.described: dict[UaNode, Variable | Method] = {}
        self.found: dict[str, Definition] = {}
        self.notes: list[str] = []
        self._records = records
        self._own = own

    async def take(self, space: Space, mount: str | None) -> None:
        root = UaNode(OBJECTS, ua.NodeClass.Object)
        try:
            root = await space.find(mount or "", root)
        except StationError as error:
            raise StationError(f"cannot mount {mount}: {error}") from None
        entries = await space.walk(root, self.notes) if mount else []
        for record in self._records:
            try:
                if record.io.node:
                    self.nodes[record] = await space.find(record.io.node, root)
            except StationError as error:
                self.faults[record] = str(error)
        self.described = await describe(space, [*(entry.node for entry in entries), *self.nodes.values()])
        if mount:
            taken = {r.key: self.nodes.get(r) for r in self._records if r.io.node} | {r.key: None for r in self._own}
            prefix = self._own[0].name.removesuffix(self._own[0].key)
            mounted = MountedRecords(taken, MAX_NAME - len(prefix), self.notes)
            mounted.add_all(entries, self.described)
            self._lay_under_records(mounted)
        for record, node in list(self.nodes.items()):
            if node not in self.described:
                self.faults[record] = f"{record.io.node} is neither a variable nor a method"
                del self.nodes[record]
        self.notes[:0] = [f"{record.key} has no node: {why}" for record, why in self.faults.items()]

    def _lay_under_records(self, mounted: MountedRecords) -> None:
        self.found = mounted.definitions
        for record in self._records:
            if record.key in self.found:
                self.found[record.key] = under(record, self.found[record.key])
                self.nodes[record] = mounted.nodes[record.key]
            elif not record.io.node:
                what = "method that gives a result" if record.key.endswith(RESULT) else "variable or method"
                self.faults[record] = f"no {what} is mounted at this key"
