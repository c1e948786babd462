"""The text driver against instruments made of literal bytes, which share no code with it."""

import os
import select
import socket
import threading
import time
import tty
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import pytest

from stationioc import Refused, Severity, Status
from support import until

INVALID = Severity.INVALID
CONNECTED = "what is sent as soon as a TCP client connects"


class Instrument:
    """`answers` has, for each request, the bytes to send, or a function that sends them. Others get silence."""

    def __init__(self, kind, answers):
        self.answers, self.heard, self.times = answers, [], []
        self._stopping = False
        self._connection = None
        if kind == "serial":
            self._near, self._far = os.openpty()
            tty.setraw(self._far)
            self.link, self.send = f"serial: {os.ttyname(self._far)}", partial(os.write, self._near)
        else:
            self._near = socket.socket(type=socket.SOCK_DGRAM if kind == "udp" else socket.SOCK_STREAM)
            self._near.bind(("127.0.0.1", 0))
            self.link = f'{kind}: "127.0.0.1:{self._near.getsockname()[1]}"'
        if kind == "tcp":
            self._near.listen()
        self._kind = kind
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _receive(self):
        if not select.select([self._connection or self._near], [], [], 0.02)[0]:
            return b""
        if self._kind == "serial":
            return os.read(self._near, 4096)
        if self._kind == "udp":
            data, peer = self._near.recvfrom(4096)
            self.send = lambda reply: self._near.sendto(reply, peer)
            return data
        if not self._connection:
            self._connection = self._near.accept()[0]
            self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.send = self._connection.sendall
            self.send(self.answers.get(CONNECTED, b""))
            return b""
        data = self._connection.recv(4096)
        self._stopping |= not data
        return data

    def _serve(self):
        pending = b""
        while not self._stopping:
            pending += self._receive()
            while b"\n" in pending or pending in self.answers:
                line, end, pending = pending.partition(b"\n")
                self.heard.append(line + end)
                self.times.append(time.monotonic())
                if answer := self.answers.get(line + end):
                    answer() if callable(answer) else self.send(answer)

    def close(self):
        self._stopping = True
        self._thread.join()
        for end in (self._near, self._connection, getattr(self, "_far", None)):
            if end is not None:
                os.close(end) if isinstance(end, int) else end.close()


@pytest.fixture
def instruments():
    made = []
    yield made
    for instrument in made:
        instrument.close()


@pytest.fixture
def bench(instruments, start_ioc):
    def start(answers, *, kind="tcp", timeout="2s", **devices):
        instruments.append(instrument := Instrument(kind, answers))
        text = (
            f"ioc: t\nprefix: ''\npollers: {{slow: 30ms}}\nlinks: {{wire: {{{instrument.link}, timeout: {timeout}}}}}\n"
        )
        text += "devices:\n" + "".join(
            f"  {key}:\n    driver: text\n    link: wire\n"
            + "".join(f"    {line.strip()}\n" for line in keys.split("\n\n"))
            for key, keys in devices.items()
        )
        return start_ioc(text), instrument

    return start


def device(*options, **records):
    listed = ", ".join(f"{key}: {{{record}}}" for key, record in records.items())
    return "\n\n".join([*options, f"records: {{{listed}}}"])


def ai(query, reply="%f", scan="slow"):
    return f'type: ai, scan: {scan}, io: {{query: "{query}", reply: "{reply}"}}'


def read(ioc, name):
    ioc.put(f"{name}.PROC", 1)
    return ioc.get(name)


