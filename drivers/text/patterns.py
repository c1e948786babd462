"""Regular expressions in a format. `regex` is nearer to PCRE than `re`, and can give up on a match."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import regex

from .escapes import ESCAPE, byte_of, to_bytes

LONGEST_MATCH = 0.5  # seconds
_TOO_SLOW = f"a regular expression took over {LONGEST_MATCH} s"
_REPLACED = re.compile(rf"\\([ULul])([0-9&])|(&)|\\(?:x0)?([1-9])|({ESCAPE}|.)", re.DOTALL)
_CASES: dict[str, Callable[[bytes], bytes]] = {
    "U": bytes.upper,
    "L": bytes.lower,
    "u": lambda text: text[:1].upper() + text[1:],
    "l": lambda text: text[:1].lower() + text[1:],
}

Pattern = regex.Pattern[bytes]


def compiled(text: str) -> Pattern:
    try:
        return regex.compile(to_bytes(text))
    except (regex.error, RecursionError, OverflowError) as error:
        raise ValueError(f"not a regular expression: {error}") from None


def search(pattern: Pattern, data: bytes, group: int) -> tuple[bytes, int] | None:
    """What the group has matched, and where the whole match ends."""
    try:
        match = pattern.search(data, timeout=LONGEST_MATCH, concurrent=True)
    except TimeoutError:
        raise ValueError(_TOO_SLOW) from None
    return (match[group], match.end()) if match and match[group] is not None else None


@dataclass(frozen=True)
class Substitution:
    """Rewrites what has been printed so far, or what is still to be read."""

    pattern: Pattern
    replacement: str
    flags: str
    width: int
    which: int
    """The one match to replace or, with the flag +, the last; 0 for all."""

    def applied(self, data: bytes) -> bytes:
        width = min(self.width or len(data), len(data))
        start = len(data) - width if "-" in self.flags else 0
        window, pieces, done = data[start : start + width], [data[:start]], 0
        first = self.which - 1 if self.which and "+" not in self.flags else 0
        try:
            matches = self.pattern.finditer(window, timeout=LONGEST_MATCH, concurrent=True)
            for match in islice(matches, first, self.which or None):
                if match.start() < len(window):
                    pieces += [window[done : match.start()], self._replacing(match)]
                    done = match.end()
        except TimeoutError:
            raise ValueError(_TOO_SLOW) from None
        return b"".join(pieces) + data[start + done :]

    def _replacing(self, match: regex.Match[bytes]) -> bytes:
        pieces = []
        for case, cased, whole, group, character in _REPLACED.findall(self.replacement):
            number = int((cased or whole or group).replace("&", "0") or 0)
            if character:
                pieces.append(byte_of(character))
            elif number > self.pattern.groups:
                pieces.append(bytes([number]))
            else:
                pieces.append(_CASES[case](match[number] or b"") if case else match[number] or b"")
        return b"".join(pieces)
