"""What a client says on each protocol, a step at a time, so that it can leave after any of them."""

# mypy: disable-error-code="func-returns-value"

import json
import random
import socket
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import caproto

PATIENCE = 20.0

Conversation = Callable[[socket.socket, Sequence[str]], Iterator[object]]


def visit(port: int, conversation: Conversation, pvs: Sequence[str], dice: random.Random | None = None) -> None:
    """With dice, it leaves at any step, politely or not. Raises `TimeoutError` if the server does not answer."""
    with socket.create_connection(("127.0.0.1", port), PATIENCE) as peer:
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for _ in islice(conversation(peer, pvs), dice.randrange(10) if dice else None):
            pass
        if dice and dice.random() < 0.5:
            time.sleep(dice.uniform(0, 0.002))
        if dice and dice.random() < 0.5:
            with suppress(OSError):
                peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def pva(peer: socket.socket, pvs: Sequence[str]) -> Iterator[object]:
    """It monitors them all, and puts 1 to the first, which must be a number."""
    validate, validated, create, destroy, get, put, monitor, call = 1, 9, 7, 8, 10, 11, 13, 20
    start_with_all_fields = b"\x08\x80\x00\x00"

    def send(command: int, *payloads: bytes) -> None:
        peer.sendall(b"".join(struct.pack("<BBBBI", 0xCA, 2, 0, command, len(each)) + each for each in payloads))

    def reply(command: int) -> tuple[bytes, str]:
        while True:
            _, _, flags, which = _read(peer, 4)
            (size,) = struct.unpack((order := ">" if flags & 0x80 else "<") + "I", _read(peer, 4))
            payload = b"" if flags & 1 else _read(peer, size)
            if which == command and not flags & 1:
                return payload, order

    reply(validate)
    yield send(validate, struct.pack("<IHH", 2**14, 2**14, 0) + b"\x09anonymous\xff")
    reply(validated)
    yield send(create, *(struct.pack("<HIB", 1, n, len(pv)) + pv.encode() for n, pv in enumerate(pvs)))
    replies = [reply(create) for _ in pvs]
    ids = [struct.unpack(order + "I", payload[4:8])[0] for payload, order in replies]
    yield send(monitor, *(struct.pack("<II", sid, n) + start_with_all_fields for n, sid in enumerate(ids)))
    for _ in pvs:
        reply(monitor)
    yield send(monitor, *(struct.pack("<IIB", sid, n, 0x44) for n, sid in enumerate(ids)))
    for command, content in ((call, b"\x80\x00\x00"), (get, b""), (put, b"\x01\x02" + struct.pack("<d", 1))):
        send(command, (operation := struct.pack("<II", ids[0], 1000 + command)) + start_with_all_fields)
        reply(command)
        yield send(command, operation + b"\x00" + content)
    reply(put)
    yield send(destroy, *(struct.pack("<II", sid, n) for n, sid in enumerate(ids)))


def ca(peer: socket.socket, pvs: Sequence[str]) -> Iterator[object]:
    """The same."""
    circuit = caproto.VirtualCircuit(caproto.CLIENT, peer.getpeername(), 0)

    def send(*commands: object) -> None:
        peer.sendall(b"".join(bytes(part) for part in circuit.send(*commands)))

    def wait(kind: type, count: int) -> None:
        while count > 0:
            for command in circuit.recv(_read(peer, 8))[0]:
                circuit.process_command(command)
                count -= isinstance(command, kind)

    yield send(caproto.VersionRequest(0, 13), caproto.HostNameRequest("visitor"), caproto.ClientNameRequest("visitor"))
    channels = [caproto.ClientChannel(pv, circuit) for pv in pvs]
    yield send(*(channel.create() for channel in channels))
    wait(caproto.CreateChanResponse, len(pvs))
    yield send(*(channel.subscribe() for channel in channels))
    yield wait(caproto.EventAddResponse, 1)
    yield send(channels[0].read())
    yield send(channels[0].write([1], notify=True))
    yield wait(caproto.WriteNotifyResponse, 1)
    yield peer.sendall(bytes(channels[0].clear())[:10])


def history(peer: socket.socket, pvs: Sequence[str]) -> Iterator[object]:
    """Of an archiver's HTTP port."""
    for path in (f"/retrieval/data/getData.json?pv={pvs[0]}&from=2000-01-01T00:00:00Z", "/metrics"):
        yield peer.sendall(f"GET {path} HTTP/1.1\r\nHost: 127.0".encode())
        yield peer.sendall(b".0.1\r\n\r\n")
        yield _wait_for(peer, b" 200 OK")
    yield peer.sendall(b"POST /retrieval/data/getDataAtTime HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: 99\r\n\r\n[")


def browser(peer: socket.socket, pvs: Sequence[str]) -> Iterator[object]:
    """Of a console's WebSocket."""
    yield peer.sendall(b"GET /api/live HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n")
    yield peer.sendall(b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: " + b"A" * 22 + b"==\r\n\r\n")
    yield _wait_for(peer, b" 101 ")
    for names in (pvs, pvs[:1], pvs):
        text = json.dumps(list(names)).encode().ljust(126)
        yield peer.sendall(struct.pack(">BBHI", 0x81, 0xFE, len(text), 0))
        yield peer.sendall(text)
    yield _wait_for(peer, b'"severity"')


def _read(peer: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := peer.recv(size - len(data))):
            raise ConnectionError("the server closed the connection")
        data += more
    return data


def _wait_for(peer: socket.socket, text: bytes) -> None:
    seen = b""
    while seen != text:
        seen = (seen + _read(peer, 1))[-len(text) :]
