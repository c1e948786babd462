"""Protocol files against instruments made of literal bytes, and against an emulator that we did not write."""

import socket
import subprocess
import sys
import textwrap
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import pytest

from stationioc import Refused, Severity, Status
from stationioc.harness import RunningIoc
from stationioc.serve.loopback import free_port
from support import shared, until

INVALID, GOOD = Severity.INVALID, (Severity.NO_ALARM, Status.NO_ALARM)
SCRIPT = 'drvAsynIPPortConfigure("L0", "127.0.0.1:$(PORT)")\n{}\ndbLoadRecords("t.db")\niocInit()\n'


class Peer:
    """`answers` has, for each line, the bytes to send, or a function that sends them. Others get silence."""

    def __init__(self, answers):
        self.answers, self.heard, self.connections = answers, [], []
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                self.connections.append(connection := self._server.accept()[0])
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, connection):
        with suppress(OSError), connection, connection.makefile("rb") as lines:
            for line in lines:
                self.heard.append(line := line.removesuffix(b"\n"))
                if answer := self.answers.get(line):
                    answer() if callable(answer) else connection.sendall(answer)

    def send(self, data):
        self.connections[-1].sendall(data)

    def drop(self):
        self.connections[-1].shutdown(socket.SHUT_RDWR)

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()


def record(kind, name, protocol, **fields):
    link = "OUT" if "out" in kind or kind in ("ao", "bo", "mbbo", "mbboDirect", "aao") else "INP"
    given = {"DTYP": "stream", link: f"@t.proto {protocol} L0"} if protocol else {}
    return f'record({kind}, "T:{name}") {{' + "".join(f' field({k}, "{v}")' for k, v in (given | fields).items()) + "}"


@contextmanager
def running(folder, protocols, records, answers, calls=""):
    (folder / "t.proto").write_text(textwrap.dedent(protocols))
    (folder / "t.db").write_text("\n".join(records))
    (folder / "st.cmd").write_text(SCRIPT.format(calls))
    with ExitStack() as stack:
        stack.callback((peer := Peer(answers)).close)
        ioc = stack.enter_context(RunningIoc(folder / "st.cmd", macros={"PORT": peer.port}))
        ioc.wait("T:ioc:device:L0:connected", lambda state: state not in (0, "No"))
        yield ioc, peer


def read(ioc, name):
    ioc.put(f"T:{name}.PROC", 1)
    return ioc.get(f"T:{name}")


def fails(ioc, name, value=1):
    with pytest.raises(Refused) as error:
        ioc.put(f"T:{name}", value)
    severity, status = ioc.alarm(f"T:{name.partition('.')[0]}")
    assert severity == INVALID
    return status, str(error.value)


def test_the_example_runs_as_written(lab):
    answers = {b"TEMP?\r": b"21.5,ON\r\n", b"ZONE? 1\r": b"20.25\r\n", b"SETP?\r": b"30\r\n"}
    peer = Peer(answers | {b"SETP 80.00\r": b"OK\r\n", b"SETP 900.00\r": b"ERR too hot\r\n"})
    lab.run(shared("examples/stream/st.cmd"), "-m", f"PORT={peer.port}")
    names = [f"OVEN:{name}" for name in ("temp", "heater", "zone1", "setpoint")]
    until(lambda: lab.tool("caget", "-t", *names).split() == ["21.5", "On", "20.25", "30"])
    lab.tool("caput", "-c", "OVEN:setpoint", 80)
    assert b"SETP 80.00\r" in peer.heard
    assert "failed" in lab.tool("caput", "-c", "OVEN:setpoint", 900, check=False)
    assert lab.tool("caget", "-t", "OVEN:complaint", "OVEN:setpoint.STAT").splitlines() == ["too hot", "CALC"]
    peer.close()