@pytest.mark.parametrize("kind", ["tcp", "udp", "serial"])
def test_identity_init_reading_back_and_putting(bench, kind):
    answers = {
        b"ID?\r\n": b"ACME,7,1.2\r",
        b"REMOTE\r\n": b"OK\r",
        b"T?\r\n": b"T= +2.15E+01 C\r",
        b"S?\r\n": b"40.0\r",
        b"S 012.30\r\n": b"took 12.25\r",
        b"S 099.00\r\n": b"E7 too hot\r",
        b"S 050.00\r\n": b"what\r",
    }
    keys = device(
        r'reply_terminator: "\r"',
        'identity: {query: "ID?", reply: "ACME,7,"}',
        "init: {send: REMOTE, expect: OK}",
        'errors: "E%*d"',
        t=ai("T?", "T=%f C"),
        s='type: ao, io: {command: {send: "S %06.2f", expect: "took %f"}, query: "S?", reply: "%f"}',
    )
    ioc, instrument = bench(answers, kind=kind, d=keys)
    ioc.wait("d:t", 21.5)
    ioc.wait("d:s", 40)
    assert instrument.heard[:2] == [b"ID?\r\n", b"REMOTE\r\n"]
    ioc.put("d:s", 12.3)
    with pytest.raises(Refused, match="E7 too hot"):
        ioc.put("d:s", 99)
    assert (ioc.get("d:s"), ioc.alarm("d:s")[0]) == (12.25, Severity.NO_ALARM)
    with pytest.raises(Refused, match="expected 'took %f', not 'what'"):
        ioc.put("d:s", 50)
    assert (ioc.get("d:s"), ioc.alarm("d:s")) == (12.25, (INVALID, Status.WRITE))


def test_another_instrument_is_sent_nothing_else(bench):
    keys = device(
        'identity: {query: "ID?", reply: ACME}', "init: RESET", t=ai("T?"), s='type: ao, io: {command: "S %f"}'
    )
    ioc, instrument = bench({b"ID?\r\n": b"OTHER,1\r\n", b"T?\r\n": b"1\r\n"}, d=keys)
    assert "OTHER,1" in ioc.wait("ioc:device:d:error", severity=Severity.MAJOR)
    with pytest.raises(Refused, match="not the expected device"):
        ioc.put("d:s", 1)
    assert set(instrument.heard) == {b"ID?\r\n"}
    instrument.answers[b"ID?\r\n"] = b"ACME,1\r\n"
    ioc.wait("d:t", 1)
    assert instrument.heard.count(b"RESET\r\n") == 1


def test_a_reply_that_does_not_match_gives_no_value(bench):
    ioc, instrument = bench({b"T?\r\n": b"1.5\r\n"}, d=device("errors: ERR", t=ai("T?", scan="Passive")))
    assert read(ioc, "d:t") == 1.5
    for reply, why in (
        (b"2.5x", "'x' is left over"),
        (b"", "expected '%f'"),
        (b"2,5", "left over"),
        (b"ERR 3", "ERR 3"),
    ):
        instrument.answers[b"T?\r\n"] = reply + b"\r\n"
        with pytest.raises(Refused, match=why):
            read(ioc, "d:t")
        assert (ioc.get("d:t"), ioc.alarm("d:t")) == (1.5, (INVALID, Status.READ))


def test_one_exchange_feeds_several_records(bench):
    keys = device(
        "extra_input: ignore", x=ai("P?", "%f,%(y)f,%*f"), y="type: ai", z=ai("P?", "%*f,%*f,%f"), end=ai("END?")
    )
    ioc, instrument = bench({b"P?\r\n": b"1,2,3 mm\r\n", b"END?\r\n": b"0\r\n"}, d=keys)
    assert [ioc.wait(f"d:{key}") for key in "xyz"] == [1, 2, 3]
    until(lambda: len(instrument.heard) >= 4)
    assert instrument.heard[:4] == [b"P?\r\n", b"END?\r\n"] * 2


