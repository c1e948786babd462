"""Which object and which PDO each record has, and what the node must be told. No hardware is touched."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from stationioc import Record, StationError

from .dictionary import Dictionary, Object
from .frames import HEARTBEAT_TIME
from .model import CanopenIo, CanopenOptions, RpdoKeys
from .pdo import MAPPING, PARAMETERS, RPDO, TPDO, Pdo, given_pdos

_COMMANDS = (0x1003, 0x1010, 0x1011)  # a DCF may have values for these, but to write one is to act


class Layout:
    def __init__(
        self, options: CanopenOptions, records: Sequence[Record[CanopenIo]], refuse: Callable[..., None]
    ) -> None:
        self.objects: dict[Record[CanopenIo], Object] = {}
        self.carriers: dict[Record[CanopenIo], Pdo] = {}
        self.pdos: list[Pdo] = []
        """Those that the node is set up for."""
        self.settings: dict[tuple[int, int], bytes] = {}
        self._refuse = refuse
        self._available: dict[int, list[Pdo]] = {RPDO: [], TPDO: []}
        with self._at(None, "eds"):
            self.dictionary = Dictionary(options.eds, options.node)
            self._add_pdos("rpdo", RPDO, options.rpdo)
            self._add_pdos("tpdo", TPDO, options.tpdo)
            for record in records:
                if record.io is not None:
                    self._add_record(record)
            self._add_settings(options)

    @contextmanager
    def _at(self, record: Record[CanopenIo] | None, key: str) -> Iterator[None]:
        try:
            yield
        except StationError as error:
            self._refuse(str(error), record, key)

    def _add_pdos(self, key: str, first: int, options: Mapping[int, RpdoKeys]) -> None:
        with self._at(None, key):
            self._available[first] = list(given_pdos(self.dictionary, first, options))
            for pdo in self._available[first]:
                if pdo.index % MAPPING + 1 in options:
                    self._use(pdo)

    def _use(self, pdo: Pdo) -> None:
        if pdo not in self.pdos:
            pdo.check()
            if other := next((other for other in self.pdos if other.identifier == pdo.identifier), None):
                raise StationError(f"{other} and {pdo} both have the COB-ID 0x{pdo.identifier:X}")
            self.pdos.append(pdo)

    def _add_record(self, record: Record[CanopenIo]) -> None:
        with self._at(record, "object"):
            found = self.dictionary.find(record.io.object)
            _check_type(record, found)
            self.objects[record] = found
            with self._at(record, "via"):
                self._add_carrier(record, found)

    def _add_carrier(self, record: Record[CanopenIo], found: Object) -> None:
        output, via = record.fields.output, record.io.via
        pdo = next((pdo for pdo in self._available[RPDO if output else TPDO] if found.address in pdo.slots), None)
        unasked = record.scan == "I/O Intr" and not output
        if via == "sdo" and unasked:
            raise StationError("an input that is read by SDO needs a poller, not I/O Intr")
        if via == "sdo" or (via is None and (output or not (pdo or unasked))):
            return
        if not pdo:
            key = "rpdo" if output else "tpdo"
            raise StationError(f"no {key.upper()} carries {found}; add it to one under {key}, or use SDO")
        for address, slot in pdo.slots.items():
            if output and address != found.address and not (slot.object and slot.object.readable):
                raise StationError(f"{pdo} would overwrite 0x{address[0]:04X}:{address[1]}, which cannot be read")
        self._use(pdo)
        self.carriers[record] = pdo

    def _add_settings(self, options: CanopenOptions) -> None:
        restored = {found.address for record, found in self.objects.items() if record.fields.output}
        for each in self.dictionary:
            index = each.address[0]
            is_ours = index in PARAMETERS or index == HEARTBEAT_TIME or each.address in restored
            if each.writable and each.variable.value not in (None, "", b"") and not is_ours and index not in _COMMANDS:
                self.settings[each.address] = each.encode(each.given)
        for name, text in options.settings.items():
            with self._at(None, "settings"):
                found = self.dictionary.find(name)
                if not found.writable:
                    raise StationError(f"{found} is read-only")
                if found.address[0] in PARAMETERS or found.address[0] == HEARTBEAT_TIME:
                    raise StationError(f"{found} is set by the keys tpdo, rpdo and heartbeat")
                self.settings[found.address] = found.parse(text)


def _check_type(record: Record[CanopenIo], found: Object) -> None:
    kind, bit = record.fields.value_type, record.io.bit
    if not (found.writable if record.fields.output else found.readable):
        raise StationError(f"{found} is {'read' if record.fields.output else 'write'}-only")
    if found.is_text != (kind.element == "string") or bool(kind.capacity) == (found.is_number or found.is_text):
        holds = "a number" if found.is_number else "text" if found.is_text else "bytes, for a waveform of UCHAR"
        raise StationError(f"{found} holds {holds}, which does not suit a {record.fields.type} record")
    if bit is not None and not (found.is_whole and bit < found.bits):
        raise StationError(f"{found} has no bit {bit}")
    if bit is not None and not found.readable:
        raise StationError(f"{found} is write-only, so its other bits could not be kept")
