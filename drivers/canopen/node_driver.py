"""What every CANopen driver does: start its node, watch over it, and show its state and emergencies."""

import time
from collections.abc import Callable
from typing import Annotated, Self, TypeVar

from canopen.emcy import EmcyError
from pydantic import Field, model_validator

from stationioc import Driver, Duration, Integer, Model, Readings, Record, Refused, Severity, StationError, Status
from stationioc.layout.definitions import Definitions
from stationioc.layout.record import IoT
from stationioc.layout.values import PvValue
from stationioc.links.can_bus import CanBus

from . import frames
from .bus import Bus
from .node import CanNode, Receiver

READBACKS, READBACK_PAUSE = 3, 0.02
_UNKNOWN = 255


class NodeOptions(Model):
    node: Annotated[Integer, Field(ge=1, le=127)]
    """The node's id on the CAN bus."""
    guard: Annotated[Duration, Field(ge=0.05, le=60)] = 1.0
    """How often the node is asked whether it is alive (node guarding)."""
    heartbeat: Annotated[Duration, Field(ge=0.01, le=65)] | None = None
    """Has the node send a heartbeat with this period, in place of node guarding."""
    life_factor: Annotated[Integer, Field(ge=2, le=255)] = 3
    """The node counts as lost after this many periods of silence."""

    @model_validator(mode="after")
    def _one_watch(self) -> Self:
        if self.heartbeat and "guard" in self.model_fields_set:
            raise ValueError("a node has guard or heartbeat, not both")
        return self


NodeOptionsT = TypeVar("NodeOptionsT", bound=NodeOptions)