def test_each_record_type_uses_its_own_fields(tmp_path):
    protocols = r"""
        Terminator = LF; Separator = ",";
        get { out "\$1?"; in "%\$2"; }
        set { out "\$1 %\$2"; }
        both { out "C %d %(A).1f %(B)d %(EGU)s %(T:plain)s"; in "%f"; }
    """
    codes = {"ZRST": "low", "ZRVL": 4, "ONST": "high", "ONVL": 9}
    inputs = {
        "plain": ("ai", "f", b"2.5", 6, {"ASLO": 2, "AOFF": 1}),
        "linear": ("ai", "d", b"100", 40, {"LINR": "SLOPE", "ESLO": 0.5, "EOFF": -10}),
        "huge": ("ai", "d", b"5000000000", 5e9, {}),
        "masked": ("bi", "x", b"fb", "clear", {"MASK": 4, "ZNAM": "clear", "ONAM": "set"}),
        "named": ("bi", "s", b"set", "set", {"ZNAM": "clear", "ONAM": "set"}),
        "coded": ("mbbi", "d", b"9", "high", codes),
        "shifted": ("mbbi", "x", b"f9f", "high", codes | {"NOBT": 4, "SHFT": 4}),
        "chosen": ("mbbi", "{a|b}", b"b", "high", codes),
        "labelled": ("mbbi", "d", b"1", "high", {"ZRST": "low", "ONST": "high"}),
        "bits": ("mbbiDirect", "b", b"110110", 5, {"NOBT": 3, "SHFT": 2}),
        "word": ("longin", "x", b"ffffffff", -1, {}),
        "long": ("stringin", "s", b"x" * 50, "x" * 39, {}),
        "array": ("waveform", "f", b"1,2.5,3", [1, 2.5, 3], {"FTVL": "DOUBLE", "NELM": 5}),
        "text": ("waveform", "#s", b"a, b", list(b"a, b"), {"FTVL": "CHAR", "NELM": 9}),
    }
    outputs = {
        "volts": ("ao", ".1f", 7, b"3.0", {"ASLO": 2, "AOFF": 1}),
        "counts": ("ao", "04x", 0, b"7fff", {"LINR": "LINEAR", "ESLO": 0.000305180437934, "EOFF": -10}),
        "relay": ("bo", "d", 1, b"8", {"MASK": 8}),
        "switch": ("bo", "s", 1, b"on", {"ZNAM": "off", "ONAM": "on"}),
        "range": ("mbbo", "d", 1, b"9", codes),
        "byState": ("mbbo", "{a|b}", 1, b"b", codes),
        "byCode": ("mbbo", "#{a=4|b=9}", 1, b"b", codes),
        "uncoded": ("mbbo", "d", 1, b"1", {"ZRST": "low", "ONST": "high"}),
        "port": ("mbboDirect", "x", 0xFF, b"1c", {"NOBT": 3, "SHFT": 2}),
        "steps": ("longout", "04X", -2, b"FFFE", {}),
        "table": ("aao", "d", [1, 2, 3], b"1,2,3", {"FTVL": "LONG", "NELM": 5}),
    }
    records = [record(kind, name, f"get({name},{how})", **more) for name, (kind, how, *_, more) in inputs.items()]
    records += [record(kind, name, f"set({name},{how})", **more) for name, (kind, how, *_, more) in outputs.items()]
    records += [record("calcout", "sum", "both", CALC="A+B", B=2.9, EGU="mm")]
    records += [record("scalcout", "words", "set(words,s)", CALC="AA+'!'")]
    answers = {f"{name}?".encode(): each[2] + b"\n" for name, each in inputs.items()} | {b"C 4 1.5 2 mm 6": b"77\n"}
    with running(tmp_path, protocols, records, answers) as (ioc, peer):
        for name, (*_, value, _) in inputs.items():
            found = read(ioc, name)
            assert (list(found) if isinstance(value, list) else found, ioc.alarm(f"T:{name}")) == (value, GOOD), name
        for name, (_, _, value, sent, _) in outputs.items():
            ioc.put(f"T:{name}", value)
            until(lambda: peer.heard[-1].startswith(name.encode()))  # noqa: B023
            assert peer.heard[-1] == f"{name} ".encode() + sent
        ioc.put("T:sum.A", 1.5)
        assert ioc.get("T:sum") == 77
        ioc.put("T:words.AA", "go")
        until(lambda: peer.heard[-1] == b"words go!")


