import logging
import time
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Self

import numpy as np

from stationioc import Driver, Readings, Record, Refused, Severity, Status, Transaction
from stationioc.epics import IO_INTR
from stationioc.layout.definitions import Definitions
from stationioc.layout.record_types import Output
from stationioc.links.stream import Stream

from . import finder
from .board import Board
from .model import CounterIo, CounterOptions, Discover, hosts
from .protocol import OUTPUTS

# The IOC sends its settings once the device is connected, and does not say when it has done.
WAIT_FOR_VAL = 5.0
WAIT_FOR_SAVED = 0.5  # an output with no `val` may have no saved value either

log = logging.getLogger(__name__)


class Counter(Driver[CounterOptions, CounterIo, Stream]):
    scan = IO_INTR
    links = ("udp", "serial", "none")

    @classmethod
    def own_records(cls, options: CounterOptions) -> Definitions:
        if options.discover:
            return {"found": {"type": "longin", "desc": "Boards that answered the last search"}}
        return {
            "board:type": {"type": "stringin", "desc": "What the board says it is"},
            "board:firmware": {"type": "stringin", "desc": "Its firmware's version"},
            "board:options": {"type": "longin", "desc": "Its options, a bit for each", "form": "Hex"},
            "board:sequence": {"type": "int64in", "desc": "The number of the last interval"},
            "board:missed": {"type": "int64in", "desc": "Intervals that were lost"},
            "board:repeated": {"type": "int64in", "desc": "Frames that came again, or too late"},
            "board:bad_frames": {"type": "int64in", "desc": "Frames that were spoilt or foreign"},
            "board:reboots": {"type": "int64in", "desc": "Times that it was found rebooted"},
        }

    def prepare(self) -> None:
        self.interval = self.options.interval
        if self.linked == bool(self.options.discover):
            self.refuse("give the device either a `link` to its board, or `discover` to look for boards")
        self._own = {record.key.removeprefix("board:"): record for record in self.records if record.io is None}
        self._shown: dict[str, object] = {}
        self._board = Board(self.options.board, self.options.interval)
        self._inputs: list[Record[CounterIo]] = []
        self._outputs: dict[tuple[str, int], Record[CounterIo]] = {}
        for record in self.records:
            if record.io is not None:
                self._add(record)

    def _add(self, record: Record[CounterIo]) -> None:
        kind, _ = place = record.io.place
        if self.options.discover:
            self.refuse("a device with `discover` is no board; this record belongs in its `layout`", record)
        elif record.fields.output != (kind in OUTPUTS):
            wanted = "an output, such as ao" if kind in OUTPUTS else "an input, such as ai"
            self.refuse(f"this needs {wanted}", record, kind)
        elif kind not in OUTPUTS:
            if record.scan != IO_INTR:
                self.refuse(f"it comes with each interval, so its scan is {IO_INTR}", record, kind)
            self._inputs.append(record)
        elif place in self._outputs:
            self.refuse(f"{self._outputs[place].key} sets this already", record, kind)
        else:
            self._outputs[place] = record
            if isinstance(record.fields, Output) and not (record.fields.restore or record.fields.is_command):
                record.fields = record.fields.changed(restore="push")

    def resume(self, previous: Self) -> None:
        self._board = previous._board

    def open(self) -> None:
        if self.options.discover:
            return
        self._board.open(self.link)
        self._set_at = time.monotonic()
        identity = self._board.identity
        firmware = ".".join(map(str, identity.firmware))
        self._show({"type": identity.type, "firmware": firmware, "options": identity.options})
        self._match_inputs(identity.inputs)

    def _match_inputs(self, sizes: dict[str, int]) -> None:
        places = [(kind, number) for kind, size in sizes.items() for number in range(1, size + 1)]
        positions = {place: position for position, place in enumerate(places, 1)}
        present = [record for record in self._inputs if record.io.place in positions]
        self._batch = [*present, self._own["sequence"]]
        self._positions = np.array([*(positions[record.io.place] for record in present), 0])
        if absent := [record for record in self._inputs if record.io.place not in positions]:
            log.warning("%s: the board has no %s %d", absent[0].name, *absent[0].io.place)
            self.publish(absent, Readings([None] * len(absent), status=Status.READ))

    def close(self) -> None:
        if not self.options.discover:
            self._board.close()
            self._show_counts()

    def idle(self) -> None:
        if self.options.discover:
            return
        board = self._board
        if board.counting and time.monotonic() >= board.due and (interval := board.read()):
            self.publish(self._batch, Readings(interval.values[self._positions], interval.end))
        if not board.counting:
            self._start_once_set()
        self._show_counts()

    def _start_once_set(self) -> None:
        unset = [record for place, record in self._outputs.items() if place not in self._board.agreed]
        wait = WAIT_FOR_VAL if any(record.fields.val is not None for record in unset) else WAIT_FOR_SAVED
        if unset and time.monotonic() < self._set_at + wait:
            return
        for record in unset:
            try:
                self.publish([record], self._read_back(record))
            except Refused:
                self.publish([record], Readings([None], status=Status.READ))
        self._board.start()

    def transactions(self, records: Sequence[Record[CounterIo]]) -> Iterable[Transaction]:
        return [Transaction([record], partial(self._read_back, record)) for record in records if record.fields.output]

    def _read_back(self, record: Record[CounterIo]) -> list[float]:
        return [self._board.get(record.io.place)]

    def write(self, record: Record[CounterIo], value: float) -> float | None:
        self._set_at = time.monotonic()
        try:
            return self._board.set(record.io.place, float(value))
        except TimeoutError as error:
            if record.io.place in self._board.agreed:
                raise
            # Losing the device has the IOC send its settings again; else counting would start without this one.
            raise ConnectionError(str(error)) from None

    def run(self) -> None:
        if not (discover := self.options.discover):
            return
        addresses = hosts(discover.addresses)
        while not self.stopping.is_set():
            boards = finder.search(addresses, discover.port, self.stopping)
            if not self.stopping.is_set():
                self._add_boards(boards, discover)
            self.stopping.wait(discover.period)

    def _add_boards(self, boards: dict[int, list[str]], discover: Discover) -> None:
        key, devices, links = str(self._own["found"].device), {}, {}
        keys = {"driver": "counter", "layout": discover.layout, "interval": self.options.interval}
        for board, addresses in sorted(boards.items()):
            if len(addresses) == 1:
                link = finder.link_name(key, board)
                links[link] = {"udp": addresses[0]}
                devices[f"{key}_{board}"] = keys | {"link": link, "board": board}
        self.found(devices=devices, links=links)
        clashes = [f"{' and '.join(sorted(at))} are each board {board}" for board, at in boards.items() if len(at) > 1]
        if clashes and sorted(clashes) != self._shown.get("clashes"):
            log.warning("%s: not added: %s", key, "; ".join(clashes))
        self._shown["clashes"] = sorted(clashes)
        alarm = (Status.STATE, Severity.MAJOR) if clashes else (Status.NO_ALARM, Severity.NO_ALARM)
        self.publish([self._own["found"]], Readings([sum(map(len, boards.values()))], None, *alarm))

    def _show_counts(self) -> None:
        board, conversation = self._board, self._board.conversation
        self._show({"missed": board.cadence.missed, "reboots": board.reboots})
        self._show({"repeated": conversation.repeated, "bad_frames": conversation.bad_frames})

    def _show(self, values: dict[str, object]) -> None:
        news = [key for key, value in values.items() if self._shown.get(key) != value]
        self._shown |= values
        self.publish([self._own[key] for key in news], [values[key] for key in news])