class NodeDriver(Driver[NodeOptionsT, IoT, CanBus]):
    """A subclass has `configure`, `receivers` and `write_output`."""

    links = ("can",)
    heartbeat_unit = 0.001

    node: CanNode
    bus: Bus
    _claimed = False
    _lost = _emergencies = 0
    _emergency: Readings = Readings(["", 0])

    @classmethod
    def own_records(cls, options: NodeOptions) -> Definitions:
        states = [{"label": label, "code": code} for code, label in ({_UNKNOWN: "Unknown"} | frames.STATES).items()]
        return {
            "nmt:state": {"type": "mbbi", "desc": "What the node last reported", "states": states},
            "emcy:text": {"type": "lsi", "desc": "The last emergency", "sizv": 256},
            "emcy:code": {"type": "longin", "desc": "Its error code", "form": "Hex"},
            "emcy:count": {"type": "int64in", "desc": "Emergencies"},
            "emcy:clear": {"type": "bo", "desc": "Put 1 to end the alarm", "command": True, "val": 0},
            "pdo:lost": {"type": "int64in", "desc": "Frames that were due and did not come"},
        }

    def prepare(self) -> None:
        self._own = {record.key: record for record in self.records if record.io is None}
        self._shown: dict[str, int] = {}

    def resume(self, previous: Self) -> None:
        self._lost, self._emergencies, self._emergency = previous._lost, previous._emergencies, previous._emergency

    def configure(self) -> None:
        """Set the node up, before it is started."""

    def receivers(self) -> list[Receiver]:
        raise NotImplementedError

    def write_output(self, record: Record[IoT], value: PvValue) -> PvValue | None:
        raise NotImplementedError

    def describe(self, emergency: bytes) -> str:
        return str(EmcyError(frames.number(emergency[:2]), emergency[2], emergency[3:], 0).get_desc())

    def open(self) -> None:
        self.bus = Bus.of(self.link)
        self.node = node = self.bus.claim(self.options.node)
        self._claimed = True
        node.find(guarding=not self.options.heartbeat)
        if node.state == frames.STOPPED:  # it would not answer SDO requests
            node.command(frames.PAUSE)
        self.configure()
        if self.options.heartbeat:
            units = round(self.options.heartbeat / self.heartbeat_unit)
            node.sdo.ensure(frames.HEARTBEAT_TIME, 0, units.to_bytes(2, "little"))
        self.bus.subscribe(node, self.receivers())
        node.command(frames.START)
        self._started_at, self._guard_at = time.monotonic(), 0.0
        node.unanswered = 0
        self._show_emergency(self._emergency)

    def close(self) -> None:
        if self._claimed:
            self._claimed = False
            self.node.release()
        self._show({"nmt:state": _UNKNOWN})

    def idle(self) -> None:
        node = self.node
        self._take_emergencies()
        self.check()
        with node.lock:
            for receiver in node.receivers:
                receiver.check()
        if not self.options.heartbeat and time.monotonic() >= self._guard_at:
            if node.unanswered:  # many newer nodes have no guarding
                node.probe()
            self._guard_at = time.monotonic() + self.options.guard
            node.guard()
        state = node.state if node.state is not None and node.state_at > self._started_at else _UNKNOWN
        self._show({"nmt:state": state, "pdo:lost": self._lost, "emcy:count": self._emergencies})

    def check(self) -> None:
        """Raises `ConnectionError` if the node has to be set up again."""
        node = self.node
        if node.booted:
            raise ConnectionError(f"node {node.number} has rebooted")
        # A report from just after the start may have been sent before it.
        if node.state not in (None, frames.OPERATIONAL) and node.state_at > self._started_at + self.link.timeout:
            raise ConnectionError(f"node {node.number} is {frames.STATES[node.state or 0].lower()}")
        now, heartbeat, factor = time.monotonic(), self.options.heartbeat, self.options.life_factor
        if heartbeat:
            since = now - factor * heartbeat
            if max(node.state_at, self._started_at) < since:
                is_heard = node.heard_at > now - heartbeat  # as after a reboot whose boot-up frame was missed
                raise ConnectionError(f"node {node.number} sends no heartbeat" if is_heard else node.silence())
        # Requests are counted, not seconds: while another device holds the link, none is sent.
        elif node.unanswered >= factor and now >= self._guard_at:
            raise ConnectionError(node.silence())

    def syncing(self) -> Callable[[], None]:
        """A transaction that sends SYNC, unless another has since its last turn: one serves every node."""
        last: tuple[float, int] | None = None

        def sync() -> None:
            nonlocal last
            self.check()
            if last is None or last[0] != self._started_at or last[1] == self.bus.syncs:
                self.bus.sync()
            last = self._started_at, self.bus.syncs

        return sync

    def write(self, record: Record[IoT], value: PvValue) -> PvValue | None:
        self.check()
        if record.io is not None:
            return self.write_output(record, value)
        if value:
            self._show_emergency(Readings(["", 0]))
        return 0

    def confirm(self, record: Record[IoT], value: PvValue) -> None:
        """Nothing acknowledges a PDO, so read its output back; more than once, as the node may take the SDO first."""
        for _ in range(READBACKS):
            try:
                if (found := self.read(record)) == value:
                    return
            except Refused as error:
                raise StationError(f"sent, but not confirmed: {error}") from None
            time.sleep(READBACK_PAUSE)
        raise StationError(f"node {self.node.number} reads back {found}, not {value}")

    def count_lost(self, count: int) -> None:
        self._lost += count

    def _take_emergencies(self) -> None:
        with self.node.lock:
            emergencies, count = list(self.node.emergencies), self.node.emergency_count
            self.node.emergencies.clear()
            self.node.emergency_count = 0
        self._emergencies += count
        for data, stamp in emergencies:
            code = frames.number(data[:2])
            if code or data[2]:  # a reset with a bit left in the error register ends one error of several
                text = f"0x{code:04X} {self.describe(data)}".strip() + f" ({data[2:].hex(' ').upper()})"
                self._show_emergency(Readings([text, code], stamp, Status.STATE, Severity.MAJOR))
            else:
                self._show_emergency(Readings(["", 0], stamp))

    def _show_emergency(self, emergency: Readings) -> None:
        self._emergency = emergency
        self.publish([self._own["emcy:text"], self._own["emcy:code"]], emergency)

    def _show(self, values: dict[str, int]) -> None:
        news = [key for key, value in values.items() if self._shown.get(key) != value]
        self._shown |= values
        self.publish([self._own[key] for key in news], [values[key] for key in news])