def test_each_fault_is_an_alarm_on_its_own_record_in_time(tmp_path):
    protocols = r"""
        Terminator = LF; ReplyTimeout = 150; ReadTimeout = 80;
        @replytimeout { out "no reply"; }
        @readtimeout { out "stalled"; }
        get { out "\$1"; in "%f"; }
        patient { ReadTimeout = 500; out "trickle"; in "%f"; }
        checked { out "sum"; in "%(T:other)d,%0<sum>"; }
        partly { out "partly"; in "%(T:other)d,%f"; }
        explained { out "explain"; in "OK %s"; @mismatch { in "ERR %#s"; out "clear"; } }
    """
    names = ("good", "absent", "garbled", "stalls", "endless")
    records = [record("ai", name, f"get({name})") for name in names] + [record("longin", "other", None)]
    records += [record("ai", name, name) for name in ("checked", "partly")] + [record("stringin", "why", "explained")]
    records.append(record("ai", "trickle", "patient"))
    answers = {b"good": b"1.5\n", b"garbled": b"1.5x\n", b"stalls": b"12", b"endless": b"1" * (2**20 + 2)}
    answers |= {b"sum": b"7,00\n", b"partly": b"8,x\n", b"explain": b"ERR no gas\n"}
    with running(tmp_path, protocols, records, answers) as (ioc, peer):
        stop = threading.Event()

        def trickle():
            while not stop.wait(0.01):
                peer.send(b"1")

        answers[b"trickle"] = trickle
        assert fails(ioc, "checked.PROC")[0] == Status.CALC
        assert ioc.get("T:other") == 0
        assert fails(ioc, "partly.PROC")[0] == Status.CALC
        assert ioc.get("T:other") == 8
        assert (fails(ioc, "why.PROC")[0], ioc.get("T:why")) == (Status.CALC, "no gas")
        status, message = fails(ioc, "garbled.PROC")
        assert status == Status.CALC
        assert "t.proto:5" in message
        assert "checksum" in ioc.get("T:ioc:device:L0:error")
        for name, status in (("absent", Status.TIMEOUT), ("stalls", Status.READ), ("endless", Status.READ)):
            began = time.monotonic()
            assert fails(ioc, f"{name}.PROC")[0] == status
            assert time.monotonic() - began < 1.5, name
        assert (read(ioc, "good"), ioc.alarm("T:good")) == (1.5, GOOD)
        assert {b"no reply", b"stalled", b"clear"} <= set(peer.heard)
        assert "does not end" in fails(ioc, "trickle.PROC")[1]
        stop.set()
        assert ioc.alarm("T:good") == GOOD


def test_a_late_reply_is_not_given_to_the_next_record(tmp_path):
    protocols = r'Terminator = LF; ReplyTimeout = 50; get { out "\$1"; in "%d"; } also { out "b"; in "%(T:c)d"; }'
    records = [record("longin", "a", "get(a)"), record("longin", "b", "also"), record("longin", "c", None)]
    with running(tmp_path, protocols, records, answers := {}) as (ioc, _):
        for _ in range(2):  # the second time, `a` is known to go unanswered
            assert fails(ioc, "a.PROC")[0] == Status.TIMEOUT
            answers[b"b"] = b"1\n2\n"
            assert "late reply" in fails(ioc, "b.PROC")[1]
            assert ioc.get("T:c") != 1
            answers[b"b"] = b"2\n"
            ioc.put("T:b.PROC", 1)
            assert ioc.get("T:c") == 2


