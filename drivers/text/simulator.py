"""Any text device, played from its own file."""

import numpy as np

from .escapes import to_bytes
from .formats import LineFormat
from .model import TextIo, TextOptions
from .player import Player
from .protocol import Protocol


class TextSimulator(Player[TextOptions, TextIo]):
    def boot(self) -> None:
        self._protocol = protocol = Protocol(self.options, self.records, lambda *fault: None)
        own = [source for key, source in protocol.sources.items() if key == source.owner]
        every = [*own, *protocol.commands.values(), protocol.init, *filter(None, [protocol.identity])]
        self._play(every, protocol.unsolicited, protocol.terminator)

    def _punctuation(self, owner: str) -> tuple[bytes, bytes]:
        return to_bytes(self.options.array_separator), self._protocol.reply_terminator

    def _values(self, owner: str, reply: LineFormat) -> dict[str, object]:
        values = {name: self.value(self._protocol.records[name or owner]) for name in reply.converters}
        return {
            name: "simulated" if np.ndim(value) and not self._protocol.repeats(owner, reply, name) else value
            for name, value in values.items()
        }
