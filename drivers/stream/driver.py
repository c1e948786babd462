import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path

from stationioc import Driver, Readings, Record, Refused, StationError, Status, Transaction
from stationioc.epics import IO_INTR, PASSIVE
from stationioc.errors import reason
from stationioc.layout.driver import Failure, Initial
from stationioc.layout.record_types import Output
from stationioc.layout.values import PvValue
from stationioc.links.framing import Typed, Unfinished
from stationioc.links.stream import Stream

from ..text.converters import Mismatch
from ..text.escapes import to_bytes
from ..text.protocol import shown
from .fields import is_output
from .grammar import ProtocolFile
from .interrupts import Interrupts
from .model import StreamIo, StreamOptions
from .port import Port
from .protocol import Dial, In, Pause, Terminators, fault_in, gives_value, protocol_for
from .run import Binding, ProtocolRun
from .targets import resolve

SILENT_STARTS = 3  # after so many @init handlers in a row have had no reply, the rest take turns with other work

log = logging.getLogger(__name__)


class StreamDevice(Driver[StreamOptions, StreamIo, Stream]):
    links = ("serial", "tcp", "udp", "none")

    @classmethod
    def check_own_file(cls, path: Path) -> list[str]:
        definitions = ProtocolFile(path).definitions.values()
        if faults := [fault for each in definitions if not each.is_called and (fault := fault_in(each))]:
            raise StationError("\n".join(dict.fromkeys(faults)))
        if not definitions:
            raise StationError(f"{path}:1: it defines no protocols")
        return [definition.name for definition in definitions]

    def prepare(self) -> None:
        options = self.options
        received = options.terminator if options.reply_terminator is None else options.reply_terminator
        self._terminators = Terminators(to_bytes(options.terminator), to_bytes(received))
        self._terminals = {record for record in self.records if record.fields.type == "asyn"}
        self._files: dict[Path, ProtocolFile | None] = {}
        self.bindings: dict[Record, Binding] = {}
        self._starting: deque[Binding] = deque()
        self._failed_starts: dict[Record, Exception] = {}
        for record in self.records:
            self._bind(record)
        self._warn_of_unused()
        if not self.linked and not all(record.fields.as_base for record in self.records):
            self.refuse("this key is required: the driver needs a serial, tcp or udp link", None, "link")
        protocols = [binding.protocol for binding in self.bindings.values()]
        self.reload_key = {path: file and file.text for path, file in self._files.items()}
        starting = sum(protocol.start_time for protocol in protocols)  # PINI, or a first put, waits for these
        self.least_put_timeout = starting + max((protocol.longest for protocol in protocols), default=0)
        self._may_hang_up = options.hang_up or any(Dial(False) in protocol.commands for protocol in protocols)

    def _bind(self, record: Record[StreamIo]) -> None:
        call, path = record.io.protocol, record.io.file or self.options.file
        if record in self._terminals:
            if not record.fields.as_base:
                self.refuse("an asyn record needs base: true", record)
        elif call is None and not is_output(record):
            record.scan = record.scan if record.fields.scan else IO_INTR
        elif call is None or path is None:
            self.refuse("this key is required", record, "file" if call else "protocol")
        elif path not in self._files or self._files[path]:
            try:
                self._files.setdefault(path, None)  # so that a fault in the file is reported once
                self._files[path] = file = self._files[path] or ProtocolFile(path)
                self.bindings[record] = Binding(record, protocol_for(file, call, self._terminators))
            except StationError as error:
                self.refuse(str(error), record, "protocol")
            else:
                self._check_scan(self.bindings[record])

    def _check_scan(self, binding: Binding) -> None:
        record, fields = binding.record, binding.record.fields
        if record.scan == IO_INTR and not any(isinstance(command, In) for command in binding.protocol.commands):
            self.warn("the scan is I/O Intr, but the protocol waits for no input, so it never runs", record, "protocol")
        if isinstance(fields, Output) and not fields.as_base:
            is_read = record.scan not in (PASSIVE, IO_INTR) or "adopt" in (fields.restore, fields.reconnect)
            if is_read and not self.reads_back(record):
                self.refuse("the output is to be read back, so its protocol needs an @init", record, "protocol")

    def _warn_of_unused(self) -> None:
        used = {(record.io.protocol or "").partition("(")[0].strip().lower() for record in self.records}
        for file in filter(None, self._files.values()):
            for name, definition in file.definitions.items():
                if name not in used and not definition.is_called and (fault := fault_in(definition)):
                    self.warn(f"{fault} (no record uses {definition.name})")

    def check_pv_names(self, find: Callable[[str, Record], Record | None]) -> None:
        bare = {record for record in self.records if record.io.protocol is None and not is_output(record)}
        for record, binding in self.bindings.items():
            for fault in resolve(binding, find, bare):
                (self.warn if record.fields.as_base else self.refuse)(fault, record, "protocol")
        named = {record for binding in self.bindings.values() for record in binding.followers.values()}
        for record in bare - named if all(self._files.values()) else ():
            self.refuse(f"an input needs a protocol, or another record's must name it: %({record.key})f", record)
        self.reload_key = self.reload_key, [binding.targets for binding in self.bindings.values()]

    @cached_property
    def _port(self) -> Port:
        return Port(self.link, self)

    @cached_property
    def _reads_on(self) -> bool:
        """Whether a protocol begins by reading, perhaps what another has asked for."""
        asked = (each.protocol.first for each in self.bindings.values() if each.record.scan != IO_INTR)
        return any(isinstance(first, In) for first in asked)

    def open(self) -> None:
        if not self.linked:
            raise ConnectionError("its port is not defined")
        self.link.may_hang_up |= self._may_hang_up
        self.link.listeners += [self._port.keep] * (self._reads_on or len(self._terminals) > 0)
        self._interrupts = Interrupts(self.link, list(self.bindings.values()), self._run_of, self._interrupted)
        self._interrupts.follow_scans()
        self._failed_starts = {}
        self._starting = deque(binding for binding in self.bindings.values() if self._starts_itself(binding))
        silences = 0
        while self._starting and silences < SILENT_STARTS and not self.stopping.is_set():
            silences = 0 if self._start(self._starting.popleft()) else silences + 1

    def close(self) -> None:
        if hasattr(self, "_interrupts"):
            self._interrupts.close()
            self.link.listeners[:] = [each for each in self.link.listeners if each != self._port.keep]

    def idle(self) -> None:
        self._interrupts.work()
        if self._starting:
            self._start(self._starting.popleft())

    def without_unasked(self, data: bytes) -> bytes:
        if self._reads_on:
            return b""
        return b"".join(line for line in data.splitlines() if not self._interrupts.expects(line))

    # @init. A YAML file's own rules decide whether an output starts from the hardware's value, so there it is a read.

    def reads_back(self, record: Record[StreamIo]) -> bool:
        handler = self.bindings[record].protocol.handlers.get("@init", ()) if record in self.bindings else ()
        return record.fields.output and gives_value(handler)

    def _starts_itself(self, binding: Binding) -> bool:
        record = binding.record
        return "@init" in binding.protocol.handlers and (record.fields.as_base or not self.reads_back(record))

    def _start(self, binding: Binding) -> bool:
        """Returns False if the device did not answer."""
        record = binding.record
        try:
            readings = self._carry_out(self._run_of(binding, initial=True))
        except ConnectionError:
            raise
        except (TimeoutError, ValueError, StationError) as error:
            if not self.reads_back(record):  # or else `_started` tells of it
                log.warning("%s: @init has failed: %s", record.name, reason(error))
            self._failed_starts[record] = error
            return not isinstance(error, TimeoutError)
        if readings:
            is_processed = record.fields.as_base and not is_output(record)
            self.publish(
                [record], readings._replace(values=[Initial(readings.values) if is_processed else readings.values])
            )
        return True

    def _started(self, binding: Binding) -> None:
        """For PINI, which must not send a value that the handler was to give and has not."""
        if binding in self._starting:
            self._starting.remove(binding)
            self._start(binding)
        if error := self._failed_starts.get(binding.record):
            raise error.with_traceback(None)

    # Reading and writing.

    def transactions(self, records: Sequence[Record[StreamIo]]) -> Iterable[Transaction]:
        readable = (
            each for each in records if each in self.bindings and (self.reads_back(each) or not is_output(each))
        )
        return [Transaction([record], partial(self._read, self.bindings[record])) for record in readable]

    def _read(self, binding: Binding) -> Readings | None:
        record = binding.record
        if record.fields.output and record.fields.as_base:
            self._started(binding)
            return None
        readings = self._carry_out(self._run_of(binding, initial=record.fields.output))
        return readings and readings._replace(values=[readings.values])

    def write(self, record: Record[StreamIo], value: PvValue | Typed) -> object:
        if isinstance(value, Typed):
            return self._type(value)
        run = self._run_of(binding := self.bindings[record], value)
        run.rehearse()
        with suppress(ValueError):
            self._starting.remove(binding)
        self._failed_starts.pop(record, None)
        return self._carry_out(run)

    def send(self, text: str, reply: str | None) -> None:
        answer = self._type(Typed(text.encode(), None, 0 if reply is None else 65_536, None, self.link.timeout))
        if reply is not None and not answer.startswith(reply.encode()):
            raise Refused(f"the device answered {shown(answer)}, not {reply!r}")

    def _type(self, typed: Typed) -> bytes:
        self._port.take_turn(None)
        try:
            return self._port.type(typed, self._terminators)
        except TimeoutError as error:
            raise Silence(reason(error), Status.TIMEOUT) from None
        except Unfinished as error:
            raise Failure(reason(error), Status.READ) from None

    def _run_of(self, binding: Binding, value: PvValue | None = None, initial: bool = False) -> ProtocolRun:
        return ProtocolRun(self, self._port, binding, value, initial)

    def _carry_out(self, run: ProtocolRun) -> Readings | None:
        """The record's value, if the protocol reads one."""
        self._port.take_turn(run.binding.record)
        if not run.has_request:
            self._port.resume(run.protocol.framing)
        try:
            self._converse(run)
            self._port.confirm()
            run.store()
        except (TimeoutError, ValueError) as error:
            raise self._failure(run, error) from None
        finally:
            if self.options.hang_up:
                self.link.hang_up()
        return None if run.found.value is None else Readings(run.found.value, run.found.time)

    def _converse(self, run: ProtocolRun) -> None:
        while command := run.advance():
            if isinstance(command, Pause):
                if self.stopping.wait(command.seconds):
                    raise Refused("the device was closed during a wait")
            else:
                self._receive(run, command)

    def _receive(self, run: ProtocolRun, command: In) -> None:
        """A line that is not this reply, and that an `I/O Intr` record knows by its text, has come unasked."""
        framing, room = run.protocol.framing, run.room_for(command.format)
        deadline = time.monotonic() + framing.reply_timeout
        run.line = self._port.reply(framing, command.format, room)
        while self._interrupts.knows(run.line) and not run.fits(command, run.line):
            try:
                framing = framing._replace(reply_timeout=deadline - time.monotonic())
                if framing.reply_timeout <= 0:
                    break
                run.line = self._port.reply(framing, command.format, room)
            except TimeoutError:
                break
        run.take(command, run.line)

    def _failure(self, run: ProtocolRun, error: Exception) -> Exception:
        """Run the handler for a fault. Whatever becomes of that, the record shows the fault."""
        handler, status = next((each[1:] for each in _FAULTS if isinstance(error, each[0])), ("", Status.READ))
        commands, value = run.handle(handler), None
        if handler == "@mismatch" and not commands:
            self.link.doubt()
        if not handler:  # the reply was another request's
            run.found.stores.clear()
        with suppress(TimeoutError, ValueError, Refused):
            if handler == "@mismatch" and commands and isinstance(first := commands[0], In):
                run.commands.popleft()
                run.take(first, run.line)
            self._converse(run)
            value = run.found.value
        given = {pv for pv, _ in run.found.stores}
        with suppress(Mismatch):
            run.store()
        self._alarm([each for pv, each in run.binding.dependants.items() if pv not in given], status)
        if status != Status.TIMEOUT:
            return Failure(reason(error), status, value)
        return Silence(reason(error), status) if run.binding.record.fields.as_base else error

    def _alarm(self, records: Sequence[Record], status: Status) -> None:
        self.publish(records, Readings([None] * len(records), status=status))

    def _interrupted(self, run: ProtocolRun, status: Status, why: str) -> None:
        """An `I/O Intr` protocol has ended. A database's record is processed even if it has read no value."""
        record = run.binding.record
        if status:
            log.debug("%s: %s", record.name, why)
            self._alarm([record], status)
        elif run.found.value is not None or record.fields.as_base:
            value = self.get(record.name) if run.found.value is None else run.found.value
            self.publish([record], Readings([value], run.found.time))


class Silence(Failure, TimeoutError):
    """A port of a database may serve several instruments, so one that does not answer is never the loss of all."""


_FAULTS = (
    (TimeoutError, "@replytimeout", Status.TIMEOUT),
    (Unfinished, "@readtimeout", Status.READ),
    (Mismatch, "@mismatch", Status.CALC),
)
