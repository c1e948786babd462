"""Text files, however they were saved."""

import codecs
import re
from pathlib import Path

from stationioc.errors import StationError, reason

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GUESS = "Windows-1252"
# Words in another alphabet, or UTF-8 that is damaged elsewhere.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3\xce\xd0\xd1][\x80-\xbf]")


def read_text(path: Path, max_bytes: int, encoding: str | None = None) -> str:
    """The file's text, with every line ending as a newline.

    With no `encoding`: what a byte-order mark says, else UTF-16 or UTF-8 if it is that, else Windows-1252.
    """
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise StationError(f"{path}: {reason(error)}") from None
    if len(data) > max_bytes:
        raise StationError(f"{path}: larger than the limit of {max_bytes // 2**20} MiB")
    encoding = encoding or _detect(data)
    if encoding == _GUESS and (odd := _NOT_WESTERN.search(data)):
        raise _undecodable(path, data, odd.start(), "UTF-8 or Windows-1252")
    try:
        text = data.decode(encoding)
    except LookupError:
        raise StationError(f"{path}: unknown encoding {encoding!r}; try utf-8, cp1252 or cp1251") from None
    except UnicodeError as error:
        raise _undecodable(path, data, getattr(error, "start", 0), encoding) from None
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _undecodable(path: Path, data: bytes, position: int, encoding: str) -> StationError:
    line = data.count(b"\n", 0, position) + 1
    return StationError(f"{path}:{line}: not {encoding} text; save the file as UTF-8 or, for a table, set `encoding`")


def _detect(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        return _GUESS
    return "utf-8"


def cut(text: str, size: int) -> str:
    """As much of the text as fits `size` bytes of UTF-8, in whole characters."""
    return text.encode(errors="replace")[:size].decode(errors="ignore")


def printable(text: str) -> str:
    """With control characters spelt out, so that another's text cannot forge a line or command a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def decoded(data: bytes) -> str:
    """A C string from another program: UTF-8 if it is that, else Latin-1."""
    data = data.partition(b"\0")[0]
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")
