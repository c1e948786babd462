"""The modbus driver: against pymodbus's server, against frames written out here, and against its simulator."""

import asyncio
import os
import socket
import struct
import sys
import threading
import time
from contextlib import closing, suppress
from itertools import pairwise
from types import SimpleNamespace

import pytest
from pymodbus import FramerType
from pymodbus.client import ModbusTcpClient
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from stationioc import Refused, Severity, Status
from stationioc.serve.loopback import free_port
from support import PATIENCE, c_tool, finish, shared, until, verb

TCP, SERIAL = 'tcp: "127.0.0.1:$(PORT)"', 'serial: "socket://127.0.0.1:$(PORT)", baud: 2400'
GOOD, BAD = (Severity.NO_ALARM, Status.NO_ALARM), (Severity.INVALID, Status.READ)
ERROR = "ioc:device:d:error"


def file(records, link=TCP, timeout="5s", others=(), **options):
    """The device d has these records. Each of the other units, such as u2, has one."""
    keys = "".join(f"    {key}: {value}\n" for key, value in options.items())
    lines = "".join(f"      {line.strip()}\n" for line in records.strip().splitlines())
    one = "records: {x: {type: longin, scan: fast, io: {holding: 0}}}"
    more = "".join(f"  u{unit}: {{driver: modbus, link: wire, unit: {unit}, {one}}}\n" for unit in others)
    head = f"ioc: test\npollers: {{fast: 20ms}}\nlinks:\n  wire: {{{link}, timeout: {timeout}}}\n"
    return f"{head}devices:\n  d:\n    driver: modbus\n    link: wire\n{keys}    records:\n{lines}{more}"


class TheirServer:
    """pymodbus's, with 400 holding registers. `refuse(function, address, count)` may give an exception."""

    def __init__(self, holding=(), framer=FramerType.SOCKET, refuse=lambda *request: None):
        self.port, self.requests, self.refuse = free_port(), [], refuse
        self.holding = []
        registers = [dict(holding).get(address, 0) for address in range(400)]
        bits = [address % 3 == 0 for address in range(2112)]
        tables = [SimData(0, values=list(bits), datatype=DataType.BITS) for _ in range(2)]
        tables += [SimData(0, values=values, datatype=DataType.REGISTERS) for values in (registers, [*range(400)])]
        device = SimDevice(1, tuple([table] for table in tables), action=self._action)
        self._loop = asyncio.new_event_loop()
        self._loop.run_until_complete(self._start(device, framer))
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()

    async def _start(self, device, framer):
        self._server = ModbusTcpServer(device, framer=framer, address=("127.0.0.1", self.port), trace_pdu=self._trace)
        await self._server.serve_forever(background=True)

    def _trace(self, sending, pdu):
        if not sending:
            self.requests.append((pdu.function_code, pdu.address, pdu.count))
        return pdu

    async def _action(self, function, start, address, count, registers, values):
        if function in (3, 6, 16, 22):
            self.holding = registers
        return self.refuse(function, address, count)

    def round(self, size):
        """The different requests among the next so many."""
        start = len(self.requests)
        until(lambda: len(self.requests) >= start + size)
        return set(self.requests[start:])

    def close(self):
        asyncio.run_coroutine_threadsafe(self._server.shutdown(), self._loop).result(PATIENCE)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


def with_crc(data):
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return data + crc.to_bytes(2, "little")


def promptly(unit, request, reply):
    return reply


class ScriptedUnits:
    """Knows nothing of pymodbus. Register n holds 100 + n. `script(unit, request, reply)` gives the bytes to send."""

    def __init__(self, rtu, script=promptly):
        self.rtu, self.script, self.gaps, self.writes = rtu, script, [], []
        self._listener = socket.create_server(("127.0.0.1", free_port()))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._serve, daemon=True).start()

    def frame(self, request, pdu):
        if self.rtu:
            return with_crc(request[:1] + pdu)
        return request[:4] + struct.pack(">HB", len(pdu) + 1, request[6]) + pdu

    def _serve(self):
        with suppress(OSError), self._listener.accept()[0] as self.peer:
            self.peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sent = 0
            while request := self.peer.recv(300):
                self.gaps.append(time.monotonic() - sent)
                unit, function, address, count = struct.unpack_from(">BBHH", request, 0 if self.rtu else 6)
                if function == 3:
                    pdu = struct.pack(f">BB{count}H", 3, 2 * count, *range(100 + address, 100 + address + count))
                else:
                    pdu = struct.pack(">BHH", function, address, count)
                    self.writes.append(count)
                reply = self.script(unit, request, self.frame(request, pdu))
                sent = time.monotonic()
                self.peer.sendall(reply)

    def close(self):
        self._listener.close()