@pytest.mark.parametrize("kind", ["tcp", "udp", "serial"])
def test_a_late_reply_never_lands_on_another_record(bench, kind):
    keys = device(a=ai("A?", scan="Passive"), b=ai("B?", scan="Passive"))
    ioc, instrument = bench({}, kind=kind, timeout="150ms", d=keys)
    to_a = []
    instrument.answers[b"A?\r\n"] = lambda: to_a.append(instrument.send)
    instrument.answers[b"B?\r\n"] = lambda: (to_a and to_a.pop()(b"111\r\n"), instrument.send(b"222\r\n"))
    with pytest.raises(Refused, match="no reply in 150"):
        read(ioc, "d:a")
    if kind != "udp":  # there, the late reply goes to a port that is closed
        with pytest.raises(Refused, match="late reply"):
            read(ioc, "d:b")
        assert ioc.get("d:b") == 0
    assert read(ioc, "d:b") == 222
    assert not to_a


def test_a_device_that_is_slow_throughout_gives_no_wrong_value(bench):
    ioc, instrument = bench({}, timeout="300ms", d=device(a=ai("A?", scan="Passive"), b=ai("B?", scan="Passive")))
    instrument.answers[b"B?\r\n"] = lambda: (instrument.send(b"111\r\n"), time.sleep(0.2), instrument.send(b"222\r\n"))
    for name, why in (("d:a", "no reply"), ("d:b", "late reply")):
        with pytest.raises(Refused, match=why):
            read(ioc, name)
    assert ioc.get("d:b") == 0
    instrument.answers[b"A?\r\n"] = b"333\r\n"
    assert read(ioc, "d:a") == 333


def test_an_unsolicited_line_is_no_late_reply(bench):
    alarm = 'type: longin, scan: I/O Intr, io: {reply: "ALARM %d"}'
    ioc, instrument = bench({}, timeout="300ms", d=device(a=ai("A?", scan="Passive"), code=alarm))
    with pytest.raises(Refused, match="no reply"):
        read(ioc, "d:a")
    instrument.answers[b"A?\r\n"] = lambda: (
        instrument.send(b"1\r\nALA"),
        time.sleep(0.01),
        instrument.send(b"RM 7\r\n"),
    )
    assert read(ioc, "d:a") == 1
    ioc.wait("d:code", 7)


def test_a_stray_line_does_not_shift_the_replies(bench):
    ioc, instrument = bench({}, d=device(a=ai("A?", scan="Passive"), b=ai("B?", scan="Passive")))
    instrument.answers.update({b"A?\r\n": b"Hello\r\n", b"B?\r\n": b"111\r\n222\r\n"})
    for name in ("d:a", "d:b"):
        with pytest.raises(Refused):
            read(ioc, name)
        assert ioc.get(name) == 0


def in_parts(instrument, *parts):
    """An answer made of bytes to send and seconds to wait."""
    return lambda: [instrument.send(part) if isinstance(part, bytes) else time.sleep(part) for part in parts]


def outcomes(ioc, name, count):
    """The values of so many reads, with None for each that fails."""
    found = []
    for _ in range(count):
        try:
            found.append(read(ioc, name))
        except Refused:
            found.append(None)
    return found


@pytest.mark.parametrize("length", [1_200_000, 3_000_000])
def test_the_tail_of_a_reply_that_is_too_long_is_no_reply(bench, length):
    ioc, instrument = bench({b"T?\r\n": b"X" + b"0" * length}, timeout="10s", d=device(t=ai("T?", scan="Passive")))
    with pytest.raises(Refused, match="longer than"):
        read(ioc, "d:t")
    instrument.answers[b"T?\r\n"] = in_parts(instrument, b"777\r\n", 0.15, b"21.5\r\n")
    assert read(ioc, "d:t") == 21.5


