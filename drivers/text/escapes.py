"""Backslashes in a format. Only that of a protocol file has `\\xNN`, and the wildcards `\\?` and `\\_`."""

import re
from typing import NamedTuple

ESCAPE = r"\\x[0-9a-fA-F]{2}|\\."
_WILDCARDS = {r"\?": (rb"(?s:.)?+", b"", b"0"), r"\_": (rb"\s*+", b" ", b" ")}  # the line may end in place of \?


class Wildcard(NamedTuple):
    """Literal text in which any byte, or any white space, may stand."""

    pattern: re.Pattern[bytes]
    sent: bytes
    example: bytes


def to_bytes(text: str) -> bytes:
    """Each character is the byte with its number, so that "\\x85" in YAML is that byte."""
    try:
        return text.encode("latin-1")
    except UnicodeEncodeError as error:
        raise ValueError(f'{text[error.start]!r} is not one byte; write its bytes as "\\xNN"') from None


def characters(text: str, as_stream: bool) -> list[str]:
    """Each as it is written."""
    return re.findall(rf"{ESCAPE}|." if as_stream else r"\\.|.", text, re.DOTALL)


def byte_of(character: str) -> bytes:
    return bytes.fromhex(character[2:]) if len(character) == 4 else to_bytes(character[-1])


def unescaped(text: str, as_stream: bool) -> bytes | Wildcard:
    each = characters(text, as_stream)
    if not as_stream or _WILDCARDS.keys().isdisjoint(each):
        return b"".join(map(byte_of, each))
    forms = (_WILDCARDS.get(one) or (re.escape(byte := byte_of(one)), byte, byte) for one in each)
    pattern, sent, example = map(b"".join, zip(*forms, strict=True))
    return Wildcard(re.compile(pattern), sent, example)


def as_sent(text: bytes | Wildcard) -> bytes:
    return text if isinstance(text, bytes) else text.sent


def end_of(text: bytes | Wildcard, line: bytes, start: int) -> int | None:
    """Where it ends, if it stands at this place."""
    if isinstance(text, bytes):
        return start + len(text) if line.startswith(text, start) else None
    return match.end() if (match := text.pattern.match(line, start)) else None


def c_integer(text: str) -> int:
    """Decimal, 0x1F or, with a leading zero, octal. Raises ValueError."""
    if not re.fullmatch(r"\s*[-+]?(0x[0-9a-f]{1,16}|0[0-7]{0,22}|[1-9][0-9]{0,19})\s*", text, re.IGNORECASE):
        raise ValueError(f"{text!r} is not a whole number")
    return int(text, 16 if "x" in text.lower() else 8 if text.strip().lstrip("+-")[0] == "0" else 10)
