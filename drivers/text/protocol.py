"""What a device's keys and records say about its wire protocol, checked against each other."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from stationioc import Record
from stationioc.epics import IO_INTR, PASSIVE
from stationioc.errors import unknown
from stationioc.layout.record_types import Output, Waveform

from .converters import TEXTS, Mismatch, decoded
from .escapes import to_bytes
from .formats import LineFormat
from .model import TextIo, TextOptions, TextStep
from .syntax import parse


class Send(NamedTuple):
    format: LineFormat
    terminator: bytes


Action = Send | LineFormat | float  # send a line, expect one, or wait


class Dialogue(NamedTuple):
    owner: str
    """The key of the record that a converter with no name stands for."""
    actions: tuple[Action, ...]

    @property
    def requests(self) -> list[LineFormat]:
        return [action.format for action in self.actions if isinstance(action, Send)]

    @property
    def replies(self) -> list[LineFormat]:
        return [action for action in self.actions if isinstance(action, LineFormat)]

    def keys(self, formats: Iterable[LineFormat]) -> list[str]:
        return [name or self.owner for format in formats for name in format.converters]


class Protocol:
    def __init__(self, options: TextOptions, records: Sequence[Record[TextIo]], refuse: Callable[..., None]) -> None:
        self.options = options
        self.records = {record.key: record for record in records}
        self.terminator = to_bytes(options.terminator)
        self.reply_terminator = (
            self.terminator if options.reply_terminator is None else to_bytes(options.reply_terminator)
        )
        self.errors = [parse(error, sent=False) for error in options.errors]
        identity = options.identity
        self.identity = self._dialogue("", identity.query, identity.reply) if identity else None
        self.init = self._dialogue("", options.init, None)
        self.commands: dict[str, Dialogue] = {}
        self.sources: dict[str, Dialogue] = {}
        """By record: the query, or the unsolicited line, that gives its value."""
        self._refuse = refuse
        for record in records:
            self._add(record)
        for source in list(self.sources.values()):
            for key in source.keys(source.replies):
                if key in self.records:
                    self.sources.setdefault(key, source)
        self.unsolicited = [
            source for key, source in self.sources.items() if key == source.owner and not source.requests
        ]
        self._check_options()
        for record in records:
            self._check(record)

    def scan(
        self, owner: str, format: LineFormat, line: bytes, sent: Mapping[str, object] | None = None
    ) -> dict[str, object]:
        """The values in a reply, by name. Raises `Mismatch`."""
        arrays = {
            name: to_bytes(self.options.array_separator)
            for name in format.converters
            if self.repeats(owner, format, name)
        }
        try:
            values, _, rest = format.scan(line, arrays, sent)
            if rest.strip() and self.options.extra_input == "error":
                raise Mismatch(f"{shown(rest)} is left over")
        except Mismatch as error:
            raise Mismatch(
                f"expected {format.text!r}, not {shown(line)}" + (f": {error}" if error.args else "")
            ) from None
        return values

    def repeats(self, owner: str, format: LineFormat, name: str) -> bool:
        """Whether a converter stands for each element of a waveform. Text fills one of characters as a whole."""
        fields, is_text = self.records[name or owner].fields, format.converters[name].kind in TEXTS
        return isinstance(fields, Waveform) and not (fields.ftvl in ("CHAR", "UCHAR") and is_text)

    def _dialogue(self, owner: str, steps: Sequence[TextStep], reply: str | None) -> Dialogue:
        actions: list[Action] = []
        for step in steps:
            if step.send is not None:
                terminator = self.terminator if step.terminator is None else to_bytes(step.terminator)
                actions.append(Send(parse(step.send, sent=True), terminator))
            if step.expect is not None:
                actions.append(parse(step.expect, sent=False))
            if step.wait:
                actions.append(step.wait)
        return Dialogue(owner, (*actions, *([] if reply is None else [parse(reply, sent=False)])))

    def _add(self, record: Record[TextIo]) -> None:
        io = record.io
        if io.command:
            self.commands[record.key] = self._dialogue(record.key, io.command, None if io.query else io.reply)
        if io.query or (io.reply is not None and not io.command):
            self.sources[record.key] = self._dialogue(record.key, io.query, io.reply)

    def _check_options(self) -> None:
        for key, dialogue in (("identity", self.identity), ("init", self.init)):
            if dialogue and dialogue.keys(dialogue.requests + dialogue.replies):
                self._refuse("no record's value belongs here; in a reply, skip a field with %*f or %*s", None, key)
        if any(error.begins(b"") for error in self.errors):
            self._refuse("one of these would match every reply", None, "errors")
        if self.identity and self.identity.replies[-1].begins(b""):
            self._refuse("every device would match this reply", None, "identity")

    def _check(self, record: Record[TextIo]) -> None:
        source, command = self.sources.get(record.key), self.commands.get(record.key)
        adopts = isinstance(record.fields, Output) and "adopt" in (record.fields.restore, record.fields.reconnect)
        if record.fields.output and not command:
            self._refuse("an output needs a command", record, "command")
        elif command and not record.fields.output:
            self._refuse("only an output has a command", record, "command")
        elif command and (fault := self._command_fault(record, command)):
            self._refuse(fault, record, "command")
        if source and source.owner == record.key:
            if fault := self._query_fault(record, source):
                self._refuse(fault, record, "query")
            elif fault := self._reply_fault(record, source):
                self._refuse(fault, record, "reply")
        elif not source and not record.fields.output:
            self._refuse(
                f"an input needs a query and a reply, or to be named in a reply: %({record.key})f", record, "query"
            )
        elif not source and (record.scan != PASSIVE or adopts):
            self._refuse("the output is to be read back, so it needs a query", record, "query")

    def _command_fault(self, record: Record[TextIo], command: Dialogue) -> str | None:
        if not command.requests:
            return "no step sends anything"
        if set(command.keys(command.replies)) - {record.key}:
            return "the reply to a command can give only that record's value"
        for format in command.requests:
            for name, converter in format.converters.items():
                if (key := name or record.key) not in self.records:
                    return unknown("record", key, self.records)
                if key != record.key and not (key in self.sources and self.sources[key].requests):
                    return f"{key} is read from the device to fill this in, so it needs a query"
                if self.records[key].fields.type == "waveform":
                    return f"{key} is a waveform, which cannot be sent"
                if self.records[key].fields.value_type.element == "string" and converter.kind != "s":
                    return f"{key} holds text, which is sent with %s"
        return None

    def _query_fault(self, record: Record[TextIo], source: Dialogue) -> str | None:
        if source.keys(source.requests):
            return "a query carries no value; write a percent sign as %%"
        if source.requests and record.scan == IO_INTR:
            return "nothing would send this query, as the scan is I/O Intr; leave out one of the two"
        if not source.requests and (record.io.query or record.scan != IO_INTR):
            return "a query must be sent; for a line that comes unasked, give only a reply, and scan: I/O Intr"
        return None

    def _reply_fault(self, record: Record[TextIo], source: Dialogue) -> str | None:
        keys = source.keys(source.replies)
        if missing := [key for key in keys if key not in self.records]:
            return unknown("record", missing[0], self.records)
        if record.key not in keys:
            hint = "; a command's own reply is then its step's `expect`" if record.io.command else ""
            return f"the reply needs a converter for the value, such as %f{hint}"
        if any("=" in converter.flags for reply in source.replies for converter in reply.converters.values()):
            return "the flag = compares with a value that was sent, so it belongs in the reply to a command"
        asks = self.commands or any(other.requests for other in self.sources.values())
        if not source.requests and asks and not source.replies[0].start.strip():
            return "a line that comes unasked must begin with some text, to tell it from a reply"
        return None


def shown(line: bytes) -> str:
    return repr(decoded(line[:80])) + "..." * (len(line) > 80)
