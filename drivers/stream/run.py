"""One run of a protocol, for one record."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from stationioc import Driver, Record, Refused
from stationioc.layout.driver import Raw
from stationioc.layout.values import PvValue, ValueType

from ..text.checksums import Checksum
from ..text.converters import ENUM, REALS, TEXTS, Converter, Mismatch
from ..text.escapes import as_sent, end_of
from ..text.formats import LineFormat, literal
from ..text.protocol import shown
from ..text.requests import check_terminator
from .fields import OwnField, Scanned, is_characters, printable, storable
from .port import Port
from .protocol import Dial, In, Instruction, Out, Pause, StreamProtocol

BYTES_AN_ELEMENT = 32  # that a reply for an array is given time for

_SEVEN_BITS = bytes(byte & 0x7F for byte in range(256))


@dataclass(eq=False)
class Binding:
    """A record and its protocol."""

    record: Record
    protocol: StreamProtocol
    targets: dict[str, str] = field(default_factory=dict)
    """The PV of each redirection."""
    followers: dict[str, Record] = field(default_factory=dict)
    """By PV: the device's inputs that have no protocol, and that this one gives their values."""

    @property
    def dependants(self) -> dict[str, Record]:
        """Those followers that a run without a fault gives a value."""
        formats = (command.format for command in self.protocol.commands if isinstance(command, In))
        pvs = (self.targets[name] for format in formats for name in format.converters if name)
        return {pv: self.followers[pv] for pv in pvs if pv in self.followers}


@dataclass
class Harvest:
    """What the replies have given so far."""

    scanned: Scanned | None = None
    value: object = None
    time: int | None = None
    stores: list[tuple[str, object]] = field(default_factory=list)


