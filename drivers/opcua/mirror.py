"""Keeps a device's records and its server's nodes in step."""

import logging
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from asyncua.client.ua_client import UaClient
from asyncua.ua import Variant

from stationioc import Driver, Readings, Record, Refused, Status
from stationioc.epics import IO_INTR
from stationioc.layout.values import PvValue

from .connection import UaConnection
from .model import NOTES_SIZE, OpcuaIo, OpcuaOptions
from .nodes import Method, Variable
from .security import Credentials
from .space import Space, UaNode
from .survey import Survey
from .values import UaSample, explain, from_arguments, invalid, to_arguments, to_variant

log = logging.getLogger(__name__)


@dataclass
class Memory:
    """What outlasts a connection, and a reload."""

    results: dict[UaNode, UaSample] = field(default_factory=dict)
    notes: str = ""
    regained_at: int = 0  # when the server last returned


class Mirror:
    def __init__(self, driver: Driver[OpcuaOptions, OpcuaIo], credentials: Credentials) -> None:
        self.memory = Memory()
        self._driver = driver
        self._credentials = credentials
        self._hardware = [record for record in driver.records if record.io is not None]
        self._own = [record for record in driver.records if record.io is None]
        self._name = next((record.device for record in driver.records), None) or "opcua"
        self._connection: UaConnection | None = None
        self._has_tried = False
        self._survey = Survey((), ())
        self._records: dict[UaNode, list[Record]] = {}
        self._first_times: dict[UaNode, int] = {}

    def open(self) -> None:
        if self._has_tried:
            self.memory.regained_at = time.time_ns()
        self._has_tried, self._first_times = True, {}
        self._connection = UaConnection(self._name, self._driver.options, self._credentials)
        self._survey = survey = self._connection.open(self._set_up, self._driver.stopping)
        self._records = defaultdict(list)
        for record, node in survey.nodes.items():
            self._records[node].append(record)
        if survey.found:
            self._driver.found(records=survey.found)
        self._take_notes(survey.notes)
        records = [record for record in self._driver.records if not self.is_readable(record)]
        self._publish([(record, sample) for record in records if (sample := self._standing(record))])

    async def _set_up(self, client: UaClient) -> Survey:
        assert self._connection
        survey = Survey(self._hardware, self._own)
        await survey.take(Space(client), self._driver.options.mount)
        watched = [node for node in dict.fromkeys(survey.nodes.values()) if survey.described[node].readable]
        refusals = await self._connection.subscribe(watched)
        survey.notes[:0] = [
            f"{record.key} has no subscription: {explain(refusals[node])}"
            for record, node in survey.nodes.items()
            if node in refusals
        ]
        return survey

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close()

    def _sound(self) -> UaConnection:
        if not self._connection:
            raise ConnectionError("not connected")
        self._connection.check()
        return self._connection

    def _take_notes(self, notes: list[str]) -> None:
        text = "; ".join(notes).encode(errors="replace")
        if len(text) >= NOTES_SIZE:
            text = text[: NOTES_SIZE - 40] + f"... ({len(notes)} in all)".encode()
        shown = text.decode(errors="ignore")
        if shown and shown != self.memory.notes:
            log.warning("%s: %s", self._name, shown)
        self.memory.notes = shown

    def update(self) -> None:
        """With the link held, so that news cannot overtake a put's outcome or a loss."""
        self._publish(
            [
                (record, self._timed(node, sample))
                for node, sample in self._sound().news().items()
                for record in self._records[node]
                if record.scan == IO_INTR or record.fields.output
            ]
        )

    def _publish(self, samples: Sequence[tuple[Record, UaSample]]) -> None:
        if samples:
            self._driver.publish([record for record, _ in samples], _readings([sample for _, sample in samples]))

    def _timed(self, node: UaNode, sample: UaSample) -> UaSample:
        """A value from before an outage must not be dated before the alarm that it ends."""
        is_first = self._first_times.setdefault(node, sample.time) == sample.time
        return sample._replace(time=max(sample.time, self.memory.regained_at)) if is_first else sample

    def is_readable(self, record: Record) -> bool:
        return record in self._survey.nodes and self._survey.described[self._survey.nodes[record]].readable

    def _standing(self, record: Record) -> UaSample | None:
        """What a record shows that has no variable to read. With None, an output keeps what was put."""
        if record in self._own:
            return UaSample(self.memory.notes, time.time_ns())
        if not (node := self._survey.nodes.get(record)):
            return invalid(Status.LINK)
        about = self._survey.described[node]
        if record.fields.output:
            return UaSample(0, time.time_ns()) if isinstance(about, Method) and not about.inputs else None
        if isinstance(about, Variable):
            return invalid(Status.READ_ACCESS)
        return self._timed(node, self.memory.results.get(node) or invalid(Status.UDF))

    def read(self, records: Sequence[Record]) -> Readings:
        nodes = {record: self._survey.nodes[record] for record in records if self.is_readable(record)}
        samples = zip(nodes.items(), self._sound().read(list(nodes.values())), strict=True)
        read = {record: self._timed(node, sample) for (record, node), sample in samples}
        return _readings([read.get(r) or self._standing(r) or invalid(Status.READ_ACCESS) for r in records])

    def write(self, record: Record, value: PvValue) -> object:
        connection = self._sound()
        if not (node := self._survey.nodes.get(record)):
            raise Refused(self._survey.faults[record])
        about = self._survey.described[node]
        if isinstance(about, Variable):
            held = connection.write(node, to_variant(about.kind, value), about.readable)
            return held and Readings(*held)
        if not about.inputs and not value:
            return 0
        return connection.call(node, to_arguments(about.inputs, value), partial(self._called, node, about))

    def _called(self, node: UaNode, method: Method, outputs: list[Variant]) -> int | None:
        result = self.memory.results[node] = UaSample(from_arguments(method.outputs, outputs), time.time_ns())
        self._publish([(record, result) for record in self._records[node] if not record.fields.output])
        return None if method.inputs else 0


def _readings(samples: Sequence[UaSample]) -> Readings:
    return Readings(*map(list, zip(*samples, strict=True)))
