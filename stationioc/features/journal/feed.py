"""The feed's messages: a PVAccess RPC with a line of JSON each way, and batches after the reply's."""

import hashlib
import json
import zlib
from typing import Annotated, NamedTuple

import numpy as np
from p4p import Type, Value
from pydantic import Field, TypeAdapter

from stationioc.batchlog import Frame
from stationioc.errors import StationError
from stationioc.features.journal.codec import ANNEX
from stationioc.features.journal.journal import Journal
from stationioc.features.journal.reader import END, Ask, Lot
from stationioc.times import LATEST

FORMAT = 1
MAX_ASKED = 8 * 2**20
MAX_HEAD = 2**24

_CALL = Type([("value", "aB"), ("annex", "i")])
_Number = Annotated[int, Field(ge=-1, le=END)]
_Name = Annotated[str, Field(max_length=100)]


class FeedRequest(NamedTuple):
    format: int
    archiver: _Name
    needs: tuple[_Name, _Number] | None  # the first batch that it lacks
    listing: _Name  # the digests of what it has been told before
    catalogue: _Name
    ask: tuple[_Name, _Number, _Number, _Number, bool] | None


class _Head(NamedTuple):
    format: int
    run: _Name
    following: _Number
    now: int
    runs: list[_Name] | None  # None if they are as the archiver knows them, or not known to the station
    covered: _Number
    catalogue: _Number  # its length; -1 if it is the one that the archiver has
    frames: list[tuple[_Number, Annotated[int, Field(gt=-LATEST, lt=LATEST)], bool, _Number]]


class Reply(NamedTuple):
    run: str
    following: int
    now: int
    runs: list[str] | None
    lot: Lot


_REQUEST, _HEAD = TypeAdapter(FeedRequest), TypeAdapter(_Head)


def digest(data: bytes | list[str]) -> str:
    return hashlib.blake2b(data if isinstance(data, bytes) else " ".join(data).encode(), digest_size=8).hexdigest()


def as_call(request: FeedRequest) -> Value:
    """That it reads annexes is said beside the message, where a station of the first release does not look."""
    return Value(_CALL, {"value": np.frombuffer(json.dumps(request).encode(), np.uint8), "annex": ANNEX})


def reads_annexes(call: Value) -> bool:
    return "annex" in call


def answer(journal: Journal, data: bytes, now: int) -> bytes:
    """At the station. Raises `ValueError` for a request that is malformed."""
    request = _REQUEST.validate_python(_of_our_format(data, "the archiver"))
    if request.needs:
        journal.progress.note(request.archiver, request.needs)
    runs, lot = journal.runs(), Lot(-1)
    if request.ask:
        ask = Ask(*request.ask)
        lot = journal.read(ask._replace(first=max(ask.first, 0), size=min(ask.size, MAX_ASKED)))
    catalogue = lot.catalogue if lot.frames and digest(lot.catalogue) != request.catalogue else b""
    frames = [(*frame[:3], len(frame.data)) for frame in lot.frames]
    listing = None if runs is None or digest(runs) == request.listing else runs
    head = _Head(FORMAT, journal.run, journal.following, now, listing, lot.covered, len(catalogue) or -1, frames)
    line = zlib.compress(json.dumps(head, separators=(",", ":")).encode())
    return b"".join([line, catalogue, *(frame.data for frame in lot.frames)])


def parse_reply(data: bytes, known_catalogue: bytes, ask: Ask | None) -> Reply:
    """At the archiver. Raises `ValueError` for a reply that is malformed."""
    inflater = zlib.decompressobj()
    try:
        head = _HEAD.validate_python(_of_our_format(inflater.decompress(data, MAX_HEAD), "the station"))
    except zlib.error as error:
        raise ValueError(str(error)) from None
    data, at = inflater.unused_data, max(head.catalogue, 0)
    catalogue, frames = known_catalogue if head.catalogue < 0 else data[:at], []
    for number, time, snapshot, length in head.frames:
        frames.append(Frame(number, time, snapshot, data[at : at + length]))
        at += length
    if at != len(data):
        raise ValueError("its length is not what its head says")
    numbers = [ask.first - 1 if ask else -1, *(frame.number for frame in frames)]
    if frames and not (numbers == sorted(set(numbers)) and numbers[-1] <= head.covered):
        raise ValueError("its batches are out of order")
    if head.covered > (ask.last if ask else -1):
        raise ValueError("it is not what was asked for")
    return Reply(head.run, head.following, head.now, head.runs, Lot(head.covered, catalogue, tuple(frames)))


def _of_our_format(text: bytes, sender: str) -> object:
    try:
        message = json.loads(text)
    except RecursionError:
        raise ValueError("it nests too deep") from None
    if isinstance(message, list) and message and isinstance(message[0], int) and message[0] > FORMAT:
        raise StationError(
            f"{sender} speaks format {message[0]} of the feed, and the other side {FORMAT}; upgrade that"
        )
    return message
