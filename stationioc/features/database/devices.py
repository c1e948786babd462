"""Where an input's value comes from, and where an output's goes: a link, a simulation link, or a driver."""

import math
from collections import deque
from enum import Enum, auto
from functools import partial
from typing import Annotated, ClassVar, TypeVar

import numpy as np

from stationioc.epics import Status
from stationioc.features.database.casts import cast
from stationioc.features.database.dbf import USHORT, AsYesOrNo, menu
from stationioc.features.database.engine import Steps
from stationioc.features.database.model import ASYNC, CONTINUE, RAW, USE_IVOV, Driving, Incoming, Outgoing, Simulable
from stationioc.features.database.record import INVALID, LEVELS, LINK, SOFT_ALARM
from stationioc.features.database.support import Support
from stationioc.layout.driver import Initial, Raw
from stationioc.layout.values import PvValue, ValueType
from stationioc.records import rules
from stationioc.records.rules import Alarm

S = TypeVar("S", bound=Simulable, covariant=True)
I = TypeVar("I", bound=Incoming, covariant=True)  # noqa: E741
O = TypeVar("O", bound=Outgoing, covariant=True)  # noqa: E741

D = TypeVar("D", bound=Driving, covariant=True)

MAX_READINGS = 1000  # that wait while the record is active; past this the oldest go


class Got(Enum):
    NOTHING = auto()
    VALUE = auto()
    RAW = auto()


class _Simulating(Support[S]):
    passes_failure_on = True

    simm: Annotated[int, menu("NO", "YES", "RAW"), AsYesOrNo] = 0
    """With `YES` the record is simulated, and uses `siol` in place of its link or device. `RAW` simulates `rval`."""

    def start(self) -> None:
        self.load("siml", "simm")

    def simulation(self) -> Steps[int]:
        """SIMM, once SIML has been read; -1 if it has no meaning."""
        severity, status, message = self.nsev, self.nsta, self.namsg
        if not (yield from self.fetch("siml", "simm", USHORT)):  # base sets only the status
            self.nsev, self.nsta, self.namsg = severity, status if severity else LINK, message
        self.link_failed = self.simm > 1 + ("RVAL" in self.live)
        if self.link_failed:
            self.alarm(SOFT_ALARM, INVALID)
            return -1
        if self.simm:
            self.alarm(Status.SIMM.value, LEVELS[self.fields.sims])
            if self.fields.sdly >= 0:
                yield from self.pause(self.fields.sdly)
        return self.simm


class InputSupport(_Simulating[I]):
    read_into: ClassVar[str] = "val"

    _is_asking = False
    _readings: deque[tuple[object, int, Alarm]] | None = None

    def start(self) -> None:
        super().start()
        if "SVAL" in self.live:
            self.load("siol", "sval")
        if self.fields.dtyp == RAW:
            self.load("inp", "rval")
        elif self.load("inp"):
            self.udf = 0

    def process(self) -> Steps[None]:
        got = yield from self.read_value()
        self.stamp()
        self.take(got)
        self.check_alarms()
        self.monitor()

    def take(self, got: Got) -> None:
        if got is not Got.NOTHING:
            self.udf = 0

    def read_value(self) -> Steps[Got]:
        if (self.simm or "siml" in self.links) and (mode := (yield from self.simulation())):
            self._readings = None
            return Got.NOTHING if mode < 0 else (yield from self._simulate(mode))
        if end := self.links.get("inp"):
            if self.fields.dtyp == ASYNC:
                yield from self.outcome(end.process_and_tell)
            is_raw = self.fields.dtyp == RAW
            if not (yield from self.fetch("inp", "rval" if is_raw else self.read_into, self.link_kind(is_raw))):
                return Got.NOTHING
            if self.tse == -2:
                self.time = end.time
        elif self.has_device:
            return (yield from self._read_device())
        return Got.RAW if self.fields.dtyp == RAW else Got.VALUE

    def link_kind(self, is_raw: bool) -> ValueType | None:
        """A state is read as a number, and not by its label."""
        return USHORT if self.fields.state_fields and not is_raw else None

    def _simulate(self, mode: int) -> Steps[Got]:
        if "SVAL" not in self.live:
            return Got.VALUE if (yield from self.fetch("siol")) else Got.NOTHING
        if not (yield from self.fetch("siol", "sval")):
            return Got.NOTHING
        value = getattr(self, "sval")  # noqa: B009
        if mode == 1:
            self.val = cast(value, self.fields.value_type)
            return Got.VALUE
        setattr(self, "rval", cast(math.floor(value) if math.isfinite(value) else value, self.kind_of("RVAL")))  # noqa: B010
        return Got.RAW

    def _read_device(self) -> Steps[Got]:
        if not self._readings:
            self._is_asking, polled = True, not (self.putf or self.completions)
            error = yield from self.outcome(partial(self.around.read_device, self.row, polled))
            self._is_asking = False
            if error:
                self.fail(error)
            if not self._readings:
                self.alarm(Status.COMM.value, INVALID * bool(error), error or "")
                return Got.NOTHING if error else Got.VALUE
        raw, self.given_time, alarm = self._readings.popleft()
        self.rpro |= bool(self._readings)
        return self._accept(raw, alarm)

    def _accept(self, raw: object, alarm: Alarm) -> Got:
        if isinstance(raw, Raw) and self.fields.base and "RVAL" in self.live:
            self.alarm(alarm[1], alarm[0])
            setattr(self, "rval", cast(raw, self.kind_of("RVAL")))  # noqa: B010
            return Got.RAW
        value, (severity, status) = rules.interpret(self.fields, raw if self.fields.base else self.unpack(raw), alarm)
        self.table.note_alarm(self.row, (severity, status))
        self.alarm(status, severity)
        if value is None:
            return Got.NOTHING
        setattr(self, self.read_into, value if self.fields.base else self.from_device(value))
        return Got.VALUE

    def deliver(self, raw: object, time: int, alarm: Alarm) -> None:
        if isinstance(raw, Initial):
            self.take(self._accept(raw.value, alarm))
            self.udf, alarm, self.nsev, self.nsta = int(self.udf and bool(self.nsev)), (self.nsev, self.nsta), 0, 0
            self.show(None, time, alarm)
            return
        if raw is None and alarm[0] and self.is_passive and not self._is_asking:
            self.show(None, time, alarm)  # its device is lost, which is no reason to follow its links
            return
        if self._readings is None:
            self._readings = deque(maxlen=MAX_READINGS)
        self._readings.append((raw, time, alarm))
        if not self.pact:
            self.scan()
        elif not self._is_asking:
            self.rpro = 1

    def disable(self) -> None:
        self._readings = None
        super().disable()


