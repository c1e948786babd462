"""Looking for boards, by asking each address of a range."""

import re
import selectors
import socket
import threading
import time
from binascii import crc_hqx
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress

from . import protocol
from .protocol import BoardFrame, FrameKind

AT_ONCE = 64
WAIT = 0.25
MAX_LINK_NAME = 25


def search(hosts: Sequence[str], port: int, stopping: threading.Event) -> dict[int, list[str]]:
    """The addresses that answer, by board."""
    boards = defaultdict(list)
    for start in range(0, len(hosts), AT_ONCE):
        if stopping.is_set():
            break
        for board, host in _ask(hosts[start : start + AT_ONCE], port):
            boards[board].append(f"{host}:{port}")
    return boards


def _ask(hosts: Sequence[str], port: int) -> Iterator[tuple[int, str]]:
    """A connected socket hears only its own address, and without SO_BROADCAST the system refuses a broadcast one."""
    query = BoardFrame(FrameKind.IDENTIFY, protocol.ANY_BOARD, protocol.NO_SESSION, 0).encode()
    with ExitStack() as stack:
        waiting = stack.enter_context(selectors.DefaultSelector())
        sockets = {host: stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for host in hosts}
        for host, each in sockets.items():
            with suppress(OSError):
                each.setblocking(False)
                each.connect((host, port))
                each.send(query)
                waiting.register(each, selectors.EVENT_READ, host)
        deadline = time.monotonic() + WAIT
        while waiting.get_map() and (left := deadline - time.monotonic()) > 0:
            for key, _ in waiting.select(left):
                waiting.unregister(key.fileobj)
                with suppress(OSError):
                    frames = protocol.split(sockets[key.data].recv(protocol.MAX_PAYLOAD)).frames
                    yield from ((frame.board, key.data) for frame in frames[:1] if _is_identity(frame))


def _is_identity(frame: BoardFrame) -> bool:
    expected = protocol.VERSION, FrameKind.IDENTIFY | protocol.REPLY, protocol.IDENTITY.size
    return (frame.version, frame.kind, len(frame.payload)) == expected and frame.board != protocol.ANY_BOARD


def link_name(finder: str, board: int) -> str:
    """The device's key, if a link can have that name; else a checksum stands for what is left out."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "", finder).lstrip("-")
    if plain == finder and len(name := f"{finder}_{board}") <= MAX_LINK_NAME:
        return name
    end = f"{crc_hqx(finder.encode(), 0):04x}_{board}"
    return plain[: MAX_LINK_NAME - len(end)] + end
