"""The driver. It imports asyncua only when a file uses it, so that the schema needs no extra."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Self

from stationioc import Driver, Record, StationError, Transaction
from stationioc.epics import IO_INTR
from stationioc.layout.definitions import Definitions, text
from stationioc.layout.values import PvValue

from .model import INSTALL, NODE_ID, NOTES, NOTES_SIZE, OpcuaIo, OpcuaOptions

if TYPE_CHECKING:
    from .mirror import Mirror


class Opcua(Driver[OpcuaOptions, OpcuaIo]):
    scan = IO_INTR

    _mirror: "Mirror"

    @classmethod
    def own_records(cls, options: OpcuaOptions) -> Definitions:
        return {NOTES: text("Nodes that are renamed, skipped or gone", NOTES_SIZE)} if options.mount else {}

    def prepare(self) -> None:
        try:
            import asyncua  # noqa: F401
        except ImportError:
            raise StationError(INSTALL) from None
        from .mirror import Mirror
        from .security import Credentials

        self._check_address(self.options.mount, None, "mount")
        for record in self.records:
            if record.io is not None:
                self._check_address(record.io.node, record, "node")
                if not record.io.node and not self.options.mount:
                    self.refuse("this key is required, as the device has no mount", record, "node")
        try:
            self._mirror = Mirror(self, Credentials(self.options))
        except StationError as error:
            self.refuse(str(error), key="security")
        # The notes are lost with the server too. Before the first browse, they are all that shows its absence.
        for record in self.records:
            record.io = record.io or OpcuaIo()

    def _check_address(self, address: str | None, record: Record[OpcuaIo] | None, key: str) -> None:
        from .space import parse_node_id

        try:
            if address and NODE_ID.match(address):
                parse_node_id(address)
        except StationError as error:
            self.refuse(str(error), record, key)

    def resume(self, previous: Self) -> None:
        self._mirror.memory = previous._mirror.memory

    def open(self) -> None:
        self._mirror.open()

    def close(self) -> None:
        self._mirror.close()

    def idle(self) -> None:
        self._mirror.update()

    def transactions(self, records: Sequence[Record[OpcuaIo]]) -> Iterable[Transaction]:
        return [Transaction(records, partial(self._mirror.read, records))]

    def reads_back(self, record: Record[OpcuaIo]) -> bool:
        return self._mirror.is_readable(record)

    def write(self, record: Record[OpcuaIo], value: PvValue) -> object:
        return self._mirror.write(record, value)
