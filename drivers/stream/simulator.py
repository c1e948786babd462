"""Any stream device, played from its protocol file."""

from collections.abc import Sequence

import numpy as np

from stationioc.epics import IO_INTR

from ..text.converters import ENUM, TEXTS, Converter
from ..text.escapes import as_sent
from ..text.formats import LineFormat
from ..text.player import Player
from ..text.protocol import Dialogue, Send
from .driver import StreamDevice
from .model import StreamIo, StreamOptions
from .protocol import In, Instruction, Out
from .run import Binding

MOST_ELEMENTS = 1000


class StreamSimulator(Player[StreamOptions, StreamIo]):
    def boot(self) -> None:
        driver = StreamDevice(self.options, self.records, lambda *fault: None)
        driver.prepare()
        self._records = {record.key: record for record in self.records}
        self._bindings = {record.key: binding for record, binding in driver.bindings.items()}
        bindings = self._bindings.values()
        main = [_dialogue(each, each.protocol.commands) for each in bindings]
        starts = [_dialogue(each, each.protocol.handlers.get("@init", ())) for each in bindings]
        waiting = (each for each in main if self._records[each.owner].scan == IO_INTR and not each.requests)
        unsolicited = [each for each in waiting if each.replies and each.replies[0].start.strip()]
        self._play([*main, *starts], unsolicited, next((each.protocol.terminator for each in bindings), b""))

    def _punctuation(self, owner: str) -> tuple[bytes, bytes]:
        protocol = self._bindings[owner].protocol
        return as_sent(protocol.separator), protocol.framing.terminator

    def _values(self, owner: str, reply: LineFormat) -> dict[str, object]:
        return {name: self._raw(name or owner, converter) for name, converter in reply.converters.items()}

    def _raw(self, key: str, converter: Converter) -> object:
        record, is_text = self._records.get(key), converter.kind in TEXTS
        if key in self.values or not record:
            return self.values.get(key, "simulated" if is_text else _first(converter))
        value, fields = self.value(record), record.fields
        if np.ndim(value):
            return "simulated" if is_text else value[:MOST_ELEMENTS]
        if is_text:
            return fields.value_type.label(value)
        if converter.kind == ENUM:
            return value if any(code == value for _, code in converter.choices) else _first(converter)
        code = fields.as_base and fields.state_fields and fields.state_fields[value][2]
        return getattr(fields, code) or value if code else 0 if isinstance(value, str) else value


def _first(converter: Converter) -> int:
    return converter.choices[0][1] or 0 if converter.choices else 0


def _dialogue(binding: Binding, commands: Sequence[Instruction]) -> Dialogue:
    lines = (command for command in commands if isinstance(command, In | Out))
    actions = (
        Send(each.format, binding.protocol.terminator) if isinstance(each, Out) else each.format for each in lines
    )
    return Dialogue(binding.record.key, tuple(actions))