def test_a_put_cannot_add_a_command(tmp_path):
    protocols = r"""
        Terminator = CR LF;
        name { out "UNLOCK"; out "NAME %s"; }
        framed { OutTerminator = ""; out STX "%s" ETX LF; }
        byte { OutTerminator = LF; out "B%c"; }
        borrowed { out "X %(T:note)s"; }
    """
    records = [record("stringout", name, name) for name in ("name", "framed")] + [record("longout", "byte", "byte")]
    records += [record("stringout", "note", None), record("bo", "borrowed", "borrowed")]
    with running(tmp_path, protocols, records, {}) as (ioc, peer):
        ioc.put("T:note", "a\r\n*RST")
        for name, value in [("name", "a\r\n*RST"), ("name", "a\n"), ("framed", "a\x03"), ("byte", 10), ("borrowed", 1)]:
            assert fails(ioc, name, value)[0] == Status.WRITE
        ioc.put("T:name", "a;b %d")
        until(lambda: len(peer.heard) == 2)
        assert peer.heard == [b"UNLOCK\r", b"NAME a;b %d\r"]


def test_init_gives_first_values_and_processes_nothing(tmp_path):
    protocols = r"""
        Terminator = LF;
        get { out "\$1?"; in "%d"; }
        set { out "\$1 %d"; @init { get; } }
        reading { get; @init { out "first"; in "%d,%(T:beside)d"; } }
        failing { ReplyTimeout = 50; out "never %d"; @init { out "silence"; in "%d"; } }
    """
    records = [
        record("mbbo", "range", "set(R)", ZRVL=4, ONVL=9, ZRST="low", ONST="high", FLNK="T:count"),
        record("longout", "again", "set(A)", PINI="YES", VAL=1),
        record("ai", "input", "reading(I)", LINR="SLOPE", ESLO=2, FLNK="T:count"),
        record("longin", "beside", None, FLNK="T:count"),
        record("longout", "unknown", "failing", PINI="YES"),
        record("calc", "count", None, CALC="VAL+1"),
    ]
    answers = {b"R?": b"9\n", b"A?": b"5\n", b"first": b"21,3\n"}
    with running(tmp_path, protocols, records, answers) as (ioc, peer):
        until(lambda: b"A 5" in peer.heard)
        assert [ioc.wait(f"T:{name}") for name in ("range", "input", "beside")] == ["high", 42, 3]
        until(lambda: (ioc.get("T:count"), ioc.alarm("T:unknown")[0]) == (0, INVALID))
        assert peer.heard == [b"R?", b"A?", b"first", b"silence", b"A 5"]
        answers[b"R?"] = b"4\n"
        peer.drop()
        ioc.wait("T:range", "low")


def test_io_intr_sees_all_input(tmp_path):
    protocols = r"""
        Terminator = LF;
        start { out "ROI?"; in "ROI %f %*f"; }
        end { in "ROI %*f %f"; }
        door { in "DOOR %{SHUT|OPEN}"; out "seen"; }
        pair { in "A %(T:first)d"; in "B %d"; }
        ask { out "MORE"; }
        more { in "M%d"; }
    """
    waiting = {"SCAN": "I/O Intr"}
    records = [record("ai", "start", "start"), record("ai", "end", "end", **waiting), record("longin", "first", None)]
    records += [record("bi", "door", "door", FLNK="T:count", **waiting), record("longin", "pair", "pair", **waiting)]
    records += [record("calc", "count", None, CALC="VAL+1")]
    records += [record("bo", "ask", "ask", FLNK="T:m1"), record("longin", "m1", "more", FLNK="T:m2")]
    records += [record("longin", "m2", "more")]
    answers = {b"ROI?": b"DOOR OPEN\nROI 17.5 58\n", b"MORE": b"M1\nM2\n"}
    with running(tmp_path, protocols, records, answers) as (ioc, peer):
        assert read(ioc, "start") == 17.5
        assert (ioc.wait("T:end"), ioc.wait("T:door")) == (58, 1)
        peer.send(b"noise\nA 4\nB 5\n" + b"DOOR SHUT\n" * 50)
        ioc.wait("T:count", 51)
        until(lambda: (ioc.get("T:first"), ioc.get("T:pair")) == (4, 5))
        until(lambda: peer.heard.count(b"seen") == 51)
        ioc.put("T:ask", 1)
        assert (ioc.wait("T:m1"), ioc.wait("T:m2")) == (1, 2)
        ioc.put("T:m2.SCAN", "I/O Intr")
        until(lambda: peer.send(b"M9\n") or ioc.get("T:m2") == 9, step=0.1)