@pytest.fixture
def against(request):
    """Starts an IOC for a server, which outlasts it."""
    servers = []
    request.addfinalizer(lambda: [server.close() for server in servers])
    start_ioc = request.getfixturevalue("start_ioc")

    def start(server, *arguments, **options):
        servers.append(server)
        return start_ioc(file(*arguments, **options), macros={"PORT": server.port})

    return start


def error_of(ioc, words, name=ERROR):
    return until(lambda: words in (text := ioc.get(name)) and text)


# The record's type, its io, its value, and the registers that hold that.
FORMS = [
    ("longout", "format: int16", -2, "fffe"),
    ("longout", "", 65534, "fffe"),
    ("longout", "bytes: little", 0x0102, "0201"),
    ("longout", "format: int32", -0x01020304, "fefd fcfc"),
    ("int64out", "format: uint32, words: little", 0xF1020304, "0304 f102"),
    ("int64out", "format: uint32, bytes: little", 0xF1020304, "02f1 0403"),
    ("int64out", "format: uint32, words: little, bytes: little", 0xF1020304, "0403 02f1"),
    ("int64out", "format: int64", -(2**63) + 1, "8000 0000 0000 0001"),
    ("int64out", "format: uint64, words: little", 0x7102030405060709, "0709 0506 0304 7102"),
    ("ao", "format: float32", 21.5, "41ac 0000"),
    ("ao", "format: float32, words: little", -1.5, "0000 bfc0"),
    ("ao", "format: float64", 0.1, "3fb9 9999 9999 999a"),
    ("stringout", "length: 5", "20°C", "3230 c2b0 4300"),
    ("stringout", "length: 4, bytes: little, words: little", "abcd", "6261 6463"),
    ("aao, ftvl: LONG, nelm: 2", "format: int32, words: little", [1, -2], "0001 0000 fffe ffff"),
]


@pytest.mark.parametrize(("framer", "options"), [(FramerType.SOCKET, {}), (FramerType.RTU, {"framing": "rtu"})])
def test_every_form_is_read_back_at_start_and_written(against, framer, options):
    words = [[int(word, 16) for word in form[3].split()] for form in FORMS]
    server = TheirServer({5 * n + at: word for n, each in enumerate(words) for at, word in enumerate(each)}, framer)
    records = "".join(
        f"{name}{n}: {{type: {kind}, io: {{holding: {base + 5 * n}, {io}}}}}\n"
        for name, base in (("old", 0), ("new", 100))
        for n, (kind, io, _, _) in enumerate(FORMS)
    )
    ioc = against(server, records, **options)
    for n, (_, _, value, _) in enumerate(FORMS):
        found = ioc.wait(f"d:old{n}", lambda found: True)
        assert (list(found) if isinstance(value, list) else found) == value
        ioc.put(f"d:new{n}", value)
        assert server.holding[100 + 5 * n : 105 + 5 * n] == [*words[n], 0, 0, 0, 0][:5]


