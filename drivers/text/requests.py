"""Making the line to send, so that no value can add a command to it."""

from collections.abc import Iterable, Mapping

from stationioc import Refused

from .converters import Converter
from .formats import literal
from .protocol import Send


def line_for(send: Send, values: Mapping[str, object], separators: str) -> bytes:
    """Raises `Refused`."""
    parts, pieces = send.format.parts, send.format.pieces(values)
    for index, part in enumerate(parts):
        if isinstance(part, Converter) and part.kind in "sc":
            text = str(values[part.name or ""]) if part.kind == "s" else pieces[index].decode("latin-1")
            _check_text(text, separators, b"".join(pieces[index + 1 :])[:1].decode("latin-1"))
    if send.format.converters:
        check_terminator(pieces, map(literal, parts), send.terminator)
    return send.format.join(pieces) + send.terminator


def check_terminator(pieces: Iterable[bytes], own: Iterable[bytes], end: bytes) -> None:
    """`own` are those of the pieces that the format itself has written. Raises `Refused`."""
    if end and (b"".join(pieces) + end[:-1]).count(end) > sum(piece.count(end) for piece in own):
        raise Refused("the value would put the terminator inside the command")


def _check_text(text: str, separators: str, following: str) -> None:
    """Only ASCII passes, as a link of seven bits would turn the rest into control characters."""
    closing = following if following in ('"', "'", ",") else ""
    for character in text:
        if not " " <= character <= "~" or character in separators + closing:
            raise Refused(f"text for this device cannot hold {character!r}")