def test_framing_waits_and_connections(tmp_path):
    protocols = r"""
        port { out "port"; in "%d"; }
        counted { InTerminator = ""; MaxInput = 2; out "counted"; in "%02r"; }
        quiet { InTerminator = ""; ReadTimeout = 30; out "quiet"; in "%d\_"; }
        slow { out "go"; wait 120; out "port"; in "%d"; }
        page { InTerminator = ""; ReadTimeout = 5000; connect 500; out "GET"; in "%*/v=/%d"; disconnect; }
    """
    names = ("port", "counted", "quiet", "slow", "page")
    answers = {b"port": b"1\r", b"counted": b"\x01\x0d", b"quiet": b"3 \r\n", b"go": b"stale\r"}
    calls = 'asynOctetSetOutputEos("L0", 0, "\\n")\nasynOctetSetInputEos L0 -1 "\\015"'
    with running(tmp_path, protocols, [record("longin", name, name) for name in names], answers, calls) as (ioc, peer):
        answers[b"GET"] = lambda: peer.send(b"200 OK\r\n\r\nv=5") or peer.drop()
        assert [read(ioc, name) for name in (*names, "page", "port")] == [1, 269, 3, 1, 5, 5, 1]
        assert (len(peer.connections), {ioc.alarm(f"T:{name}") for name in names}) == (3, {GOOD})


def test_an_asyn_record_is_a_terminal_under_the_access_rules(tmp_path):
    (tmp_path / "t.acf").write_text("ASG(DEFAULT) { RULE(1, WRITE) }\nASG(experts) { RULE(1, READ) }")
    port = {"PORT": "L0", "OEOS": "\\n", "IEOS": "\\n", "TMOT": 0.1}
    records = [record("asyn", "tty", None, **port), record("asyn", "locked", None, ASG="experts", **port)]
    answers = {b"*IDN?\t": b"ACME\x01\n", b"long": b"y" * 60 + b"\n"}
    with running(tmp_path, "", records, answers, 'asSetFilename("t.acf")') as (ioc, peer):
        ioc.put("T:tty.AOUT", r"*IDN?\t")
        assert [ioc.get(f"T:tty.{name}") for name in ("AINP", "TINP", "NORD")] == ["ACME\x01", r"ACME\x01", 5]
        assert fails(ioc, "tty.AOUT", "silence")[0] == Status.TIMEOUT
        assert "no reply" in ioc.get("T:tty.ERRS")
        for name, value in (
            ("TMOD", "Write"),
            ("AOUT", "*IDN?\t"),
            ("TMOD", "Read"),
            ("PROC", 1),
            ("TMOD", "Write/Read"),
        ):
            ioc.put(f"T:tty.{name}", value)
        assert ioc.get("T:tty.AINP") == "ACME\x01"
        for name in ("OFMT", "IFMT"):
            ioc.put(f"T:tty.{name}", "Hybrid")
        ioc.put("T:tty.BOUT", list(b"long\0"))
        assert (bytes(ioc.get("T:tty.BINP")), ioc.alarm("T:tty")) == (b"y" * 60 + b"\0", GOOD)
        with pytest.raises(Refused, match="access"):
            ioc.put("T:locked.AOUT", "*RST")
        assert b"*RST" not in peer.heard


