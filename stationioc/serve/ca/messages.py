"""The framing of Channel Access messages.

caproto's `VirtualCircuit` would cost 30 us a get and 50 us a channel, and buffers a message of any size before it
can be refused. Tests hold these bytes to caproto's.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

from caproto import CAStatus

VERSION = 13

_HEADER = struct.Struct(">HHHHII")
_EXTENSION = struct.Struct(">II")


class Command(IntEnum):
    VERSION = 0
    EVENT_ADD = 1
    EVENT_CANCEL = 2
    WRITE = 4
    SEARCH = 6
    EVENTS_OFF = 8
    EVENTS_ON = 9
    READ_SYNC = 10
    ERROR = 11
    CLEAR_CHANNEL = 12
    BEACON = 13
    NOT_FOUND = 14
    READ_NOTIFY = 15
    CREATE_CHANNEL = 18
    WRITE_NOTIFY = 19
    CLIENT_NAME = 20
    HOST_NAME = 21
    ACCESS_RIGHTS = 22
    ECHO = 23
    CREATE_FAILED = 26
    SERVER_DISCONNECT = 27


NORMAL, ALLOCMEM, TOLARGE, BADCOUNT, GETFAIL, PUTFAIL, NOWTACCESS = (
    int(CAStatus[f"ECA_{name}"].value.code_with_severity)
    for name in ("NORMAL", "ALLOCMEM", "TOLARGE", "BADCOUNT", "GETFAIL", "PUTFAIL", "NOWTACCESS")
)


class Header(NamedTuple):
    command: int
    size: int
    type: int
    elements: int
    first: int  # the two parameters, whose meaning depends on the command
    second: int


def parse_header(data: bytes | bytearray, at: int) -> tuple[Header, int] | None:
    """The header at this position and where its payload starts, or None if it has not all come."""
    if len(data) < at + 16:
        return None
    found = Header._make(_HEADER.unpack_from(data, at))
    if found.size != 0xFFFF:
        return found, at + 16
    if len(data) < at + 24:
        return None
    size, elements = _EXTENSION.unpack_from(data, at + 16)
    return found._replace(size=size, elements=elements), at + 24


def message(
    command: int, dbr_type: int = 0, count: int = 0, first: int = 0, second: int = 0, payload: bytes = b""
) -> bytes:
    padding = bytes(-len(payload) % 8)
    return header(command, len(payload) + len(padding), dbr_type, count, first, second) + payload + padding


def header(command: int, size: int, dbr_type: int, count: int, first: int, second: int) -> bytes:
    if size < 0xFFFF and count < 0xFFFF:
        return _HEADER.pack(command, size, dbr_type, count, first, second)
    return _HEADER.pack(command, 0xFFFF, dbr_type, 0, first, second) + _EXTENSION.pack(size, count)


def error(request: Header, cid: int, status: int, text: str) -> bytes:
    original = _HEADER.pack(*request._replace(size=min(request.size, 0xFFFE), elements=min(request.elements, 0xFFFE)))
    return message(Command.ERROR, 0, 0, cid, status, original + text.encode()[:400] + b"\0")


def text(payload: bytes) -> str:
    return payload[:512].partition(b"\0")[0].decode(errors="replace")


def found(port: int, request: Header, payload: bytes) -> bytes:
    """The answer to a search. The address of all ones means the one that the answer comes from."""
    return message(Command.SEARCH, port, 0, 0xFFFFFFFF, request.second, payload)
