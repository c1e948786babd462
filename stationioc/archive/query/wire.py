"""Version 1 of the calls by which an archiver answers for its store.

A call is a POST of its arguments as JSON. The reply is a row of frames, each a letter, a length and that many bytes.
"""

import json
import struct
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from stationioc.archive.store.flush import pack, unpack
from stationioc.errors import StationError

ROUTE = "/api/read/v1/"
CONTENT_TYPE = "application/vnd.stationioc.frames"
FRAME = 2**23  # a table is cut into frames of about this size in memory
LARGEST_FRAME = 2**30

_HEAD = struct.Struct(">cI")
_JSON, _TABLE, _ERROR = b"J", b"T", b"E"


def json_frame(value: object) -> bytes:
    return _frame(_JSON, json.dumps(value).encode())


def error_frame(message: str) -> bytes:
    return _frame(_ERROR, message.encode(errors="replace"))


def table_frames(table: pa.Table) -> Iterator[bytes]:
    step = max(1, len(table) * FRAME // max(table.nbytes, FRAME))
    return (_frame(_TABLE, pack(table[at : at + step].combine_chunks())) for at in range(0, len(table), step))


def _frame(kind: bytes, data: bytes) -> bytes:
    return _HEAD.pack(kind, len(data)) + data


def read_frame(read: Callable[[int], bytes]) -> Any:
    """A table, or a value of JSON. Raises the archiver's `StationError`, `EOFError`, or for damage `ValueError`."""

    def exactly(size: int) -> bytes:
        if len(data := read(size)) < size:
            raise EOFError
        return data

    kind, size = _HEAD.unpack(exactly(_HEAD.size))
    if kind not in (_JSON, _TABLE, _ERROR) or size > LARGEST_FRAME:
        raise ValueError("it is not made of frames")
    data = exactly(size)
    if kind == _ERROR:
        raise StationError(data.decode(errors="replace"))
    try:
        return unpack(data) if kind == _TABLE else json.loads(data)
    except (OSError, pa.ArrowException) as error:
        raise ValueError(str(error)) from None
