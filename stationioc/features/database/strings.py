"""Records that hold both a number and a string, and let the far end of a link choose between them."""

import numpy as np

from stationioc.epics import MAX_STRING
from stationioc.features.database.engine import Steps
from stationioc.features.database.ports import LinkEnd
from stationioc.features.database.record import F
from stationioc.features.database.scalc.values import fitted
from stationioc.features.database.support import Support
from stationioc.layout.values import Array, PvValue, ValueType

_CHARACTERS = ValueType("uint8", MAX_STRING)


def is_text(end: LinkEnd | None) -> bool:
    return bool(end and (kind := end.kind) and kind.element in ("string", "enum"))


def characters(end: LinkEnd | None) -> int:
    """How many it holds, if it is an array of them; or else 0."""
    kind = end.kind if end else None
    return kind.capacity if kind and kind.element in ("int8", "uint8") and kind.capacity and kind.capacity > 1 else 0


def suited(end: LinkEnd | None, number: float, text: str) -> PvValue:
    if count := min(characters(end), MAX_STRING + 1):
        return np.frombuffer(text.encode()[:count].ljust(count, b"\0"), np.uint8)
    return text if is_text(end) else number


class CharacterSupport(Support[F]):
    _characters: Array

    def fetch_characters(self, key: str) -> Steps[bytes | None]:
        """None if the link fails."""
        is_read = yield from self.fetch(key, "_characters", _CHARACTERS)
        return fitted(self._characters.tobytes()) if is_read else None