def test_a_reload_takes_a_changed_protocol_file_and_keeps_a_good_one(tmp_path):
    protocol = 'Terminator = LF; get { out "%s"; in "%%f"; }'
    answers = {b"A": b"1\n", b"B": b"2\n"}
    with running(tmp_path, protocol % "A", [record("ai", "x", "get", SCAN=".1 second")], answers) as (ioc, peer):
        ioc.wait("T:x", 1)
        (tmp_path / "t.proto").write_text(protocol % "B")
        ioc.put("T:ioc:reload", 1)
        ioc.wait("T:x", 2)
        (tmp_path / "t.proto").write_text("\nget { out ")
        with pytest.raises(Refused, match=r"t\.proto:2"):
            ioc.put("T:ioc:reload", 1)
        answers[b"B"] = b"3\n"
        ioc.wait("T:x", 3)
        assert len(peer.connections) == 1


JULABO = r"""
    OutTerminator = CR; InTerminator = CR LF;
    get { out "IN_\$1"; in "%f"; }
    set { out "OUT_\$1 %\$2"; @init { get; } }
    version { out "VERSION"; in "%39c"; ExtraInput = Ignore; }
"""
BATH = """
ioc: bath
links: {rack: {tcp: "127.0.0.1:$(PORT)"}}
devices:
  bath:
    driver: stream
    link: rack
    file: julabo.proto
    records:
      temp: {type: ai, scan: fast, io: {protocol: get(PV_00)}}
      target: {type: ai, scan: Passive, io: {protocol: get(SP_00)}}
      version: {type: stringin, scan: Passive, io: {protocol: version}}
      setpoint: {type: ao, io: {protocol: "set(SP_00,.1f)"}}
      pump: {type: bo, io: {protocol: "set(MODE_05,d)"}}
"""


def test_a_protocol_file_drives_the_julabo_of_lewis(tmp_path):
    """It answers each write with a blank line, which the protocol does not read."""
    pytest.importorskip("lewis")
    (tmp_path / "julabo.proto").write_text(JULABO)
    (tmp_path / "bath.yaml").write_text(BATH)
    adapter = f"julabo-version-1: {{bind_address: 127.0.0.1, port: {(port := free_port())}}}"
    command = [sys.executable, "-m", "lewis", "julabo", "-p", adapter, "-c", "0.01", "-e", "100", "-o", "none"]
    with ExitStack() as stack:
        stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
        ioc = stack.enter_context(RunningIoc(tmp_path / "bath.yaml", macros={"PORT": port}))
        assert (ioc.wait("bath:setpoint"), ioc.wait("bath:temp")) == (24, 24)
        for value in (25, 26, 27.5):
            for name in ("target", "version"):
                ioc.put("bath:setpoint", value)
                ioc.put(f"bath:{name}.PROC", 1)
            assert (ioc.get("bath:target"), ioc.get("bath:version")[:6]) == (value, "JULABO")
        ioc.put("bath:pump", 1)
        ioc.wait("bath:temp", lambda temperature: temperature > 24.5)
        assert ioc.get("ioc:link:rack:errors") == 0


def test_in_yaml_a_redirection_names_a_record_beside_it(tmp_path):
    (tmp_path / "t.proto").write_text('Terminator = LF; get { out "T?"; in "%f,%(\\$1){OFF|ON},%(raw)d"; }')
    (tmp_path / "t.yaml").write_text("""
        ioc: t
        links: {rack: {tcp: "127.0.0.1:$(PORT)"}}
        devices:
          d:
            driver: stream
            link: rack
            records:
              temp: {type: ai, scan: fast, normal: 21, io: {file: t.proto, protocol: get(heater)}}
              heater: {type: bi, states: [Off, On]}
              raw: {type: ai, calibration: {polynomial: [1, 2]}}
    """)
    with RunningIoc(tmp_path / "t.yaml", simulators=True) as ioc:
        assert ioc.wait("d:temp") == pytest.approx(21, abs=2)
        ioc.sim("set d heater 1")
        ioc.sim("set d raw 4")
        assert (ioc.wait("d:heater", "On"), ioc.wait("d:raw", 9)) == ("On", 9)
        ioc.sim("garble")
        ioc.wait("d:heater", severity=INVALID)
        ioc.wait("d:temp", severity=INVALID)
        assert ioc.alarm("d:temp") == (INVALID, Status.CALC)
