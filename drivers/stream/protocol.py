"""A protocol as one record runs it: with its arguments in place, and each string a format."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

from stationioc import StationError
from stationioc.dbfiles.scanner import fault
from stationioc.errors import unknown
from stationioc.links.framing import Framing
from stationioc.yamlfile.faults import Place

from ..text.converters import Converter
from ..text.escapes import Wildcard, as_sent, unescaped
from ..text.formats import LineFormat
from ..text.syntax import parse
from .grammar import Definition, ProtocolFile, Statement, Value
from .strings import MAX_ARGUMENTS, Strings, split_call

LONGEST_WAIT = 3600.0  # any longer time-out or wait counts as this
USUAL_REPLY = 0.2

_COMMANDS = ("out", "in", "wait", "connect", "disconnect")
_REFUSED = {
    "exec": "exec is refused: nothing in a protocol file is run as a command",
    "event": "event needs a bus that has events, such as GPIB; serial, TCP and UDP links have none",
}


class Out(NamedTuple):
    format: LineFormat
    place: Place


class In(NamedTuple):
    format: LineFormat
    place: Place


class Pause(NamedTuple):
    seconds: float


class Dial(NamedTuple):
    wanted: bool


Instruction = Out | In | Pause | Dial


class Terminators(NamedTuple):
    sent: bytes = b""
    received: bytes = b""


@dataclass(frozen=True)
class StreamProtocol:
    commands: Sequence[Instruction]
    handlers: dict[str, Sequence[Instruction]]
    terminator: bytes
    framing: Framing
    separator: bytes | Wildcard
    ignores_extra_input: bool
    lock_timeout: float

    def converters(self) -> Iterator[tuple[Converter, In | Out]]:
        """Those of its handlers too."""
        for commands in (self.commands, *self.handlers.values()):
            for command in commands:
                if isinstance(command, In | Out):
                    yield from ((part, command) for part in command.format.parts if isinstance(part, Converter))

    @cached_property
    def first(self) -> In | Out | None:
        return next((command for command in self.commands if isinstance(command, In | Out)), None)

    @property
    def longest(self) -> float:
        """About the longest that it waits for its turn and for the device."""
        replies = sum(isinstance(command, In) for command in self.commands)
        pauses = sum(command.seconds for command in self.commands if isinstance(command, Pause))
        return self.lock_timeout + pauses + replies * (self.framing.reply_timeout + self.framing.read_timeout)

    @property
    def start_time(self) -> float:
        """About what its @init takes if the device answers."""
        commands = self.handlers.get("@init", ())
        reply = USUAL_REPLY + self.framing.read_timeout * self.framing.ends_by_silence
        return sum(each.seconds if isinstance(each, Pause) else reply * isinstance(each, In) for each in commands)


def gives_value(commands: Sequence[Instruction]) -> bool:
    """Whether they read the record's own."""
    formats = (command.format for command in commands if isinstance(command, In))
    return any(
        name in ("", "VAL") and "=" not in each.flags for one in formats for name, each in one.converters.items()
    )


def protocol_for(file: ProtocolFile, call: str, port: Terminators) -> StreamProtocol:
    """Raises `StationError`."""
    try:
        words = split_call(call)
    except ValueError as error:
        raise StationError(str(error)) from None
    if not (definition := file.definitions.get(words[0].lower())):
        names = (each.name for each in file.definitions.values())
        raise StationError(f"{file.path}: {unknown('protocol', words[0], names)}")
    return _Compiler(definition, words).protocol(port)


def fault_in(definition: Definition) -> str | None:
    """What is wrong whatever its arguments are. Each is tried as a digit, and as a converter's letter."""
    blocks = (definition.statements, *definition.handlers.values())
    values = (*(statement.value for block in blocks for statement in block), *definition.variables.values())
    written = " ".join(token.text for value in values for token in value)
    used = set(re.findall(r"\$\{?([1-9])", written))
    choices = [("1", "d") if str(number + 1) in used else ("1",) for number in range(MAX_ARGUMENTS)]
    faults = []
    for arguments in (*product(*choices), ("sum",) * MAX_ARGUMENTS, ("ignore",) * MAX_ARGUMENTS):
        try:
            _Compiler(definition, (definition.name, *arguments)).protocol(Terminators())
            return None
        except StationError as error:
            faults.append(str(error))
    return faults[0]


class _Compiler:
    def __init__(self, definition: Definition, call: Sequence[str]) -> None:
        self._definition = definition
        self._variables = definition.variables
        self._strings = Strings(definition.variables, call)

    def protocol(self, port: Terminators) -> StreamProtocol:
        definition, both = self._definition, self._text("terminator", None)
        sent = self._text("outterminator", port.sent if both is None else both)
        received = self._text("interminator", port.received if both is None else both)
        waits = self._seconds("replytimeout", 1000), self._seconds("readtimeout", 100)
        self._seconds("writetimeout", 0)
        self._seconds("pollperiod", 0)
        return StreamProtocol(
            self._commands(definition.statements),
            {name: self._commands(statements) for name, statements in definition.handlers.items() if statements},
            as_sent(sent or b""),
            Framing(as_sent(received or b""), self._number("maxinput", 0), *waits),
            self._text("separator", None) or b"",
            self._ignores_extra_input(),
            self._seconds("locktimeout", 5000),
        )

    def _place(self, name: str) -> Place:
        return self._variables[name][0].place if self._variables[name] else self._definition.place

    def _number(self, name: str, default: int) -> int:
        return self._strings.number(self._variables[name], self._place(name)) if name in self._variables else default

    def _seconds(self, name: str, default: int) -> float:
        return min(self._number(name, default) / 1000, LONGEST_WAIT)

    def _text(self, name: str, default: bytes | Wildcard | None) -> bytes | Wildcard | None:
        return unescaped(self._strings.format(self._variables[name]), True) if name in self._variables else default

    def _ignores_extra_input(self) -> bool:
        choice = self._strings.words(self._variables["extrainput"]) if "extrainput" in self._variables else "error"
        if choice not in ("error", "ignore"):
            raise fault(self._place("extrainput"), f"ExtraInput is Error or Ignore, not {choice or 'nothing'}")
        return choice == "ignore"

    def _commands(self, statements: Sequence[Statement]) -> list[Instruction]:
        return [self._command(*statement) for statement in statements]

    def _command(self, name: str, value: Value, place: Place) -> Instruction:
        if name in ("in", "out"):
            try:
                format = parse(self._strings.format(value), sent=name == "out", as_stream=True)
            except ValueError as error:
                raise fault(place, str(error)) from None
            return Out(format, place) if name == "out" else In(format, place)
        if name in ("wait", "connect"):
            milliseconds = self._strings.number(value, place)
            return Pause(min(milliseconds / 1000, LONGEST_WAIT)) if name == "wait" else Dial(True)
        if name == "disconnect" and not value:
            return Dial(False)
        hint = "; a protocol can call only those above it, and with no arguments"
        raise fault(place, _REFUSED.get(name) or unknown("command", name, _COMMANDS) + hint)
