import random
import socket
import struct
from contextlib import ExitStack, suppress
from itertools import pairwise

import caproto as ca
import pytest

from stationioc.serve.ca.circuit import SPARE_CHANNELS
from stationioc.serve.ca.server import MAX_CLIENTS
from stationioc.tools.benchmarks import conversations
from support import PATIENCE, until, values_of

IOC = """
ioc: x
pollers: {fast: 20ms}
records:
  set: {type: ao, val: 1}
  text: {type: lso}
  mode: {type: mbbo, states: [a, b]}
  trace: {type: waveform, nelm: 4}
devices:
  d: {driver: sim, prefix: "", records: {"n{0..19}": {type: ai, scan: fast, io: {signal: ramp}}}}
"""


@pytest.fixture
def witness(lab):
    """A client that must notice nothing."""
    lab.run(IOC)
    client = lab.ca()
    events = client.monitor("n3")
    yield client
    seen = len(events)
    until(lambda: len(events) > seen + 2)
    assert {b - a for a, b in pairwise(values_of(events[1:]))} == {1}
    until(lambda: client.get("ioc:CA_CLNT_CNT") == 1)


def connect(lab):
    return socket.create_connection(("127.0.0.1", lab.servers[0].ports.ca), PATIENCE)


def drain(peer):
    with suppress(ConnectionError):
        while peer.recv(65536):
            pass


@pytest.mark.parametrize(
    "data",
    [
        b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n",
        struct.pack(">HHHHIIII", 19, 0xFFFF, 6, 0, 0, 0, 2**32 - 8, 1),
        struct.pack(">HHHHII", 15, 0, 6, 1, 77, 0),
    ],
    ids=["http", "a put of 4 GB", "an unknown channel"],
)
def test_malformed_bytes_close_that_connection(lab, witness, data):
    with connect(lab) as peer:
        peer.sendall(data)
        drain(peer)
    until(lambda: lab.servers[0].said("closed the Channel Access connection from 127.0.0.1"))


def test_random_messages(lab, witness):
    chance = random.Random(1)
    names = ["set", "text", "text.$", "mode", "trace", "set.EGU", "set.PREC", "mode.ZRST", "trace.NORD", "n1"]
    opening = b"".join(bytes(ca.CreateChanRequest(name, cid, 13)) for cid, name in enumerate(names))
    for _ in range(300):
        data = opening
        for _ in range(20):
            payload = chance.choice([b"", b"1\0" * 4, chance.randbytes(16), chance.randbytes(chance.randrange(200))])
            command = chance.choice([1, 1, 2, 4, 4, 6, 8, 9, 12, 15, 15, 15, 18, 19, 19, 19, 20, 23])
            fields = chance.randrange(39), chance.choice([0, 1, 1, 1, 2, 5, 65535]), chance.randrange(len(names))
            data += struct.pack(">HHHHII", command, len(payload), *fields, chance.randrange(50)) + payload
        with connect(lab) as peer, suppress(OSError):
            peer.sendall(data)
            peer.shutdown(socket.SHUT_WR)
            drain(peer)


def test_random_datagrams_and_pva_bytes(lab, witness):
    chance, ports = random.Random(2), lab.servers[0].ports
    search = bytes(ca.VersionRequest(0, 13)) + bytes(ca.SearchRequest("set", 1, 13))
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        peer.bind(("127.0.0.1", 0))
        for _ in range(500):
            at = chance.randrange(len(search))
            peer.sendto(search[:at] + chance.randbytes(chance.randrange(4)) + search[at + 2 :], ("127.0.0.1", ports.ca))
    with socket.create_connection(("127.0.0.1", ports.pva), PATIENCE) as peer:
        peer.sendall(chance.randbytes(1000))
        drain(peer)
    assert lab.tool("caget", "-t", "set") == "1"
    assert lab.pva().get("set").value == 1


def test_clients_that_leave_abruptly_leave_nothing_behind(lab, witness):
    request = bytes(ca.CreateChanRequest("n3", 0, 13)) + bytes(ca.EventAddRequest(20, 1, 0, 0, 0, 0, 0, 5))
    for _ in range(500):
        with connect(lab) as peer:
            peer.sendall(request)
            peer.recv(16)
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    cleared = witness.monitor("n4")
    witness.send((channel := witness.channel("n4")).clear())
    until(lambda: channel.states[ca.CLIENT] is ca.CLOSED)  # events may come until the server has confirmed it
    seen = len(cleared)
    until(lambda: witness.get("ioc:CA_CONN_CNT") == 2)
    assert len(cleared) == seen


def test_channels_and_connections_are_limited(lab, witness):
    limit = SPARE_CHANNELS + 4 * witness.get("ioc:RECORD_CNT")
    with connect(lab) as peer, peer.makefile("rb") as replies:
        peer.sendall(b"".join(bytes(ca.CreateChanRequest("set", cid, 13)) for cid in range(limit + 1)))
        assert replies.read(16 + 32 * limit + 16)[-16:] == bytes(ca.CreateChFailResponse(limit))
    until(lambda: witness.get("ioc:CA_CLNT_CNT") == 1)
    with ExitStack() as stack:
        greetings = []
        for first in range(0, MAX_CLIENTS, 100):  # one by one, each would wait for a scan on a busy machine
            peers = [stack.enter_context(connect(lab)) for _ in range(MAX_CLIENTS)[first : first + 100]]
            greetings += [peer.recv(16) for peer in peers]
    assert greetings.count(b"") == 1


@pytest.mark.parametrize("protocol", ["ca", "pva"])
def test_clients_that_leave_at_any_stage_are_not_noticed(lab, witness, protocol):
    dice, port = random.Random(3), getattr(lab.servers[0].ports, protocol)
    pvs = ["set", "set.EGU", *(f"n{number}" for number in range(16))]
    for _ in range(200):
        conversations.visit(port, getattr(conversations, protocol), pvs, dice)
    assert witness.put("set", 5)
    conversations.visit(port, getattr(conversations, protocol), pvs)
    assert witness.get("set") == 1
    assert not lab.servers[0].said("socket error")
