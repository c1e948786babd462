from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Self, cast

from stationioc import Driver, Readings, Record, Refused, Transaction
from stationioc.epics import IO_INTR, PASSIVE
from stationioc.layout.values import PvValue
from stationioc.links.stream import Stream

from .codes import judge, readings
from .conversation import Conversation
from .converters import Mismatch
from .formats import LineFormat
from .listener import LineListener
from .model import TextIo, TextOptions
from .protocol import Action, Protocol, Send, shown


class Text(Driver[TextOptions, TextIo, Stream]):
    links = ("serial", "tcp", "udp")

    def __new__(cls, options: TextOptions, records: Sequence[Record[TextIo]], refuse: Callable[..., None]) -> Self:
        listens = any(record.io.reply is not None and not record.io.query + record.io.command for record in records)
        return cast(Self, object.__new__(_Listening if listens and cls is Text else cls))

    def prepare(self) -> None:
        self._protocol = protocol = Protocol(self.options, self.records, self.refuse)
        self._followers: dict[str, list[Record[TextIo]]] = defaultdict(list)
        for key, source in protocol.sources.items():
            if key != source.owner and not (record := protocol.records[key]).fields.output:
                self._followers[source.owner].append(record)
                record.scan = record.scan if record.fields.scan else IO_INTR

    @cached_property
    def _conversation(self) -> Conversation:
        return Conversation(self._protocol, self.link)

    def open(self) -> None:
        conversation = self._conversation
        conversation.answering = False
        if identity := self._protocol.identity:
            conversation.run("", identity.actions[:-1], {})
            expected = identity.replies[-1]
            if not expected.begins(line := conversation.reply([expected])):
                self.link.doubt()
                raise ConnectionError(f"not the expected device: it answers {shown(line)}, not {expected.text!r}")
        conversation.run("", self._protocol.init.actions, {})

    def reads_back(self, record: Record[TextIo]) -> bool:
        return record.key in self._protocol.sources and bool(self._protocol.sources[record.key].requests)

    def transactions(self, records: Sequence[Record[TextIo]]) -> Iterable[Transaction]:
        wanted = [each for record in records for each in (record, *self._followers.get(record.key, ()))]
        return [Transaction(group, partial(self._poll, group)) for group in self._groups(wanted)]

    def write(self, record: Record[TextIo], value: PvValue) -> object:
        command = self._protocol.commands[record.key]
        values: dict[str, object] = {"": value, record.key: value}
        others = [self._protocol.records[key] for key in command.keys(command.requests) if key != record.key]
        for group in self._groups(others):
            for other, found in zip(group, self._ask(group), strict=True):
                if isinstance(found, Mismatch):
                    raise found
                if judge(other, found, self.options.scpi_codes)[1]:
                    raise Refused(f"the command needs {other.key}, for which the device has no value: {found}")
                values[other.key] = found
            self._confirm()
        if not command.replies and not self._conversation.answering:
            self._probe(record)
        taken = self._conversation.run(record.key, command.actions, values)
        took = taken.get("", taken.get(record.key))
        if took not in (None, value) and judge(record, took, self.options.scpi_codes)[1]:
            raise ValueError(f"the device answered {took}, which stands for no value")
        return took

    def send(self, text: str, reply: str | None) -> None:
        """Both are plain text, with no formats in them."""
        conversation = self._conversation
        conversation.run("", [Send(LineFormat(text, (text.encode(),)), self._protocol.terminator)], {})
        if reply is not None and not (line := conversation.reply([])).startswith(reply.encode()):
            self.link.doubt()
            raise Refused(f"the device answered {shown(line)}, not {reply!r}")

    def _probe(self, output: Record[TextIo]) -> None:
        """Nothing else would keep a command that has no reply from succeeding on a dead line."""
        polled = (record for record in self.records if record.scan not in (PASSIVE, IO_INTR))
        if record := next(filter(self.reads_back, (output, *polled)), None):
            with suppress(Mismatch, Refused):
                self._ask([record])
                self._confirm()

    def _confirm(self) -> None:
        """Have the link find out a late reply before a command is sent on the strength of it."""
        self.link.end()
        self.link.begin()

    def _groups(self, records: Iterable[Record[TextIo]]) -> list[list[Record[TextIo]]]:
        """Records whose dialogues differ in the last reply at most need only one of them."""
        groups: dict[tuple[tuple[Action, ...], bool], list[Record[TextIo]]] = defaultdict(list)
        for record in filter(self.reads_back, dict.fromkeys(records)):
            *before, last = actions = self._protocol.sources[record.key].actions
            groups[(tuple(before), True) if isinstance(last, LineFormat) else (actions, False)].append(record)
        return list(groups.values())

    def _ask(self, group: list[Record[TextIo]]) -> list[object]:
        """Each record's value, or its `Mismatch`. That is raised if none has a value."""
        sources = [self._protocol.sources[record.key] for record in group]
        first = sources[0]
        lasts = {source.owner: last for source in sources if isinstance(last := source.actions[-1], LineFormat)}
        earlier = self._conversation.run(first.owner, first.actions[:-1] if lasts else first.actions, {})
        line = self._conversation.reply(list(lasts.values())) if lasts else b""
        results: dict[str, dict[str, object] | Mismatch] = {}
        for owner, last in lasts.items():
            try:
                results[owner] = earlier | self._protocol.scan(owner, last, line)
            except Mismatch as error:
                results[owner] = error
        errors = {owner: result for owner, result in results.items() if isinstance(result, Mismatch)}
        if lasts and len(errors) == len(lasts):
            self.link.doubt()
            raise errors[first.owner]
        found = [results.get(source.owner, earlier) for source in sources]
        return [
            values if isinstance(values, Mismatch) else values[record.key if record.key in values else ""]
            for record, values in zip(group, found, strict=True)
        ]

    def _poll(self, group: list[Record[TextIo]]) -> Readings:
        return readings(group, self._ask(group), self.options.scpi_codes)


class _Listening(Text):
    """Only a device with unsolicited records pays for `idle`, and for a listener on its link."""

    @cached_property
    def _listener(self) -> LineListener:
        return LineListener(self._protocol, self.link, self.publish)

    def open(self) -> None:
        self._listener.join()
        self.link.listeners.append(self._listener)
        super().open()

    def close(self) -> None:
        self.link.listeners[:] = [each for each in self.link.listeners if each is not self._listener]

    def idle(self) -> None:
        """Before this, as before any transaction, the link gives its listeners what has come."""
        self._listener.check()
