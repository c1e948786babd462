"""SDO transfers with one node, by the canopen library. A reply counts only for the request that it answers."""

import queue
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from canopen import ObjectDictionary
from canopen.sdo import SdoAbortedError, SdoClient, SdoCommunicationError

from stationioc import Refused, StationError

from .frames import DEVICE_TYPE, number

SHORT_WAIT = 0.2  # for a node that may be absent: its neighbours wait meanwhile
MAX_REPLIES = 16
SEGMENT = 7
TIMEOUTS_A_TRANSFER = 3

PROBE = struct.pack("<BHB4x", 0x40, DEVICE_TYPE, 0)  # every node has this object

_ABORT = 0x80
_DOWNLOAD_SEGMENT, _DOWNLOAD, _UPLOAD, _UPLOAD_SEGMENT = range(4)
_REPLY_TO = {_DOWNLOAD_SEGMENT: 1, _DOWNLOAD: 3, _UPLOAD: 2, _UPLOAD_SEGMENT: 0}


class Aborted(Refused):
    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


class _Transfer(SdoClient):  # type: ignore[misc]
    """Good for one transfer: the library ends a download as its stream is collected, even one that has failed."""

    def __init__(self, send: Callable[[bytes], None], exchange: Callable[[bytes], bytes]) -> None:
        super().__init__(0, 0, ObjectDictionary())
        self.send_request = send
        self.exchange: Callable[[bytes], bytes] | None = exchange

    def request_response(self, request: bytes) -> bytes:
        return self.exchange(bytes(request)) if self.exchange else bytes(8)


class Sdo:
    """Used with the link held, which keeps transfers apart."""

    def __init__(self, node: int, send: Callable[[bytes], None], timeout: float) -> None:
        self._node = node
        self._send = send
        self._timeout = timeout
        self._replies: queue.Queue[bytes] = queue.Queue(MAX_REPLIES)
        self._catch_up: float | None = timeout

    def receive(self, data: bytes) -> None:
        with suppress(queue.Full):
            self._replies.put_nowait(data)

    def read(self, index: int, subindex: int, size: int | None = None) -> bytes:
        """`size` is that of a number. Raises `StationError` unless the whole value came."""
        with self._transfer(f"reading 0x{index:04X}:{subindex}") as transfer:
            stream, data = transfer.open(index, subindex, buffering=0), bytearray()
            while not stream._done:  # the library would stop at an empty segment, and compares no sizes
                data += stream.read(SEGMENT)
            if stream.size is not None and not 0 <= len(data) - stream.size < SEGMENT:  # the last may be padded
                raise SdoCommunicationError(f"{len(data)} bytes came, of {stream.size} announced")
            data = data[: stream.size]
            # An expedited reply need not state its size, and some nodes widen every number to four bytes.
            if size and (len(data) < size or (stream.size and set(data[size:]) not in (set(), {0}, {0xFF}))):
                raise SdoCommunicationError(f"it came as {len(data)} bytes; its type has {size}")
            return bytes(data[:size])

    def write(self, index: int, subindex: int, data: bytes) -> None:
        with self._transfer(f"writing 0x{index:04X}:{subindex}") as transfer:
            stream = transfer.open(index, subindex, "wb", buffering=0, size=len(data))
            while data:
                data = data[stream.write(data) :]
            stream.close()

    def ping(self) -> None:
        with suppress(Aborted):
            self.read(DEVICE_TYPE, 0)

    def holds(self, index: int, subindex: int, data: bytes) -> bool | None:
        """Whether the object has this value; None if the node will not say."""
        try:
            found = self.read(index, subindex)
        except Aborted:
            return None
        return number(found) == number(data)  # a reply may be padded with zeros

    def ensure(self, index: int, subindex: int, data: bytes) -> None:
        """Write only what differs, since a write may cost a calibration or a cycle of flash memory."""
        if not self.holds(index, subindex, data):
            self.write(index, subindex, data)

    @contextmanager
    def _transfer(self, what: str) -> Iterator[_Transfer]:
        self._pass_late_replies()
        deadline = time.monotonic() + TIMEOUTS_A_TRANSFER * self._timeout
        transfer = _Transfer(self._send, lambda request: self._exchange(request, self._timeout, deadline))
        try:
            yield transfer
        except SdoAbortedError as error:
            raise Aborted(f"node {self._node} refused {what}: {error}", error.code) from None
        except SdoCommunicationError as error:
            raise StationError(f"node {self._node}, {what}: {error}") from None
        except TimeoutError:
            self._catch_up = min(SHORT_WAIT, self._timeout)
            raise TimeoutError(f"node {self._node} did not finish {what} in time") from None
        finally:
            transfer.exchange = None

    def _pass_late_replies(self) -> None:
        """A node answers in order, so once it has answered this, no reply to an earlier request can follow."""
        if wait := self._catch_up:
            try:
                with suppress(SdoAbortedError):
                    self._exchange(PROBE, wait, time.monotonic() + wait)
            except TimeoutError:
                raise ConnectionError(f"node {self._node} does not answer SDO requests in time") from None
            self._catch_up = None

    def _exchange(self, request: bytes, timeout: float, deadline: float) -> bytes:
        while not self._replies.empty():
            self._replies.get()
        self._send(request)
        deadline = min(deadline, time.monotonic() + timeout)
        kind = request[0] >> 5
        with suppress(queue.Empty):
            while (left := deadline - time.monotonic()) > 0:
                reply = self._replies.get(timeout=left)
                if kind in (_DOWNLOAD, _UPLOAD) and reply[1:4] != request[1:4]:
                    continue
                if reply[0] == _ABORT:
                    raise SdoAbortedError(number(reply[4:]))
                if reply[0] >> 5 == _REPLY_TO[kind]:
                    return reply
        raise TimeoutError