@pytest.mark.parametrize(
    ("kind", "head", "tail", "expected"),
    [
        ("tcp", b"1", b"77\r\n21.5\r\n", 21.5),
        ("serial", b"1", b"77\r\n21.5\r\n", 21.5),
        ("tcp", b"177\r", b"\n21.5\r\n", 21.5),
        ("tcp", b"1", b"77\r\n", None),
        ("udp", b"1", b"21.5\r\n", 21.5),
    ],
)
def test_the_tail_of_a_reply_that_timed_out_is_no_reply(bench, kind, head, tail, expected):
    ioc, instrument = bench({b"T?\r\n": head}, kind=kind, timeout="200ms", d=device(t=ai("T?", scan="Passive")))
    with pytest.raises(Refused, match="no whole reply in 200ms, only b'1"):
        read(ioc, "d:t")
    instrument.answers[b"T?\r\n"] = tail
    assert outcomes(ioc, "d:t", 1) == [expected]
    instrument.answers[b"T?\r\n"] = b"22\r\n"
    assert read(ioc, "d:t") == 22


def test_a_wrong_terminator_is_shown_each_time(bench):
    ioc, _ = bench({b"T?\r\n": b"21.5\n"}, timeout="100ms", d=device(t=ai("T?", scan="Passive")))
    for _ in range(2):
        with pytest.raises(Refused, match=r"only b'21.5\\n'"):
            read(ioc, "d:t")


def test_a_cut_reply_neither_lands_on_a_neighbour_nor_costs_it_a_reading(bench):
    one, two = device(t=ai("A?", scan="Passive")), device(t=ai("B?", scan="Passive"))
    ioc, instrument = bench({b"A?\r\n": b"1", b"B?\r\n": b"5\r\n"}, timeout="300ms", one=one, two=two)
    assert outcomes(ioc, "one:t", 1) + outcomes(ioc, "two:t", 1) == [None, 5]
    instrument.answers[b"B?\r\n"] = in_parts(instrument, b"77\r\n", 0.15, b"6\r\n")
    assert outcomes(ioc, "one:t", 1) + outcomes(ioc, "two:t", 1) == [None, None]


def test_the_end_of_a_stray_line_is_no_reply(bench):
    ioc, instrument = bench({b"T?\r\n": b"21.5\r\nlog 1"}, timeout="500ms", d=device(t=ai("T?", scan="Passive")))
    assert read(ioc, "d:t") == 21.5
    instrument.answers[b"T?\r\n"] = in_parts(instrument, b"77\r\n", 0.15, b"21.5\r\n")
    with pytest.raises(Refused, match="rest of an earlier line"):
        read(ioc, "d:t")


@pytest.mark.parametrize("trailer", [b"> ", b"\x03A"])
def test_bytes_after_each_reply_cost_no_reading(bench, trailer):
    ioc, _ = bench({b"T?\r\n": b"21.5\r\n" + trailer}, timeout="200ms", d=device(t=ai("T?", scan="Passive")))
    assert outcomes(ioc, "d:t", 3) == [21.5] * 3


def test_a_line_under_way_at_connection_is_no_reply(bench):
    ioc, _ = bench({CONNECTED: b"777\r\n", b"T?\r\n": b"21.5\r\n"}, d=device(t=ai("T?", scan="10 second")))
    assert ioc.wait("d:t") == 21.5


def unasked(reply):
    return f'type: ai, scan: I/O Intr, io: {{reply: "{reply}"}}'


def test_a_stream_that_is_joined_in_the_middle_of_a_line(bench):
    ioc, _ = bench({CONNECTED: b"777\r\n1,2\r\n"}, d=device(t=unasked("%f"), end=unasked("%*f,%f")))
    ioc.wait("d:end", 2)
    assert ioc.alarm("d:t")[0] == INVALID


@pytest.mark.parametrize(
    ("reply", "parts"),
    [
        ("T %f", (b"X" * 1_200_000, 0.3, b"T 777\r\n")),
        ("T %f", (b"SE", 0.3, b"T 777\r\n")),
        ("%f", (b"2", 0.3, b"21.5\r\n")),
    ],
    ids=["too long", "stalled", "cut short"],
)
def test_part_of_an_unsolicited_line_is_no_line(bench, reply, parts):
    ioc, instrument = bench({CONNECTED: b"\r\nEND 1\r\n"}, d=device(t=unasked(reply), end=unasked("END %f")))
    ioc.wait("d:end", 1)
    in_parts(instrument, *parts, b"END 2\r\n")()
    ioc.wait("d:end", 2)
    assert ioc.alarm("d:t")[0] == INVALID
    ioc.wait("ioc:link:wire:errors", 1)


