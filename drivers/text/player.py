"""The device's side of dialogues, for simulators."""

import time
from collections.abc import Iterable, Sequence
from contextlib import suppress

from stationioc import Record, Simulator
from stationioc.layout.driver import OptionsT
from stationioc.layout.record import IoT

from .converters import Mismatch
from .formats import LineFormat
from .mirror import hear, say
from .protocol import Dialogue, Send

UNSOLICITED_PERIOD = 1.0
MAX_INPUT = 65_536


class Player(Simulator[OptionsT, IoT, bytes]):
    """It ignores a request that it does not know, which may be for a neighbour."""

    def _play(self, dialogues: Iterable[Dialogue], unsolicited: Sequence[Dialogue], terminator: bytes) -> None:
        self._openings = [_from_request(dialogue) for dialogue in dialogues if dialogue.requests]
        self._unsolicited = unsolicited
        self._terminator = terminator
        self._under_way: list[Dialogue] = []
        self._input = b""
        self._due = 0.0

    def _values(self, owner: str, reply: LineFormat) -> dict[str, object]:
        raise NotImplementedError

    def _punctuation(self, owner: str) -> tuple[bytes, bytes]:
        """The separator and the terminator of a reply."""
        raise NotImplementedError

    def receive(self, data: bytes) -> None:
        self._input = (self._input + data)[-MAX_INPUT:]
        while self._input:
            if self._take(self._under_way) or self._take(self._openings):
                continue
            # What a neighbour with another terminator was sent must not spoil the next line.
            terminator = self._terminator
            if terminator and terminator not in self._input:
                return
            ends = [self._input.find(end) + len(end) for end in (terminator, b"\r", b"\n") if end in self._input]
            self._input = self._input[min(ends) :] if terminator else b""

    def tick(self) -> None:
        if self._unsolicited and time.monotonic() >= self._due:
            self._due = time.monotonic() + UNSOLICITED_PERIOD
            self._announce(self._unsolicited)

    def changed(self, record: Record[IoT]) -> None:
        self._announce([line for line in self._unsolicited if record.key in line.keys(line.replies)])

    def _announce(self, lines: Iterable[Dialogue]) -> None:
        for start in dict.fromkeys(line.replies[0].start for line in lines):
            self._answer([line for line in self._unsolicited if line.replies[0].start == start])

    def _take(self, dialogues: list[Dialogue]) -> bool:
        """Answer the first request in the input, if it is the next of any of these."""
        heard = []
        for dialogue in dialogues:
            send = dialogue.actions[0]
            assert isinstance(send, Send)
            line, end, rest = self._input.partition(send.terminator) if send.terminator else (self._input, b"", b"")
            if end == send.terminator and (values := hear(send.format, line)) is not None:
                heard.append((dialogue, values, rest))
        if not heard:
            return False
        heard = [each for each in heard if not each[1]] or heard  # NAME? is not NAME%s with a question mark
        self._input = heard[0][2]
        for dialogue, values, _ in heard:
            self.values |= {name or dialogue.owner: value for name, value in values.items()}
        left = [dialogue._replace(actions=dialogue.actions[1:]) for dialogue, _, _ in heard]
        while left := [_without_waits(dialogue) for dialogue in left]:
            if not (answering := [each for each in left if each.actions and isinstance(each.actions[0], LineFormat)]):
                break
            self._answer(answering)
            left = [dialogue._replace(actions=dialogue.actions[1:]) for dialogue in answering]
        self._under_way = [dialogue for dialogue in left if dialogue.actions]
        return True

    def _answer(self, dialogues: list[Dialogue]) -> None:
        """One line for all: the fullest format gives its shape, and values that were set go in last."""
        separator, terminator = self._punctuation(dialogues[0].owner)
        replies = [(dialogue.owner, dialogue.replies[0]) for dialogue in dialogues]
        owner, fullest = max(replies, key=lambda reply: (len(reply[1].parts), len(reply[1].text)))
        line = say(fullest, self._values(owner, fullest), separator)
        for owner, reply in sorted(replies, key=lambda reply: reply[0] in self.values) if len(replies) > 1 else ():
            with suppress(Mismatch):
                line = say(reply, self._values(owner, reply), separator, line)
        self.send(line + terminator)


def _without_waits(dialogue: Dialogue) -> Dialogue:
    return dialogue._replace(
        actions=tuple(action for action in dialogue.actions if isinstance(action, Send | LineFormat))
    )


def _from_request(dialogue: Dialogue) -> Dialogue:
    first = next(index for index, action in enumerate(dialogue.actions) if isinstance(action, Send))
    return dialogue._replace(actions=dialogue.actions[first:])
