from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from stationioc import Record, Refused, Transaction
from stationioc.layout.values import PvValue, to_number

from . import frames
from .bits import set_bit
from .dictionary import Object
from .layout import Layout
from .model import CanopenIo, CanopenOptions
from .node import Receiver
from .node_driver import NodeDriver
from .pdo import LAST_SYNCHRONOUS, Pdo
from .tpdo import Tpdo


class Canopen(NodeDriver[CanopenOptions, CanopenIo]):
    def prepare(self) -> None:
        super().prepare()
        self._layout = Layout(self.options, self.records, self.refuse)
        self._inputs = {record: pdo for record, pdo in self._layout.carriers.items() if not record.fields.output}

    def configure(self) -> None:
        sdo, layout = self.node.sdo, self._layout
        settings = {address: data for address, data in layout.settings.items() if not sdo.holds(*address, data)}
        pdos = {pdo: differences for pdo in layout.pdos if any(differences := pdo.differences(sdo))}
        if settings or pdos:
            self.node.command(frames.PAUSE)
        for address, data in settings.items():
            sdo.write(*address, data)
        for pdo, (_, remap) in pdos.items():
            pdo.save(sdo, remap)

    def receivers(self) -> list[Receiver]:
        decoders: dict[Pdo, dict[Record[CanopenIo], Callable[[bytes], PvValue]]] = defaultdict(dict)
        for record, pdo in self._inputs.items():
            decoders[pdo][record] = partial(self._from_frame, record, pdo)
        shared = self.link.timeout, self.publish, self.count_lost
        self._tpdos = {pdo: Tpdo(pdo.identifier, pdo.length, decoders[pdo], pdo.every, *shared) for pdo in decoders}
        return list(self._tpdos.values())

    def _from_frame(self, record: Record[CanopenIo], pdo: Pdo, frame: bytes) -> PvValue:
        return self._decode(record, pdo.slots[self._layout.objects[record].address].take(frame))

    def _decode(self, record: Record[CanopenIo], data: bytes) -> PvValue:
        return self._layout.objects[record].decode(data, record.io.bit)

    def open(self) -> None:
        super().open()
        for record, pdo in self._inputs.items():
            if record.scan == "I/O Intr":
                self._tpdos[pdo].start(self.node, record, self.read)

    def transactions(self, records: Sequence[Record[CanopenIo]]) -> Iterable[Transaction]:
        synchronous = [record for record in records if record in self._inputs and self._inputs[record].every]
        if synchronous:
            yield Transaction(synchronous, self.syncing())
        for record in records:
            if record not in self._inputs:
                yield from super().transactions([record])
            elif record not in synchronous:
                yield Transaction([record], partial(self._refresh, record))

    def _refresh(self, record: Record[CanopenIo]) -> None:
        self._tpdos[self._inputs[record]].refresh(self.node, record, self.read)

    def reads_back(self, record: Record[CanopenIo]) -> bool:
        return self._layout.objects[record].readable

    def read(self, record: Record[CanopenIo]) -> PvValue:
        self.check()
        return self._decode(record, self._upload(self._layout.objects[record]))

    def _upload(self, source: Object | None) -> bytes:
        assert source
        return self.node.sdo.read(*source.address, source.size if source.is_number else None)

    def write_output(self, record: Record[CanopenIo], value: PvValue) -> PvValue | None:
        target, sdo, bit = self._layout.objects[record], self.node.sdo, record.io.bit
        if bit is None:
            data = target.checked(value)
        else:
            word = frames.number(self._upload(target))
            data = set_bit(word, bit, to_number(value)).to_bytes(target.size, "little")
        if pdo := self._layout.carriers.get(record):
            self._send(pdo, record, data)
        else:
            sdo.write(*target.address, data)
        return self._decode(record, data) if target.is_whole else None

    def _send(self, pdo: Pdo, record: Record[CanopenIo], data: bytes) -> None:
        target, sdo = self._layout.objects[record], self.node.sdo
        payload = pdo.pack(lambda at: data if at == target.address else self._upload(pdo.slots[at].object))
        if pdo.slots[target.address].take(payload) != data:
            raise Refused(f"the value does not fit the {pdo.slots[target.address].bits} bits that it has in {pdo}")
        self.link.send(frames.frame(pdo.identifier, payload))
        if pdo.transmission <= LAST_SYNCHRONOUS:
            self.bus.sync()
        if target.readable:
            self.confirm(record, self._decode(record, data))
        else:
            sdo.ping()