def test_neighbours_share_a_request_within_the_limits(against):
    server = TheirServer()
    records = """
        "r{0..129}": {type: longin, scan: fast, io: {input: $(N)}}
        near: {type: longin, scan: fast, io: {input: 132}}
        far: {type: longin, scan: fast, io: {input: 136}}
        trace: {type: waveform, ftvl: LONG, nelm: 70, scan: fast, io: {input: 200, format: int32}}
        doors: {type: waveform, ftvl: UCHAR, nelm: 2003, scan: fast, io: {discrete: 1}}
        "c{5..6}": {type: bi, scan: fast, io: {coil: $(N)}}
    """
    ioc = against(server, records, max_gap=2)
    assert list(ioc.wait("d:trace")) == [n << 16 | n + 1 for n in range(200, 340, 2)]
    assert list(ioc.wait("d:doors")) == [n % 3 == 0 for n in range(1, 2004)]
    assert [ioc.wait(f"d:{key}") for key in "r0 r124 r125 near far c5 c6".split()] == [0, 124, 125, 132, 136, 0, 1]
    registers = {(4, 0, 125), (4, 125, 8), (4, 136, 1), (4, 200, 124), (4, 324, 16)}
    assert server.round(8) == registers | {(2, 1, 2000), (2, 2001, 3), (1, 5, 2)}


@pytest.mark.parametrize(
    ("options", "functions"),
    [({}, [3, 6, 3, 6, 5, 6]), ({"write_multiple": True, "mask_write": True}, [22, 22, 15, 16])],
)
def test_bits_and_the_functions_that_write(against, options, functions):
    server = TheirServer({0: 0xA5F0})
    records = """
        on: {type: bo, io: {holding: 0, bit: 15}}
        mode: {type: mbbo, io: {holding: 0, bit: 3, width: 3}}
        pump: {type: bo, io: {coil: 1}}
        speed: {type: longout, io: {holding: 1}}
    """
    ioc = against(server, records, **options)
    assert [ioc.wait(f"d:{key}") for key in ("on", "mode", "pump", "speed")] == [1, 6, 0, 0]
    server.requests.clear()
    for key, value in (("on", 0), ("mode", 1), ("pump", 1), ("speed", 7)):
        ioc.put(f"d:{key}", value)
    assert [request[0] for request in server.requests] == functions
    with closing(ModbusTcpClient("127.0.0.1", port=server.port)) as client:
        assert client.read_holding_registers(0, count=2).registers == [0x25C8, 7]
        assert client.read_coils(0, count=3).bits[:3] == [True, True, False]


def test_what_does_not_fit_or_is_turned_down_fails_its_put(against):
    codes = {20: ExcCodes.ILLEGAL_VALUE, 21: ExcCodes.DEVICE_FAILURE}
    server = TheirServer(refuse=lambda function, address, count: function == 6 and codes.get(address))
    records = """
        signed: {type: longout, io: {holding: 0, format: int16}}
        tenths: {type: ao, calibration: {b: 0.1}, io: {holding: 1}}
        single: {type: ao, io: {holding: 2, format: float32}}
        long: {type: ao, io: {holding: 4, format: int64}}
        mode: {type: longout, io: {holding: 8, bit: 2, width: 2}}
        name: {type: stringout, io: {holding: 9, length: 3}}
        table: {type: aao, nelm: 2, io: {holding: 11}}
        "no{20..21}": {type: longout, io: {holding: $(N)}}
    """
    ioc = against(server, records)
    ioc.wait("d:no21")
    server.requests.clear()
    misfits = [("signed", 32768), ("signed", -32769), ("tenths", -0.1), ("tenths", 6553.6), ("single", 1e39)]
    for key, value in [*misfits, ("long", 2.0**63), ("mode", 4), ("name", "abcd"), ("table", [1.0, 65536.0])]:
        with pytest.raises(Refused, match=r"is outside|does not fit|room for 3"):
            ioc.put(f"d:{key}", value)
    assert server.requests == []
    ioc.put("d:tenths", 2.26)
    assert (server.holding[1], ioc.get("d:tenths")) == (23, pytest.approx(2.3))
    with pytest.raises(Refused, match=r"illegal data value \(exception 3\) writing holding 20 of unit 1"):
        ioc.put("d:no20", 1)
    with pytest.raises(Refused, match="device failure"):
        ioc.put("d:no21", 1)
    assert (ioc.alarm("d:no20"), ioc.alarm("d:no21")) == (GOOD, (Severity.INVALID, Status.WRITE))


