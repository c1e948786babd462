"""The frames, with no I/O. docs/reference/drivers/counter.md is their specification."""

import struct
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

SYNC = b"\xa5\x5a"
VERSION = 1
ANY_BOARD = 0
NO_SESSION = 0
REPLY = 0x80
MAX_PAYLOAD = 4096

HEADER = struct.Struct("<2sBBHIIH")  # sync, version, kind, board, session, tag, length
CRC = struct.Struct("<H")
IDENTITY = struct.Struct("<16s3BH3B")  # type, firmware, options, channels, sensors, supplies
MICROSECONDS = struct.Struct("<I")
OUTPUT = struct.Struct("<BB")  # its place in OUTPUTS, and its number
VALUE = struct.Struct("<f")
QUESTION = struct.Struct("<Ih")  # the sequence number that the host has, and the trim
PROGRESS = struct.Struct("<II")  # the last whole interval's number, and microseconds until the next ends

OUTPUTS = ("threshold", "hv")


class FrameKind(IntEnum):
    IDENTIFY = 1
    CONFIGURE = 2
    SET = 3
    GET = 4
    START = 5
    READ = 6
    REFUSED = 0x7F


class Why(IntEnum):
    WRONG_SESSION = 1
    UNKNOWN_REQUEST = 2
    NO_SUCH_OUTPUT = 3
    OUT_OF_RANGE = 4
    NOT_COUNTING = 5


class BoardFrame(NamedTuple):
    kind: int
    board: int
    session: int
    tag: int
    payload: bytes = b""
    version: int = VERSION

    def encode(self) -> bytes:
        header = HEADER.pack(SYNC, self.version, self.kind, self.board, self.session, self.tag, len(self.payload))
        return header + self.payload + _crc(header + self.payload)


class BoardIdentity(NamedTuple):
    type: str
    firmware: tuple[int, ...]
    options: int
    channels: int
    sensors: int
    supplies: int

    def encode(self) -> bytes:
        return IDENTITY.pack(self.type.encode(), *self.firmware, *self[2:])

    @classmethod
    def decode(cls, payload: bytes) -> "BoardIdentity":
        name, *numbers = IDENTITY.unpack(payload)
        text = "".join(chr(byte) if 32 <= byte < 127 else "?" for byte in name.partition(b"\0")[0])
        return cls(text, tuple(numbers[:3]), *numbers[3:])

    @property
    def inputs(self) -> dict[str, int]:
        """How many of each an interval has, in its order."""
        return {"channel": self.channels, "sensor": self.sensors, "hv_read": self.supplies}


class Split(NamedTuple):
    frames: list[BoardFrame]
    spoilt: int
    """How many stretches of bytes were no frame."""
    rest: bytes
    """What may be the beginning of one."""


def split(data: bytes, ended: bool = True) -> Split:
    """Unless the data has `ended`, an unfinished frame is left over, and not taken as spoilt."""
    frames, spoilt, taken, start = [], 0, 0, 0
    while (start := data.find(SYNC[:1], start)) >= 0:
        end = _end(data, start)
        if end is not None and end > len(data) and not ended:
            break
        if end is None or end > len(data) or _crc(data[start : end - CRC.size]) != data[end - CRC.size : end]:
            start += 1
            continue
        _, version, kind, board, session, tag, _ = HEADER.unpack_from(data, start)
        frames.append(BoardFrame(kind, board, session, tag, data[start + HEADER.size : end - CRC.size], version))
        spoilt += start > taken
        taken = start = end
    start = len(data) if start < 0 else start
    return Split(frames, spoilt + (start > taken), data[start:])


def _end(data: bytes, start: int) -> int | None:
    """Where a frame that starts here would end, at the earliest."""
    header = data[start : start + HEADER.size]
    if not SYNC.startswith(header[: len(SYNC)]):
        return None
    length = HEADER.unpack(header)[-1] if len(header) == HEADER.size else 0
    return start + HEADER.size + length + CRC.size if length <= MAX_PAYLOAD else None


def _crc(data: bytes) -> bytes:
    return CRC.pack(crc_hqx(data, 0xFFFF))