def test_the_end_of_an_unsolicited_line_after_a_request_is_no_line(bench):
    keys = device(a=ai("A?", scan="Passive"), t=unasked("T %f"))
    ioc, _ = bench({CONNECTED: b"T 1\r\nSE", b"A?\r\n": b"T 777\r\n5\r\n"}, timeout="200ms", d=keys)
    ioc.wait("d:t", 1)
    assert (read(ioc, "d:a"), ioc.get("d:t")) == (5, 1)


def test_an_unsolicited_line_with_no_terminator_ends_at_silence(bench):
    ioc, instrument = bench({CONNECTED: b"T 1"}, d=device('terminator: ""', "read_timeout: 400ms", t=unasked("T %f")))
    ioc.wait("d:t", 1)
    in_parts(instrument, b"T 2", 0.15, b"1.5")()
    assert ioc.wait("d:t", lambda value: value != 1) == 21.5


def waveform(ftvl, reply):
    return f'type: waveform, ftvl: {ftvl}, nelm: 8, scan: Passive, io: {{query: "Q?", reply: "{reply}"}}'


def asked(ioc, instrument, name, reply):
    """The value and the status that a reply gives."""
    instrument.answers[b"Q?\r\n"] = reply + b"\r\n"
    with suppress(Refused):
        ioc.put(f"{name}.PROC", 1)
    (severity, status), value = ioc.alarm(name), ioc.get(name)
    assert severity == (INVALID if status else Severity.NO_ALARM)
    return list(value) if hasattr(value, "tolist") else value, status


def test_scpi_codes_are_no_readings(bench):
    scalar = partial(ai, "Q?", scan="Passive")
    records = {
        "real": scalar(),
        "whole": scalar("%d").replace("ai", "longin"),
        "word": scalar("%s"),
        "scaled": scalar() + ", calibration: {b: 0.001}",
    }
    keys = device("extra_input: ignore", **records, wave=waveform("double", "%f"))
    ioc, instrument = bench({}, d=keys, plain=device("scpi_codes: false", real=scalar()))
    ask = partial(asked, ioc, instrument)
    for key in records:
        last, _ = ask(f"d:{key}", b"5")
        for code in (b"+9.91000000E+37", b"9.91e37", b"9.9099995E37"):
            assert ask(f"d:{key}", code) == (last, Status.READ), (key, code)
        for code in (b"+9.90000000E+37", b"-9.9e37", b"99E36"):
            assert ask(f"d:{key}", code) == (last, Status.HWLIMIT), (key, code)
        assert ask(f"d:{key}", b"5") == (last, Status.NO_ALARM)
    assert [ask("d:real", word)[1] for word in (b"INF", b"NINF")] == [Status.HWLIMIT] * 2
    assert ask("d:real", b"9.8e37") == (9.8e37, Status.NO_ALARM)
    assert ask("plain:real", b"9.9e37") == (9.9e37, Status.NO_ALARM)
    assert ask("d:wave", b"1,9.9e37,3") == (pytest.approx([1, float("nan"), 3], nan_ok=True), Status.HWLIMIT)