def test_an_exception_stays_with_its_record(against):
    def refuse(function, address, count):
        if count > 4:
            return ExcCodes.ILLEGAL_VALUE
        return ExcCodes.ILLEGAL_ADDRESS if {2, 9} & {*range(address, address + count)} else None

    server = TheirServer(refuse=refuse)
    records = """
        "r{0..7}": {type: longin, scan: fast, io: {input: $(N)}}
        r10: {type: longin, scan: fast, io: {input: 10}}
    """
    ioc = against(server, records, max_gap=2)
    good = [0, 1, 3, 4, 5, 6, 7, 10]
    assert [ioc.wait(f"d:r{n}") for n in good] == good
    until(lambda: ioc.alarm("d:r2") == BAD)
    assert error_of(ioc, "r2") == "r2: illegal data address (exception 2) reading input 2 of unit 1 with function 4"
    assert server.round(10) == {(4, 0, 2), (4, 2, 1), (4, 3, 1), (4, 4, 4), (4, 10, 1)}
    server.refuse = lambda *request: None
    ioc.wait("d:r2", 2)
    ioc.wait(ERROR, severity=Severity.NO_ALARM)
    until(lambda: server.round(2) == {(4, 0, 11)})
    server.refuse = lambda *request: ExcCodes.GATEWAY_NO_RESPONSE
    until(lambda: ioc.alarm("d:r0") == (Severity.INVALID, Status.COMM))
    error_of(ioc, "the unit does not answer the gateway")


def test_a_put_does_not_wait_for_the_whole_of_a_split_block(against):
    def script(unit, request, reply):
        time.sleep(0.01)
        return server.frame(request, b"\x83\x03") if request[7] == 3 and request[11] > 1 else reply

    server = ScriptedUnits(False, script)
    records = '"r{0..15}": {type: longin, scan: fast, io: {holding: $(N)}}\nout: {type: longout, io: {holding: 50}}'
    ioc = against(server, records, timeout="100ms")
    until(lambda: server.gaps)
    ioc.put("d:out", 5)
    assert len(server.gaps) < 31  # the requests that it takes to split sixteen
    assert [ioc.wait(f"d:r{n}") for n in range(16)] == [*range(100, 116)]


PASSIVE = """
    "r{0..1}": {type: longin, scan: Passive, io: {holding: $(N)0}}
    out: {type: longout, command: true, io: {holding: 5}}
"""
FRAMINGS = pytest.mark.parametrize("framing", ["tcp", "rtu"])


@FRAMINGS
def test_a_late_reply_is_not_taken_for_the_next(against, framing):
    """The hard case: it is alike in unit, function and size, and the request that it meets is never answered."""

    def answer_late(unit, request, reply):
        def instead(*exchange):
            server.script = promptly
            return reply

        server.script = instead
        return b""

    server = ScriptedUnits(framing == "rtu", answer_late)
    ioc = against(server, PASSIVE, timeout="100ms", framing=framing)
    with pytest.raises(Refused, match="no reply in 100ms reading holding 0"):
        ioc.put("d:r0.PROC", 1)
    with suppress(Refused):
        ioc.put("d:r1.PROC", 1)
    assert ioc.get("d:r1") != 100
    ioc.put("d:r1.PROC", 1)
    assert ioc.get("d:r1") == 110
    server.script = answer_late
    for words in ("no reply", "no valid reply"):
        with pytest.raises(Refused, match=words):
            ioc.put("d:out", 7)
    ioc.put("d:out", 8)
    assert server.writes == ([7, 8] if server.rtu else [7, 7, 8])


def test_a_late_rtu_reply_that_was_overtaken_fails_the_read(against):
    replies = []

    def script(unit, request, reply):
        replies.append(reply)
        return {1: b"", 3: replies[0] + reply}.get(len(replies), reply)

    ioc = against(ScriptedUnits(True, script), PASSIVE, timeout="100ms", framing="rtu")
    for key, words in (("r0", "no reply"), ("r1", "a late reply")):
        with pytest.raises(Refused, match=words):
            ioc.put(f"d:{key}.PROC", 1)