class ProtocolRun:
    def __init__(
        self, driver: Driver, port: Port, binding: Binding, value: PvValue | None = None, initial: bool = False
    ) -> None:
        self.binding = binding
        self.protocol = protocol = binding.protocol
        self.commands = deque(protocol.handlers["@init"] if initial else protocol.commands)
        self.found = Harvest()
        self.line = b""  # the last reply
        self._driver = driver
        self._port = port
        self._record = binding.record
        self._own = OwnField(binding.record, driver.get, driver.kind_of)
        self._value = value
        self._initial = initial
        self._has_just_sent = False

    @property
    def has_request(self) -> bool:
        """Whether it sends something before it next reads."""
        return isinstance(next((each for each in self.commands if isinstance(each, In | Out)), None), Out)

    def advance(self) -> In | Pause | None:
        """Carry out commands up to one that must wait, and return that."""
        while self.commands:
            command = self.commands.popleft()
            if isinstance(command, Out):
                self._port.send(self._line(command.format), afresh=not self._has_just_sent)
            self._has_just_sent = isinstance(command, Out)
            if isinstance(command, Dial):
                self._port.connect(command)
            elif not isinstance(command, Out):
                return command
        return None

    def handle(self, handler: str) -> Sequence[Instruction]:
        """Go on with a handler's commands, in place of the rest."""
        self.found = Harvest(stores=self.found.stores)
        self.commands = deque(commands := self.protocol.handlers.get(handler, ()))
        return commands

    def rehearse(self) -> None:
        """A value that a later command would refuse must not leave the earlier ones sent. Raises `Refused`."""
        for index, command in enumerate(self.commands):
            if isinstance(command, In) and command.format.converters:
                return
            if index and isinstance(command, Out) and command.format.converters:
                self._line(command.format)

    def room_for(self, format: LineFormat) -> int:
        """How many bytes of reply its arrays can take."""
        return sum(BYTES_AN_ELEMENT * (self._kind(name).capacity or 0) for name in format.converters)

    # Sending.

    def _line(self, format: LineFormat) -> bytes:
        terminator, separator = self.protocol.terminator, as_sent(self.protocol.separator)
        own = [literal(part) for part in format.parts]
        pieces, ends = list(own), {byte for byte in b"".join([*own, terminator, b"\r\n"]) if byte < 32} - {9}
        for index, part in enumerate(format.parts):
            if isinstance(part, Converter):
                items = self._items(part)
                for text in (item for item in items if isinstance(item, bytes)):
                    if found := ends.intersection(text.translate(_SEVEN_BITS)):
                        raise Refused(f"text for this device cannot hold {chr(min(found))!r}")
                pieces[index] = separator.join(map(part.print, items))
                own += [pieces[index]] if part.kind == ENUM else [separator] * (len(items) - 1)
        if format.converters:
            check_terminator(pieces, own, terminator)
        return format.join(pieces) + terminator

    def _items(self, converter: Converter) -> list[object]:
        if converter.name:
            self.store()
            pv = self.binding.targets[converter.name]
            if self.found.time and pv == f"{self._record.name}.TIME":
                return [self.found.time / 1e9]
            if pv != self._record.name or self._value is None:
                return printable(self._driver.get(pv), self._driver.kind_of(pv), converter)
            is_calc = not self._record.fields.output  # which puts out OVAL
            return printable(self._driver.get(pv) if is_calc else self._value, self._own.kind, converter)
        if self.found.scanned is not None:
            return printable(self.found.scanned, self._own.kind, converter)
        return self._own.sent(self._driver.get(self._record.name) if self._value is None else self._value, converter)

    # Receiving.

    def take(self, command: In, line: bytes, whole_only: bool = False) -> None:
        """Raises `Mismatch`. What was redirected before the fault counts, unless a checksum could have denied it."""
        format, before = command.format, self.found
        self.found = Harvest(before.scanned, before.value, before.time, list(before.stores))
        try:
            if (rest := format.match(line, self._take)[1]) and not self.protocol.ignores_extra_input:
                raise Mismatch(f"{shown(rest)} is left over")
        except Mismatch as error:
            if whole_only or any(isinstance(part, Checksum) for part in format.parts):
                self.found = before
            place, why = f"{command.place.file.name}:{command.place.line}", f": {error}" if error.args else ""
            raise Mismatch(f'{place}: expected "{format.text:.80}", not {shown(line)}{why}') from None

    def fits(self, command: In, line: bytes) -> bool:
        before = self.found
        try:
            self.take(command, line)
        except (ValueError, Refused):
            return False
        finally:
            self.found = before
        return True

    def _take(self, converter: Converter, line: bytes, start: int, index: int) -> int | None:
        if "=" in converter.flags:
            expected = as_sent(self.protocol.separator).join(map(converter.print, self._items(converter)))
            return end_of(expected, line, start)
        value: Scanned
        try:
            value, end = converter.scan_bytes(line, start)
        except Mismatch:
            if "?" not in converter.flags:
                raise
            value, end = b"" if converter.kind in TEXTS else 0.0 if converter.kind in REALS else 0, start
        if converter.name is None:
            return end
        kind = self._kind(converter.name)
        if kind.capacity and not (is_characters(kind) and converter.kind in TEXTS):
            value, end = self._elements(converter, line, [value], end, kind.capacity)
        self._note(converter, value, kind)
        return end

    def _elements(
        self, converter: Converter, line: bytes, values: list[float | bytes], end: int, most: int
    ) -> tuple[Scanned, int]:
        with suppress(Mismatch):
            while len(values) < most and (start := end_of(self.protocol.separator, line, end)) is not None:
                before, end = end, start
                value, after = converter.scan_bytes(line, start)
                if start == len(line) or after == before:
                    break
                values.append(value)
                end = after
        return values, end

    def _kind(self, name: str) -> ValueType:
        pv = self.binding.targets[name] if name else self._record.name
        try:
            return self._record.fields.value_type if pv == self._record.name else self._driver.kind_of(pv)
        except Refused:  # `store` will say so, once the reply has been read
            return ValueType("float64")

    def _note(self, converter: Converter, value: Scanned, kind: ValueType) -> None:
        record, found = self._record, self.found
        pv = self.binding.targets[converter.name] if converter.name else ""
        if not pv and record.fields.type == "scalcout" and isinstance(value, bytes):
            pv = f"{record.name}.SVAL"
            kind = self._driver.kind_of(pv)
        if not pv:
            found.scanned, found.value = value, self._own.received(value, converter, self._initial)
        elif pv == record.name:
            found.value = storable(value, kind)
        elif pv == f"{record.name}.RVAL" and isinstance(value, int) and not record.fields.output:
            found.value = Raw(value)
        elif pv == f"{record.name}.TIME" and isinstance(value, int | float) and 0 < value < 2**33:
            found.time = round(value * 1e6) * 1000
        elif not pv.endswith(".TIME"):
            found.stores.append((pv, storable(value, kind)))

    def store(self) -> None:
        """Give other fields and records what was redirected to them. Raises `Mismatch` for the first that refuses."""
        stores, self.found.stores, refusals = self.found.stores, [], []
        for pv, value in stores:
            try:
                if follower := self.binding.followers.get(pv):
                    self._driver.publish([follower], [value])
                else:
                    is_own = pv.partition(".")[0] == self._record.name
                    self._driver.put(pv, value, process=not (is_own or self._initial))
            except Refused as error:
                refusals.append(f"{pv} does not take the value: {error}")
        if refusals:
            raise Mismatch(refusals[0])
