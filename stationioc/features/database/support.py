"""Processing a linked record, and putting to it: all that is the same for every type."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from time import time_ns
from typing import Annotated, ClassVar

from stationioc.epics import DBE_ALARM, DBE_VALUE, PASSIVE, Status
from stationioc.errors import Refused
from stationioc.features.database.completion import Completion
from stationioc.features.database.dbf import FIXED, Uchar
from stationioc.features.database.engine import Resume, Steps, Wait, run
from stationioc.features.database.ports import Origin
from stationioc.features.database.record import CHANGE, INVALID, LEVELS, LINK, UDF, F, LinkedRecord
from stationioc.layout.values import PvValue, ValueType
from stationioc.records import rules
from stationioc.records.processor import Put
from stationioc.records.rules import Alarm
from stationioc.records.table import VAL
from stationioc.serve.gate import Done

MAX_LOCK = 10  # times that an active record may be asked to process, before that is an alarm
MAX_WAITING = 1000  # puts with completion, for one record
LONGEST_DELAY = 1e9

_DISABLE = int(Status.DISABLE)


class Support(LinkedRecord[F]):
    val_processes: ClassVar[bool] = True  # a put to VAL processes a Passive record

    has_any_field: ClassVar[bool] = False
    passes_failure_on: ClassVar[bool] = False  # if its last link has failed, so does the PP link that processed it

    pact: Annotated[Uchar, FIXED] = 0
    lcnt: Annotated[Uchar, FIXED] = 0
    putf: Annotated[Uchar, FIXED] = 0
    rpro: Annotated[Uchar, FIXED] = 0

    completions: Sequence[Completion] = ()
    _next_completions: Sequence[Completion] = ()
    _waiting_puts: deque[tuple[Put, Done]] | None = None
    link_failed = _suspended = _noticed = False

    # What a record type defines.

    def start(self) -> None:
        """Take the constants of its links."""

    def settle(self) -> None:
        """Once it has its first value."""

    def process(self) -> Steps[bool | None]:
        """Returns False to leave out the forward link."""
        raise NotImplementedError

    def check_alarms(self) -> None:
        self.alarm_if_undefined()

    def monitor(self) -> None:
        self.post_value(self.reset_alarms())

    def special(self, key: str, value: PvValue) -> None:
        """Before a put to this field takes effect. Raises `Refused`."""

    def changed(self, key: str) -> None:
        """After it has."""

    # What a record type uses.

    def fetch(self, key: str, into: str = "val", kind: ValueType | None = None) -> Steps[bool]:
        """Read an input link into an attribute. With no link, that stays as it is. Returns False if the link fails."""
        self.link_failed = False
        if end := self.links.get(key):
            try:
                if end.pulls and (steps := end.forward()):
                    yield steps
                    end.check()
                setattr(self, into, end.get(kind or self.kind_of(into.upper())))
            except Refused:
                self._link_fails(key)
        return not self.link_failed

    def send(self, key: str, value: PvValue) -> Steps[None]:
        self.link_failed = False
        if end := self.links.get(key):
            try:
                if steps := end.put(value):
                    yield steps
                    end.check()
            except Refused as error:
                self._link_fails(key)
                if not self.fields.base:
                    self.fail(f"{key.upper()}: {error}")

    def _link_fails(self, key: str) -> None:
        self.link_failed = True
        self.alarm(LINK, INVALID, f"field {key.upper()}")

    def wait(self, start: Wait) -> Steps[None]:
        """The record stays active, and its caller goes on, until `start`'s argument is called."""
        self.store()
        self._suspended = True
        yield start
        self._suspended = False

    def pause(self, seconds: float) -> Steps[None]:
        loop = asyncio.get_running_loop()
        return self.wait(partial(loop.call_later, min(seconds, LONGEST_DELAY)) if seconds > 0 else loop.call_soon)

    def outcome(self, start: Callable[[Done], object]) -> Steps[str | None]:
        """Wait for something that reports to a `Done`, or raises `Refused`. Returns why it failed."""
        errors: list[str | None] = []

        def begin(resume: Resume) -> None:
            def done(error: str | None) -> None:
                errors.append(error)
                asyncio.get_running_loop().call_soon(resume)

            try:
                start(done)
            except Refused as error:
                done(str(error))

        yield from self.wait(begin)
        return errors[0]

    def fail(self, error: str) -> None:
        """The puts that wait for this record have not done what was asked."""
        for completion in self.completions:
            completion.error = completion.error or f"{self.table.records[self.row].name}: {error}"

    # Being processed.

    def begin(self, saved: PvValue | None) -> None:
        """As base starts a record. A saved value wins over the file's."""
        self.udf = int(self.fields.val is None and saved is None)
        self.adopt(self.fields, None)
        if self.udf and self.stat == UDF:
            self.sevr = LEVELS[self.fields.udfs]
        self.load("sdis", "disa")
        self.load("tsel", "tse")
        self.start()
        if saved is not None:
            self.val, self.udf = saved, 0
        self.settle()
        self.store()

    def take_over(self) -> None:
        """From the table, when a reload gives links to a record that had none."""
        value, self.time, severity, status = self.table.sample(self.row)
        self.begin(None if self.table.columns.udf[self.row] else value)
        self.sevr, self.stat = severity, status
        self.store()

    @property
    def is_passive(self) -> bool:
        return self.table.records[self.row].scan == PASSIVE

    @property
    def has_device(self) -> bool:
        return self.table.records[self.row].device is not None

    def steps(self, origin: Origin | None = None) -> Steps[None] | None:
        """Those of one processing, unless it is active; that is how a loop of links ends."""
        if not self.pact:
            if origin:
                self.putf = origin.putf
                if origin.completions:
                    self.completions = [*self.completions, *map(Completion.hold, origin.completions)]
            self.pact = 1
            return self._steps()
        if origin and origin.putf and self._suspended:
            self.putf, self.rpro = 0, 1
            if self.has_device:  # any other wait could be for this very put
                self._next_completions = [*self._next_completions, *map(Completion.hold, origin.completions)]
        if self.stat != Status.SCAN:
            self.lcnt = (self.lcnt + 1) % 256
            if self.lcnt > MAX_LOCK and self.sevr < INVALID:
                self.alarm(Status.SCAN.value, INVALID, "Async in progress")
                self.post_value(self.reset_alarms() | CHANGE)
        return None

    def _steps(self) -> Steps[None]:
        self.lcnt, finished = 0, True
        try:
            if "sdis" in self.links:
                yield from self.fetch("sdis", "disa")
            if self.disa == self.fields.disv:
                self.disable()
            else:
                self.link_failed = False
                finished = (yield from self.process()) is not False
                if finished and (end := self.links.get("flnk")) and (steps := end.forward()):
                    yield steps
        except Exception as error:
            self.fail(repr(error))
            raise
        finally:
            self.pact = self.putf = 0
            if self.completions and (finished or not self.keeps_puts_waiting):
                self.release()
            if self.rpro or self._waiting_puts or self._next_completions:
                asyncio.get_running_loop().call_soon(self._carry_on)

    keeps_puts_waiting: ClassVar[bool] = False  # while it leaves out its forward link

    def release(self, error: str | None = None) -> None:
        completions, self.completions = self.completions, ()
        for completion in completions:
            completion.release(error)

    def disable(self) -> None:
        self.rpro, self.given_time = 0, None
        if self.stat != _DISABLE:
            self.sevr, self.stat, self.nsev, self.nsta = LEVELS[self.fields.diss], _DISABLE, 0, 0
            self.post("STAT", DBE_VALUE)
            self.post("SEVR", DBE_VALUE)
            self.post_value(DBE_VALUE | DBE_ALARM)

    def _carry_on(self) -> None:
        if not self.pact and (self.rpro or self._next_completions):
            self.completions, self._next_completions, self.rpro = [*self.completions, *self._next_completions], (), 0
            self.scan()
        while self._waiting_puts and not self.pact:
            put, done = self._waiting_puts.popleft()
            try:
                self.take_put(put, done)
            except Refused as error:
                done(str(error))

    def scan(self) -> None:
        if self.is_in_table and (steps := self.steps()):
            run(steps)

    def notice(self, time: int | None) -> None:
        """An input that says CP has news. News that comes before the record's turn is taken together."""
        self.given_time = time
        if not self._noticed:
            self._noticed = True
            self.around.soon(self._take_notice)

    def _take_notice(self) -> None:
        self._noticed = False
        self.rpro |= self.pact
        if not self.pact:
            self.scan()

    def deliver(self, raw: object, time: int, alarm: Alarm) -> None:
        value, alarm = rules.interpret(self.fields, raw if self.fields.base else self.unpack(raw), alarm)
        self.show(value, time, alarm)

    def from_device(self, value: PvValue) -> PvValue:
        """In the record's own units."""
        return value

    def unpack(self, raw: object) -> object:
        """The part of a device's reading that is this record's."""
        return raw

    def show(self, value: PvValue | None, time: int, alarm: Alarm) -> None:
        """Take a value that the hardware is known to have, or an alarm. No link is followed."""
        if value is not None:
            self.val, self.udf = value, int(isinstance(value, float) and value != value)
            self.shown()
        self.udf |= alarm is rules.UNDEFINED
        raised, self.time = (self.nsev, self.nsta, self.namsg), time
        self.nsev, self.nsta, self.namsg = *alarm, ""
        self.check_alarms()
        self.monitor()
        if self.pact:
            self.nsev, self.nsta, self.namsg = raised

    def restore(self, value: PvValue, alarm: Alarm) -> None:
        """Show a first value, which is in the record's own units."""
        self.table.note_alarm(self.row, alarm)
        Support.show(self, value, time_ns(), alarm)

    def shown(self) -> None:
        """Bring the fields that follow from VAL into step with it."""

    # Being put to.

    def put(self, put: Put) -> None:
        """Set a field, to a value of its type, and process nothing. Raises `Refused`."""
        name, about, value, _, urgent, _ = put
        key = name.lower()
        if (name == VAL or name == "PROC") and not urgent and (why := self.table.flags.refusal(self.row)):
            raise Refused(f"disabled: {why}")
        if about and not about.writable:
            raise Refused(f"{name} is read-only")
        self.special(key, value)
        if name == VAL:
            self.val, self.udf = value, 0
            self.changed(key)
            self.store()
            if not self.val_processes:
                self.post_value(CHANGE)
        elif name in ("ACKS", "ACKT"):
            self._acknowledge(name, int(value))
        elif name in self.live:
            setattr(self, key, value)
            self.changed(key)
            self.store()
            self.post(name)
        else:
            self.store()
            self.around.set_field(self.row, name, value)
            self.changed(key)

    def _acknowledge(self, name: str, value: int) -> None:
        if name == "ACKT" and value != self.ackt:
            self.ackt = value
            self.post("ACKT", DBE_VALUE | DBE_ALARM)
            if not value and self.acks > self.sevr:
                self.acks = self.sevr
                self.post("ACKS", DBE_VALUE | DBE_ALARM)
        elif name == "ACKS" and value >= self.acks:
            self.acks = 0
            self.post("ACKS", DBE_VALUE | DBE_ALARM)
        else:
            return
        self.post_value(DBE_ALARM)

    def take_put(self, put: Put, done: Done) -> None:
        """A client's. Raises `Refused`, or calls `done`."""
        name, about, _, wait, urgent, process = put
        if urgent:
            self._drop_waiting("an interlock has taken over")
        queued = wait and self.pact and self.waits_its_turn(name)
        waiting = len(self._waiting_puts or ()) + len(self._next_completions) + len(self.completions)
        if waiting >= MAX_WAITING and not urgent and (self.pact or wait):
            raise Refused(f"{MAX_WAITING} puts are waiting for the record already")
        if queued:
            self._waiting_puts = self._waiting_puts or deque()
            self._waiting_puts.append((put, done))
            return
        self.put(put)
        completion, ours = Completion(done, urgent), not self.fields.base
        marked = about.processes if about else self.val_processes
        if process is None and ours and (self.has_device and name not in (VAL, "PROC") if marked else name == VAL):
            self.show(None, time_ns(), self.table.given_alarm(self.row))  # a changed limit must move no hardware
        elif process or (
            process is None and (name == "PROC" or (marked and (self.is_passive or (ours and name == VAL))))
        ):
            held = [completion.hold()] if wait or self.has_device else []
            if self.pact:
                self.rpro, self._next_completions = 1, [*self._next_completions, *held]
            else:
                self.putf, self.completions = 1, [*self.completions, *held]
                self.scan()
                if not wait and not self.pact and self.link_failed and self.passes_failure_on:
                    completion.error = f"a link has failed: {self.amsg or Status(self.stat).name}"
        elif name == VAL and self.val_processes:
            self.post_value(0)
        completion.release()

    def waits_its_turn(self, name: str) -> bool:
        """Whether a put with completion to this field waits while the record is active."""
        return True

    def _drop_waiting(self, why: str) -> None:
        while self._waiting_puts:
            self._waiting_puts.popleft()[1](why)

    def remove(self) -> None:
        """A reload has taken the record, or its links."""
        self.is_in_table = False
        self.close()
        self.completions, self._next_completions = [*self.completions, *self._next_completions], ()
        self.release("a reload has removed the record")
        self._drop_waiting("a reload has removed the record")

    def close(self) -> None:
        for end in self.links.values():
            end.close()
        self.links = {}