@FRAMINGS
def test_a_reply_that_is_no_good_is_an_alarm_in_time(against, framing):
    def endless(unit, request, reply):
        while server.script is endless:
            server.peer.sendall(reply[:-3] * 10_000)
            time.sleep(0.001)
        return b""

    server = ScriptedUnits(framing == "rtu")
    ioc = against(server, PASSIVE, timeout="60ms", framing=framing)
    spoilt = -3 if server.rtu else 3  # the data, which the CRC guards; or the protocol's number
    for script in (
        lambda unit, request, reply: reply[:spoilt] + b"?" + reply[spoilt + 1 :],
        lambda unit, request, reply: reply[:-1],
        lambda unit, request, reply: server.frame(request, b"\x03\x04abcd"),
        endless,
    ):
        server.script, start = script, time.monotonic()
        with pytest.raises(Refused, match=r"no valid reply in 60ms \(heard 0"):
            ioc.put("d:r0.PROC", 1)
        assert time.monotonic() - start < 1
        assert ioc.alarm("d:r0") == (Severity.INVALID, Status.TIMEOUT)
    server.script = lambda unit, request, reply: b"\0\xff" + reply + b"\0"

    def reads():
        with suppress(Refused):
            ioc.put("d:r0.PROC", 1)
        return ioc.alarm("d:r0") == GOOD

    until(reads)
    assert ioc.get("d:r0") == 100


def test_only_the_units_own_reply_confirms_a_put(against):
    """The adapter echoes, and the echo of function 6 is the same as its reply."""
    server = ScriptedUnits(True, lambda unit, request, reply: request + (reply if request[1] == 3 else b""))
    ioc = against(server, PASSIVE, timeout="100ms", framing="rtu")
    with pytest.raises(Refused, match="no valid reply"):
        ioc.put("d:out", 7)
    server.script = lambda unit, request, reply: request + reply
    ioc.put("d:out", 8)
    server.script = lambda unit, request, reply: request + server.frame(request, b"\x06\x00\x05\x00\x01")
    with pytest.raises(Refused, match="does not confirm writing holding 5"):
        ioc.put("d:out", 9)


def test_rtu_keeps_its_gap(against):
    server = ScriptedUnits(True)
    against(server, '"r{0..3}": {type: longin, scan: fast, io: {holding: $(N)0}}', SERIAL)
    until(lambda: len(server.gaps) > 8)
    assert min(server.gaps) >= 3.5 * 10 / 2400


def test_silent_units_take_turns_and_leave_the_wire_to_the_others(against):
    asked, silent = [], {2, 3}

    def script(unit, request, reply):
        asked.append(unit)
        return b"" if unit in silent else reply

    ioc = against(ScriptedUnits(False, script), "x: {type: longin, scan: fast, io: {holding: 0}}", TCP, "100ms", silent)
    until(lambda: sum(unit > 1 for unit in asked) >= 3 and asked[-1] == 1)
    later = asked[max(asked.index(unit) for unit in silent) + 1 :]
    assert all(1 in pair for pair in pairwise(later))
    assert (ioc.alarm("d:x"), ioc.alarm("u3:x")) == (GOOD, (Severity.INVALID, Status.COMM))
    silent.clear()
    assert [ioc.wait(f"u{unit}:x") for unit in (2, 3)] == [100, 100]


def test_outputs_are_read_back_when_a_silent_unit_first_answers(against):
    server = ScriptedUnits(False, lambda *exchange: b"")
    ioc = against(server, "out: {type: longout, io: {holding: 5}}", timeout="50ms")
    error_of(ioc, "no reply in 50ms")
    server.script = promptly
    ioc.wait("d:out", 105)