def test_scpi_codes_beside_a_reading_unasked_and_around_a_put(bench):
    keys = device(
        x=ai("P?", "%f,%(y)f"),
        y="type: ai",
        t=unasked("T %f"),
        s='type: ao, io: {command: {send: "S %.0f", expect: "%f"}, query: "S?", reply: "%f"}',
        both='type: ao, io: {command: "B %f,%(y)f"}',
    )
    answers = {CONNECTED: b"T 9.9e37\r\n", b"P?\r\n": b"1,9.91e37\r\n"}
    ioc, instrument = bench(answers | dict.fromkeys((b"S?\r\n", b"S 2\r\n"), b"9.91e37\r\n"), d=keys)
    ioc.wait("d:x", 1)
    until(lambda: [ioc.alarm(f"d:{key}") for key in "yt"] == [(INVALID, Status.READ), (INVALID, Status.HWLIMIT)])
    assert (ioc.get("d:s"), ioc.alarm("d:s")[0]) == (0, INVALID)
    for name in ("d:s", "d:both"):
        with pytest.raises(Refused, match="no value"):
            ioc.put(name, 2)
    assert not any(line.startswith(b"B") for line in instrument.heard)


def test_lists_of_text_and_empty_lists(bench):
    shapes = {
        "words": ("string", "%s"),
        "texts": ("string", "%#s"),
        "longs": ("long", "%d"),
        "parsed": ("double", "%s"),
        "framed": ("double", "[%f]"),
        "chars": ("char", "%#s"),
    }
    keys = device(**{key: waveform(*shape) for key, shape in shapes.items()})
    spaced = device(
        'array_separator: " "', "extra_input: ignore", words=waveform("string", "%s"), n=waveform("long", "%d")
    )
    ioc, instrument = bench({}, d=keys, e=spaced)
    for name, reply, value in [
        ("d:words", b"a,b, c", ["a", "b", "c"]),
        ("d:words", b"a,,c", ["a", "", "c"]),
        ("d:words", b"", []),
        ("d:texts", b"a b,c", ["a b", "c"]),
        ("d:longs", b"1,2", [1, 2]),
        ("d:longs", b" ", []),
        ("d:parsed", b"1.5,2", [1.5, 2]),
        ("d:framed", b"[1]", [1]),
        ("d:framed", b"[]", []),
        ("d:chars", b"a,b", [*b"a,b", 0]),
        ("e:words", b"a b ", ["a", "b"]),
        ("e:n", b"", []),
    ]:
        assert asked(ioc, instrument, name, reply) == (value, Status.NO_ALARM), (name, reply)
    for name, reply in (("d:longs", b"1,x"), ("d:framed", b""), ("e:n", b"ERROR")):
        assert asked(ioc, instrument, name, reply)[1] == Status.READ, (name, reply)


def test_a_duplicated_datagram_is_not_the_next_reply(bench):
    keys = device('terminator: ""', a=ai("A?", scan="Passive"), b=ai("B?", scan="Passive"))
    ioc, instrument = bench({}, kind="udp", d=keys)
    to_a = []
    instrument.answers[b"A?"] = lambda: (to_a.append(instrument.send), instrument.send(b"111"))
    instrument.answers[b"B?"] = lambda: (to_a[0](b"111"), instrument.send(b"222"))
    assert (read(ioc, "d:a"), read(ioc, "d:b")) == (111, 222)


def test_a_silent_neighbour_keeps_its_fault_to_itself(bench):
    silent = device(t=ai("@2 T?"), s='type: ao, io: {command: "@2 S %f"}')
    ioc, instrument = bench(
        {b"@1 T?\r\n": b"1\r\n"}, kind="serial", timeout="150ms", one=device(t=ai("@1 T?")), two=silent
    )
    assert "no reply" in ioc.wait("ioc:device:two:error", severity=Severity.MAJOR)
    until(lambda: ioc.alarm("two:t") == (INVALID, Status.COMM))
    instrument.answers[b"@1 T?\r\n"] = b"2\r\n"
    ioc.wait("one:t", 2)
    until(lambda: ioc.get("ioc:device:one:connected") == "Yes")
    with pytest.raises(Refused):
        ioc.put("two:s", 5)
    assert not any(b"S" in line for line in instrument.heard)


