"""A log of numbered batches in a folder of segment files: a station's journal, and an archiver's spool.

Each batch has a checksum and starts with a mark that can be searched for, so damage costs only what it touches.
"""

import os
import re
import struct
import zlib
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import IO, NamedTuple

from stationioc.disk import sync, write_end
from stationioc.errors import check_format

FORMAT = 1
MAGIC = b"\xd3SIO"
PREAMBLE = -1  # the number of the frame that a segment starts with, twice over
PLACES_KEPT = 64

_CHECKED = struct.Struct("<qq?I")  # number, time, snapshot, length
_HEAD = struct.Struct("<4sI")  # the mark, and the CRC-32 of all that follows
OVERHEAD = _HEAD.size + _CHECKED.size


class Frame(NamedTuple):
    number: int
    time: int
    snapshot: bool
    data: bytes

    def packed(self) -> bytes:
        checked = _CHECKED.pack(*self[:3], len(self.data)) + self.data
        return _HEAD.pack(MAGIC, zlib.crc32(checked)) + checked


class Segment(NamedTuple):
    sequence: int
    run: str  # each process that writes numbers its batches from 0, under a random name
    first: int
    path: Path
    size: int


def new_run() -> str:
    return os.urandom(8).hex()


class BatchLog:
    """One thread may write while others read."""

    def __init__(self, folder: Path, suffix: str) -> None:
        self.folder = folder
        self.segments: tuple[Segment, ...] = ()
        self._suffix = suffix
        self._sequence = 0
        self._places: dict[tuple[Path, int], int] = {}  # where recent reads stopped

    @property
    def size(self) -> int:
        return sum(segment.size for segment in self.segments)

    def scan(self) -> None:
        found = []
        for path in self.folder.glob(f"*.{self._suffix}"):
            if match := re.fullmatch(r"([0-9]{10})_([0-9a-f]{16})_([0-9]{1,18})\.v([0-9]{1,9})", path.stem):
                check_format(path, int(match[4]), FORMAT)
                with suppress(FileNotFoundError):  # its writer has just made room
                    found.append(Segment(int(match[1]), match[2], int(match[3]), path, path.stat().st_size))
        self.segments = tuple(sorted(found))
        self._sequence = max([self._sequence, *(segment.sequence for segment in found)])

    def append(self, run: str, frames: Sequence[Frame], preamble: bytes, fresh: bool) -> None:
        """On disk when this returns. After an error, the same can be tried again."""
        last = self.segments[-1] if self.segments else None
        if last and not last.path.exists():
            self.scan()
            last = None
        data = b"".join(frame.packed() for frame in frames)
        if last and last.run == run and not fresh:
            with last.path.open("r+b", buffering=0) as file:
                write_end(file, last.size, data)
            self.segments = (*self.segments[:-1], last._replace(size=last.size + len(data)))
            return
        data = 2 * Frame(PREAMBLE, frames[0].time, False, preamble).packed() + data
        path = self.folder / f"{self._sequence + 1:010}_{run}_{frames[0].number}.v{FORMAT}.{self._suffix}"
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            with path.open("wb", buffering=0) as file:
                write_end(file, 0, data)
            sync(self.folder)
        except OSError:
            with suppress(OSError):
                path.unlink()
            raise
        self._sequence += 1
        self.segments += (Segment(self._sequence, run, frames[0].number, path, len(data)),)

    def drop_oldest(self) -> None:
        self.segments[0].path.unlink(missing_ok=True)
        self.segments = self.segments[1:]

    def preamble(self, segment: Segment) -> bytes | None:
        """None if both copies are damaged."""
        with suppress(FileNotFoundError), segment.path.open("rb") as file, closing(_frames(file, 0)) as frames:
            for frame, _ in frames:
                return frame.data if frame.number == PREAMBLE else None
        return None

    def read(self, segment: Segment, first: int) -> Generator[Frame, None, None]:
        """Those that are whole, from this number on."""
        place = self._places.get((segment.path, first), 0)
        try:
            with suppress(FileNotFoundError), segment.path.open("rb") as file:
                for frame, end in _frames(file, place):
                    if frame.number >= first:
                        first, place = frame.number + 1, end
                        yield frame
        finally:
            self._places = dict([*self._places.items(), ((segment.path, first), place)][-PLACES_KEPT:])


def _frames(file: IO[bytes], at: int) -> Generator[tuple[Frame, int], None, None]:
    """Each with where it ends."""
    size = os.fstat(file.fileno()).st_size
    while at + OVERHEAD <= size:
        file.seek(at)
        head = file.read(OVERHEAD).ljust(OVERHEAD)
        magic, checksum = _HEAD.unpack_from(head)
        number, time, snapshot, length = _CHECKED.unpack_from(head, _HEAD.size)
        if magic == MAGIC and at + OVERHEAD + length <= size:
            data = file.read(length)
            if zlib.crc32(data, zlib.crc32(head[_HEAD.size :])) == checksum:
                at += OVERHEAD + length
                yield Frame(number, time, snapshot, data), at
                continue
        file.seek(at + 1)
        found = file.read(2**16).find(MAGIC)
        at += 1 + found if found >= 0 else 2**16 - len(MAGIC)