class DrivingSupport(Support[D]):
    """A record that puts a value out."""

    _written: PvValue | None = None
    _answers: list[tuple[PvValue | None, Alarm]] | None = None  # of the device, while a write is under way

    def drive(self) -> Steps[None]:
        if self.nsev >= INVALID and self.fields.ivoa != CONTINUE:
            if self.fields.ivoa != USE_IVOV:
                return
            self.take_ivov()
        yield from self.write_value()

    def take_ivov(self) -> None:
        self.val = cast(self.fields.__dict__.get("ivov", self.val), self.fields.value_type)
        self.convert()

    def convert(self) -> None:
        """From VAL to the fields that are put out."""

    def write_value(self) -> Steps[None]:
        raise NotImplementedError

    def send_out(self, value: PvValue, with_completion: bool) -> Steps[None]:
        """To its device, or else through OUT."""
        if self.has_device:
            yield from self._write_device(self.to_device(value))
        elif not (with_completion and (end := self.links.get("out")) and not end.is_direct):
            yield from self.send("out", value)
        else:
            if error := (yield from self.outcome(partial(end.put_and_tell, value))):
                self.alarm(LINK, INVALID, "field OUT")
                self.fail(error)
            self.stamp()

    def to_device(self, value: PvValue) -> PvValue:
        return value

    def from_raw(self, raw: int) -> object:
        """The value for an RVAL that a device gives."""
        return raw

    def deliver(self, raw: object, time: int, alarm: Alarm) -> None:
        super().deliver(self.from_raw(int(raw)) if isinstance(raw, Raw) and self.fields.base else raw, time, alarm)

    def show(self, value: PvValue | None, time: int, alarm: Alarm) -> None:
        if self._answers is not None:
            self._answers.append((value, alarm))
            return
        if value is not None:
            self._written = value = value if self.fields.base else self.from_device(value)
        super().show(value, time, alarm)

    def _write_device(self, sent: PvValue) -> Steps[None]:
        ours, asked, urgent = not self.fields.base, self.val, any(each.urgent for each in self.completions)
        if self.udf and ours and not self.fields.is_command:
            self.fail("it has no value to send yet")
            return
        self._answers = answers = list[tuple[PvValue | None, Alarm]]()
        error = yield from self.outcome(partial(self.around.write_device, self.row, sent, urgent))
        self._answers = None
        taken, (severity, status) = answers[-1] if answers else (None, self.table.given_alarm(self.row))
        self.alarm(status, severity, error or "")
        if error or severity == INVALID:
            self.fail(error or f"its device has raised {Status(status).name}")
        if error and not (ours and self.completions):  # or else whoever has put is told
            self.alarm(Status.WRITE.value, INVALID, error)
        if self.val is asked and (self.fields.output or not ours):  # no newer put is waiting in it
            if error and ours and self._written is not None:
                self.val = self._written
            elif not error and taken is not None and not np.array_equal(taken, sent):
                self.val = self.from_device(taken) if ours else taken
            if self.val is not asked:
                self.shown()
        self._written = self._written if error else asked if self.rpro else self.val
        self.stamp()


class OutputSupport(_Simulating[O], DrivingSupport[O]):
    minds_its_output: ClassVar[bool] = True  # a failure of OUT is one to pass on

    def start(self) -> None:
        super().start()
        if self.load("dol"):
            self.udf = 0

    def process(self) -> Steps[bool | None]:
        if (yield from self.prepare()):
            self.stamp()
        self.check_alarms()
        yield from self.drive()
        self.monitor()
        return None

    @property
    def is_closed_loop(self) -> bool:
        return "dol" in self.links and self.fields.omsl == "closed_loop"

    def prepare(self) -> Steps[bool]:
        """Read DOL, and work out what is to be put out. Returns False to leave the time as it is."""
        if self.is_closed_loop and (yield from self.fetch("dol", "val", USHORT if self.fields.state_fields else None)):
            self.udf = 0
        self.convert()
        return True

    def output(self, is_raw: bool) -> PvValue:
        return self.val

    def write_value(self) -> Steps[None]:
        if (self.simm or "siml" in self.links) and (mode := (yield from self.simulation())):
            if mode > 0:
                yield from self.send("siol", self.read("RVAL") or 0 if mode == 2 else self.output(False))
        else:
            if self.is_due() and ("out" in self.links or self.has_device):
                yield from self.send_out(self.output(self.fields.dtyp == RAW), self.fields.dtyp == ASYNC)
            self.link_failed &= "out" in self.links and self.minds_its_output

    def is_due(self) -> bool:
        """Asked once each time that it could put its value out."""
        return True