def test_a_command_with_no_reply_does_not_succeed_on_a_dead_line(bench):
    keys = device(s='type: ao, io: {command: "S %.0f", query: "S?", reply: "%f"}')
    ioc, instrument = bench({}, timeout="100ms", d=keys)
    with pytest.raises(Refused):
        ioc.put("d:s", 5)
    instrument.answers[b"S?\r\n"] = b"1\r\n"
    ioc.put("d:s", 6)
    until(lambda: b"S 6\r\n" in instrument.heard)
    assert b"S 5\r\n" not in instrument.heard


def test_an_expired_put_is_not_sent_later(bench):
    keys = device("put_timeout: 100ms", s='type: ao, io: {command: "S %.0f", reply: OK}')
    ioc, instrument = bench({b"S 3\r\n": b"OK\r\n"}, timeout="10s", d=keys)
    with ThreadPoolExecutor() as pool:
        first = pool.submit(ioc.put, "d:s", 1)
        until(lambda: instrument.heard)
        with pytest.raises(Refused, match="not sent"):
            ioc.put("d:s", 2)
        assert "may still take effect" in str(first.exception())
    instrument.send(b"OK\r\n")
    ioc.wait("d:s", 1)
    ioc.put("d:s", 3)
    assert instrument.heard == [b"S 1\r\n", b"S 3\r\n"]


def test_a_put_cannot_smuggle_a_second_command(bench):
    keys = device(
        name="""type: stringout, io: {command: [UNLOCK, 'NAME "%s"'], reply: OK}""",
        word='type: stringout, io: {command: {send: "W %s", terminator: END}}',
        raw='type: longout, io: {command: "R%.2r"}',
        letter='type: longout, io: {command: "L%c"}',
    )
    ioc, instrument = bench({b'NAME "50%d ok"\r\n': b"OK\r\n"}, d=keys)
    texts = [("name", text) for text in ("a\r\nRST", "a\nRST", "a\rRST", "a;RST", "a\x05", 'a" b', "a\x8d")]
    for key, value in (*texts, ("word", "aENDRST"), ("raw", 0x0D0A), ("raw", 70_000), ("letter", 10), ("letter", 59)):
        with pytest.raises(Refused, match=r"cannot hold|terminator|cannot carry"):
            ioc.put(f"d:{key}", value)
    ioc.put("d:name", "50%d ok")
    assert instrument.heard == [b"UNLOCK\r\n", b'NAME "50%d ok"\r\n']


def test_unsolicited_lines_are_not_taken_for_a_neighbours_reply(bench):
    alarm = device(code='type: longin, scan: I/O Intr, io: {reply: "ALARM %d"}')
    label = device(text='type: stringin, scan: Passive, io: {query: "L?", reply: "%#s"}')
    ioc, instrument = bench({b"L?\r\n": b"ALARM 1\r\nfirst\r\n"}, one=label, two=alarm)
    ioc.wait("ioc:device:two:connected", "Yes")
    assert read(ioc, "one:text") == "first"
    ioc.wait("two:code", 1)
    instrument.send(b"ALARM 2\r\nALARM x\r\nALA")
    ioc.wait("two:code", 2)
    instrument.send(b"RM 3\r\n")
    ioc.wait("two:code", 3)


def test_pauses_waits_and_a_reply_with_no_terminator(bench):
    steps = 'type: ai, scan: Passive, io: {query: [A, {send: B, wait: 150ms}, C], reply: "%2r%#<modbus>"}'
    keys = device("pause: 60ms", 'reply_terminator: ""', "read_timeout: 10ms", t=steps)
    ioc, instrument = bench({b"C\r\n": b"\x01\x03\x40\x21"}, d=keys)
    start = time.monotonic()
    assert read(ioc, "d:t") == 259
    assert instrument.times[1] - start >= 0.06
    assert instrument.times[2] - start >= 0.21


def layout(name):
    return f"layout: {name}\n\npause: 0"


