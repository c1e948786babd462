"""Formats from the device's side: it scans what the driver prints, and prints what the driver scans."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .converters import ENUM, FLOATS, TEXTS, Converter, Mismatch
from .escapes import Wildcard, as_sent, unescaped
from .formats import LineFormat, Part, literal
from .syntax import parse

_CHARACTERS = b"0" + bytes(range(33, 256)) + bytes(range(33))


def hear(request: LineFormat, line: bytes) -> dict[str, object] | None:
    """The values in a line, if it is that request."""
    if not line.startswith(request.start):
        return None
    for within_width in (True, False):  # in a request, a width is only the least
        following = (*request.parts[1:], b"")
        parts = tuple(_scanning(*pair, within_width) for pair in zip(request.parts, following, strict=False))
        with suppress(Mismatch):
            values, _, rest = LineFormat(request.text, parts).scan(line)
            if not rest.strip():
                return values
    return None


def _scanning(part: Part, following: Part, within_width: bool) -> Part:
    if not isinstance(part, Converter) or part.kind in "RT":
        return part
    if part.kind == "D":
        return replace(part, width=len(part.print(0)))
    if part.kind in "cr":
        size = 1 if part.kind == "c" else max(part.width or 1, part.precision or 1)
        return replace(part, kind="r", width=size, flags=part.flags + "0" * (part.kind == "c"))
    width = part.width if within_width else None
    if part.kind != "s":
        return replace(part, kind=part.kind.replace("i", "d"), width=width, flags=part.flags + " ")
    end = following[:1].decode("latin-1") if isinstance(following, bytes) else ""
    return replace(parse(f"%[^\\{end or chr(0)}]", sent=False).converters[""], name=part.name, width=width)


def say(reply: LineFormat, values: Mapping[str, object], separator: bytes, draft: bytes | None = None) -> bytes:
    """A line with these values. What the format skips comes from the draft. Raises `Mismatch` if that is unlike it."""
    arrays = {name: np.array(value, object) for name, value in values.items()}
    if draft is None:
        pieces, rest = [_filler(part) for part in reply.parts], b""
    else:
        _, pieces, rest = reply.scan(draft, {name: separator for name in arrays if arrays[name].ndim})
    for index, part in enumerate(reply.parts):
        if isinstance(part, Converter) and part.name is not None:
            pieces[index] = separator.join(_printed(part, each) for each in arrays[part.name].flat)
    return reply.join(pieces) + rest


def _filler(part: Part) -> bytes:
    if not isinstance(part, Converter):
        return part.example if isinstance(part, Wildcard) else literal(part)
    if part.expression:  # which is right if it is plain text
        return as_sent(unescaped(part.expression.pattern.decode("latin-1"), True))
    if part.kind in TEXTS:
        return _printed(part, chr(next((byte for byte in _CHARACTERS if part.charset.fullmatch(bytes([byte]))), 0)))
    return _printed(part, part.choices[0][1] or 0 if part.kind == ENUM else 0)


def _printed(part: Converter, value: float | str) -> bytes:
    if part.kind in TEXTS:
        width = part.width or (1 if part.kind == "c" else None)
        text = str(value).encode()[:width]
        return text.ljust(width or 0) if "!" in part.flags or (part.kind == "c" and part.name is None) else text
    if isinstance(value, str):  # a test's way to have the device answer with something else
        return value.encode()
    if part.kind == "r":
        return replace(part, precision=part.width).print(value)
    if part.kind == "D":
        return replace(part, precision=2 * (part.width or 1) - ("+" in part.flags)).print(value)
    if part.kind in "RmT" or "=" in part.flags:
        return part.print(value)
    flags = "0" + "#" * (part.kind == "b" and "#" in part.flags)
    if part.kind not in FLOATS:
        return replace(part, flags=flags, width=None if part.kind == "i" else part.width).print(value)
    if part.precision is not None and not part.width:
        return part.print(value)
    texts = (b"%0*.*g" % (part.width or 0, digits, value) for digits in range(12, 0, -1))
    return next((text for text in texts if len(text) <= (part.width or len(text))), b"overflow")