def test_the_simulator_on_a_pty_with_faults_and_a_reload(start_ioc, tmp_path):
    records = """
        set: {type: ao, val: 2.5, io: {holding: 0, format: float32, words: little}}
        now: {type: ai, scan: fast, io: {holding: 0, format: float32, words: little}}
        on: {type: bo, io: {holding: 2, bit: 9}}
        word: {type: longin, scan: fast, io: {holding: 2}}
        pump: {type: bo, io: {coil: 3}}
        trace: {type: waveform, nelm: 3, scan: fast, io: {input: 0, format: int16}}
        name: {type: stringin, scan: fast, io: {input: 3, length: 6}}
    """
    path = tmp_path / "rtu.yaml"
    path.write_text(file(records, f"serial: {tmp_path}/tty, baud: 115200", "100ms", [2], mask_write=True))
    ioc = start_ioc(path, simulators=True)
    ioc.wait("d:now", 2.5)
    ioc.wait("d:name", "simula")
    for command in ("set d word 5", "set d trace 1,-2,3", "set u2 x 77"):
        ioc.sim(command)
    for key, value in (("set", 30), ("on", 1), ("pump", 1)):
        ioc.put(f"d:{key}", value)
    ioc.wait("d:word", 517)
    ioc.wait("d:trace", lambda found: list(found) == [1, -2, 3])
    assert ioc.sim("get d pump") == 1
    ioc.sim("garble d")
    ioc.wait("d:now", severity=Severity.INVALID)
    ioc.wait("u2:x", 77)
    for command in ("reboot d", "heal"):
        ioc.sim(command)
    ioc.wait("d:now", 2.5)
    path.write_text(path.read_text().replace("holding: 2}", "holding: 9}"))
    ioc.put("ioc:reload", 1)
    error_of(ioc, "word: illegal data address")
    ioc.wait("d:now", 2.5)


def test_the_example_with_caput(start_ioc):
    ioc = start_ioc(shared("examples/modbus.yaml"), simulators=True)
    ioc.sim("set chiller hours 4000000000")
    ioc.wait("PLC:chiller:hours", 4_000_000_000)
    assert finish([c_tool("caput"), "-c", "PLC:chiller:setpoint", "21.5"], os.environ | ioc.env).returncode == 0
    assert ioc.sim("get chiller setpoint") == 21.5
    assert {ioc.alarm(f"PLC:chiller:{key}") for key in ("temp", "flow", "leak", "pump")} == {GOOD}


@pytest.mark.parametrize(
    ("record", "options", "words"),
    [
        ("ai, io: {}", {}, "exactly one of coil, discrete, input, holding"),
        ("ao, io: {input: 0}", {}, "input can only be read"),
        ("bi, io: {coil: 0, format: int16}", {}, "a coil is one bit, and has no format"),
        ("ai, io: {input: 65535, format: float32}", {}, "goes past the last address"),
        ("bi, io: {input: 0, bit: 15, width: 2}", {}, "a uint16 has bits 0 to 15"),
        ("bi, io: {input: 0, bit: 0, format: float32}", {}, "from one integer"),
        ("stringin, io: {input: 0}", {}, "length: this key is required"),
        ("ai, io: {input: 0, format: string, length: 2}", {}, "a string needs registers, and a stringin"),
        ("lso, io: {holding: 0, length: 248}", {}, "one request writes 123"),
        ("ai, scan: I/O Intr, io: {input: 0}", {}, "says nothing unasked"),
        ("ai, io: {input: 0, format: float64}", {"max_registers": 2}, "max_registers is 2"),
        ("bo, io: {holding: 0, bit: 20, format: uint32}", {"mask_write": True}, "changes one register"),
        ("ai, io: {input: 0}", {"unit": 0}, "addresses every device"),
    ],
)
def test_faulty_files(tmp_path, record, options, words):
    (path := tmp_path / "bad.yaml").write_text(file(f"x: {{type: {record}}}", **options))
    code, _, err = verb("check", path, "-m", "PORT=502")
    assert code == 1
    assert words in err
    assert "bad.yaml:" in err


@pytest.mark.parametrize("module", [None, SimpleNamespace(__version__="3.6.9")], ids=["absent", "too old"])
def test_without_pymodbus(tmp_path, monkeypatch, module):
    monkeypatch.setitem(sys.modules, "pymodbus", module)
    for name in [name for name in sys.modules if name.startswith("stationioc.drivers.modbus")]:
        monkeypatch.delitem(sys.modules, name)
    (path := tmp_path / "ioc.yaml").write_text(file("x: {type: ai, io: {input: 0}}"))
    code, _, err = verb("check", path, "-m", "PORT=502")
    assert code == 1
    assert "pip install 'stationioc[modbus]'" in err