def test_the_lakeshore_layout_on_the_wire(bench):
    answers = {
        b"*IDN?\r\n": b"LSCI,MODEL336,LSA1234/#######,2.9\r\n",
        b"*ESR?\r\n": b"128\r\n",
        **{b"KRDG? %c;RDGST? %c\r\n" % (letter, letter): b"+077.350;000\r\n" for letter in b"ABC"},
        b"KRDG? D;RDGST? D\r\n": b"+000.000;128\r\n",
        b"PID 1,50.0,35.0,5.0;*ESR?\r\n": b"000\r\n",
        b"SETP 2,300.000;*ESR?\r\n": b"016\r\n",
    }
    each = {b"HTR": b"+012.5", b"HTRST": b"0", b"SETP": b"+080.000", b"RANGE": b"2", b"RAMP": b"1,+2.5"}
    for name, reply in (each | {b"PID": b"+0050.0,+0020.0,+005.0"}).items():
        answers |= {b"%s? %d\r\n" % (name, loop): reply + b"\r\n" for loop in (1, 2)}
    ioc, _ = bench(answers, d=layout("lakeshore336"))
    keys = ("temp_a", "status_d", "heater1", "setpoint2", "range1", "ramp1", "ramp_rate1", "i1")
    assert [ioc.wait(f"d:{key}") for key in keys] == [77.35, 128, 12.5, 80, "Medium", "On", 2.5, 20]
    until(lambda: ioc.alarm("d:temp_d") == (INVALID, Status.READ))
    ioc.put("d:i1", 35)
    with pytest.raises(Refused, match="016"):
        ioc.put("d:setpoint2", 300)


def test_the_supply_layout_on_the_wire(bench):
    answers = {
        b"*IDN?\n": b"ACME,PS30,0,1.0\r\n",
        **dict.fromkeys((b"MEAS:VOLT?\n", b"VOLT?\n"), b"+1.20000000E+01\n"),
        **dict.fromkeys((b"MEAS:CURR?\n", b"CURR?\n"), b"-1.5E-04\n"),
        b"OUTP?\n": b"1\n",
        b"SYST:ERR?\n": b'+0,"No error"\n',
    }
    ioc, instrument = bench(answers, d=layout("scpi_supply"))
    keys = ("model", "voltage", "current", "voltage_set", "output")
    assert [ioc.wait(f"d:{key}") for key in keys] == ["ACME,PS30,0,1.0", 12, -1.5e-4, 12, "On"]
    ioc.put("d:output", "Off")
    assert b"*CLS\nOUTP OFF\nSYST:ERR?\n" in b"".join(instrument.heard)
    instrument.answers[b"SYST:ERR?\n"] = b'-222,"Data out of range"\n'
    with pytest.raises(Refused, match="Data out of range"):
        ioc.put("d:voltage_set", 29)


def test_the_gauge_layout_on_the_wire(bench):
    data = {b"PR1": b"0, 8.3400E-03", b"PR2": b"5, 2.0000E-02", b"UNI": b"1", b"TID": b"PKR,noSEn", b"SEN": b"2,0"}
    answers = {mnemonic + b"\r\n": b"\x06\r\n" for mnemonic in data} | {b"SEN,0,2\r\n": b"\x15\r\n"}
    started = threading.Event()
    answers[b"\x05"] = lambda: started.wait() and instrument.send(data[instrument.heard[-2].strip()] + b"\r\n")
    try:
        ioc, instrument = bench(answers, kind="serial", d=layout("pfeiffer_tpg26x"))
    finally:
        started.set()
    keys = ("pressure1", "status2", "unit", "gauge2", "sensor1")
    assert [ioc.wait(f"d:{key}") for key in keys] == [8.34e-3, "No sensor", "Torr", "noSEn", "On"]
    until(lambda: (ioc.get("d:pressure2"), ioc.alarm("d:pressure2")[0]) == (0, INVALID))
    with pytest.raises(Refused, match="the device answered"):
        ioc.put("d:sensor2", "On")
