import itertools
import time
from typing import ClassVar

import pytest

from stationioc import Refused, Severity, StationError, Status
from stationioc.drivers.counter.protocol import FrameKind, split
from stationioc.drivers.counter.simulator import CounterSimulator
from stationioc.harness import RunningIoc
from stationioc.kinds import load
from support import until

INVALID = Severity.INVALID
STEP = 10**8
UDP = '{udp: "127.0.0.1:$(PORT)", timeout: 300ms}'
RECORDS = """{
  "c{1..2}": {type: ai, mdel: -1, io: {channel: $(N)}}, n: {type: longin, io: {channel: 3}},
  p: {type: ai, mdel: -1, normal: 985, io: {sensor: 1}}, v: {type: ai, io: {hv_read: 1}},
  t: {type: ao, val: 120, io: {threshold: 2}}, hv: {type: ao, val: 1800, io: {hv: 1}}}"""


def file(link=UDP, records=RECORDS, options="link: l, interval: 100ms", more=""):
    device = f"{{driver: counter, {options}, records: {records}}}"
    return f"{{ioc: t, prefix: '', links: {{l: {link}}}, devices: {{b: {device}, {more}}}}}"


@pytest.fixture(params=["udp", "serial"])
def link(request, tmp_path):
    return UDP if request.param == "udp" else f"{{serial: {tmp_path}/tty, baud: 115200, timeout: 300ms}}"


@pytest.fixture
def spy():
    class Spy(CounterSimulator):
        """Notes the requests, and sends what `meddle` makes of each reply."""

        heard: ClassVar = []
        meddle = None

        def __init__(self, options, records, send):
            def meddled(data):
                for each in Spy.meddle(split(data).frames[0]) if Spy.meddle else [data]:
                    send(each)

            super().__init__(options, records, meddled)

        def _carry_out(self, request):
            self.heard.append(request)
            return super()._carry_out(request)

    return Spy


def watch(ioc, name):
    """A list that fills with the stamp and value of each reading."""
    readings = []

    def note(update):
        if not isinstance(update, Exception) and update["alarm.severity"] != INVALID:
            stamp = update["timeStamp"]
            readings.append((stamp["secondsPastEpoch"] * 10**9 + stamp["nanoseconds"], update["value"]))

    ioc._resources.callback(ioc._client.monitor(name, note, request="record[queueSize=100]").close)
    return readings


def more(readings, count=2):
    wanted = len(readings) + count
    until(lambda: len(readings) >= wanted)


def assert_holes_are_counted(ioc, readings):
    """`readings` must begin with the first interval that was published."""
    assert all(stamp % STEP == 0 for stamp, _ in readings)
    assert all(a[0] < b[0] for a, b in itertools.pairwise(readings))

    def holes():
        seen = list(readings)
        return (seen[-1][0] - seen[0][0]) // STEP + 1 - len(seen)

    until(lambda: ioc.get("b:board:missed") == holes(), timeout=3)
    return holes()


def settings(spy):
    """What the board was told since it was last configured, up to its start."""
    kinds = [request.kind for request in spy.heard]
    since = len(kinds) - kinds[::-1].index(FrameKind.CONFIGURE)
    return [request.payload.hex() for request in spy.heard[since : kinds.index(FrameKind.START, since)]]


def test_intervals_and_puts(start_ioc, link, spy):
    ioc = start_ioc(file(link), simulators={"counter": spy})
    counts, pressures = watch(ioc, "b:c1"), watch(ioc, "b:p")
    ioc.sim(f"set b c2 {2**32 - 1}")
    ioc.sim("set b n 17")
    ioc.wait("b:c2", 2**32 - 1)
    ioc.wait("b:n", 17)
    assert settings(spy) == ["00020000f042", "01010000e144"]  # 120 mV and 1800 V
    assert [ioc.get(f"b:board:{key}") for key in ("type", "firmware", "options")] == ["simulated", "1.0.0", 0]
    ioc.put("b:hv", 2100.1)
    assert (ioc.get("b:hv"), ioc.sim("get b hv")) == (2100.1, pytest.approx(2100.1))
    ioc.wait("b:v", lambda volts: abs(volts - 2100) < 5)
    for value, why in ((6000, "out of range"), (1e39, "cannot be sent")):
        with pytest.raises(Refused, match=why):
            ioc.put("b:hv", value)
    assert ioc.get("b:hv") == 2100.1
    ioc.sim(f"set b n {2**31}")
    ioc.wait("b:n", severity=INVALID)
    more(counts, 1)
    assert 0 < time.time_ns() - counts[-1][0] < 10 * STEP
    until(lambda: counts[-1][0] in dict(pressures))
    assert all(abs(pressure - 985) < 5 for _, pressure in pressures)
    assert_holes_are_counted(ioc, counts)
    assert sum(request.kind == FrameKind.READ for request in spy.heard) <= 2 * ioc.get("b:board:sequence") + 6


def test_faults(start_ioc, link, spy):
    ioc = start_ioc(file(link.replace("300ms", "100ms")), simulators={"counter": spy})
    ioc.sim("set b c1 42")
    counts = watch(ioc, "b:c1")
    more(counts, 1)
    ioc.put("b:hv", 2000)
    for fault in ("silence", "garble", "late 150ms", "cut"):
        ioc.sim(fault)
        ioc.wait("b:c1", severity=INVALID)
        if fault == "garble":
            assert "bad CRC" in ioc.wait("ioc:device:b:error", bool, severity=Severity.MAJOR)
            until(lambda: ioc.get("b:board:bad_frames") > 0)
        if fault == "cut":
            with pytest.raises(Refused):
                ioc.put("b:hv", 1)
        ioc.sim("heal")
        more(counts, 1)
    assert ioc.get("b:board:reboots") == 0
    assert sum(request.kind == FrameKind.CONFIGURE for request in spy.heard) == 1

    ioc.sim("reboot")
    ioc.wait("b:board:reboots", 1)
    more(counts, 1)
    assert settings(spy) == ["00020000f042", "01010000fa44"]  # 120 mV and 2000 V
    assert {count for _, count in counts} == {42}
    assert assert_holes_are_counted(ioc, counts) >= 5


def test_bad_and_repeated_frames_cost_no_reading(start_ioc, link, spy):
    def meddle(frame):
        forged = frame._replace(payload=frame.payload[:8] + bytes(len(frame.payload[8:])))
        yield forged._replace(board=2).encode()
        yield forged._replace(version=2).encode()
        yield forged._replace(tag=frame.tag - 1).encode()
        yield forged._replace(payload=forged.payload + b"?").encode()
        yield forged.encode()[:-1] + bytes([forged.encode()[-1] ^ 1])
        yield frame.encode()
        yield frame.encode()
        yield forged.encode()[:20]

    ioc = start_ioc(file(link), simulators={"counter": spy})
    ioc.sim("set b c1 42")
    counts = watch(ioc, "b:c1")
    spy.meddle = meddle
    more(counts, 4)
    spy.meddle = None
    assert ioc.get("b:board:bad_frames") >= 4 * 3
    assert ioc.get("b:board:repeated") >= 2 * 3
    assert {count for _, count in counts} == {42}
    assert ioc.get("ioc:device:b:error") == ""
    assert_holes_are_counted(ioc, counts)


def test_a_lost_reply_is_asked_for_again(start_ioc, spy):
    tags = set()

    def lose_the_first(frame):
        known = frame.tag in tags
        tags.add(frame.tag)
        return [frame.encode()] if known else []

    spy.meddle = lose_the_first
    ioc = start_ioc(file(), simulators={"counter": spy})
    more(watch(ioc, "b:c1"))


def test_counting_waits_for_a_setting_that_did_not_get_through(start_ioc):
    class Deaf(CounterSimulator):
        def _reply(self, request):
            self.deaf_until = getattr(self, "deaf_until", time.monotonic() + 0.2)
            return (
                None
                if request.kind == FrameKind.SET and time.monotonic() < self.deaf_until
                else super()._reply(request)
            )

    ioc = start_ioc(file(UDP.replace("300ms", "100ms")), simulators={"counter": Deaf})
    ioc.wait("b:c1")
    assert (ioc.sim("get b t"), ioc.sim("get b hv")) == (120, 1800)


def test_a_step_of_the_hosts_clock(start_ioc, monkeypatch):
    ioc = start_ioc(file(), simulators=True)
    counts = watch(ioc, "b:c1")
    more(counts, 1)
    real, step = time.time_ns, 3600 * 10**9 + STEP // 2
    monkeypatch.setattr(time, "time_ns", lambda: real() + step)
    until(lambda: counts[-1][0] > real() + step // 2)
    assert counts[-1][0] % STEP == 0
    assert 0 < time.time_ns() - counts[-1][0] < 10 * STEP
    ioc.wait("b:board:missed", lambda missed: 0 < missed < 20)


def test_boards_share_a_line_and_one_falls_silent(start_ioc, tmp_path):
    other = f"a: {{driver: counter, link: l, board: 2, interval: 100ms, records: {RECORDS}}}"
    ioc = start_ioc(file(f"{{serial: {tmp_path}/tty, timeout: 200ms}}", more=other), simulators=True)
    for device, count in (("a", 5), ("b", 6)):
        ioc.sim(f"set {device} c1 {count}")
    ioc.wait("a:c1", 5)
    counts = watch(ioc, "b:c1")
    ioc.wait("b:c1", 6)
    ioc.sim("silence a")
    ioc.wait("a:c1", severity=INVALID)
    ioc.wait("ioc:device:a:error", "no reply from board 2 in 40ms", severity=Severity.MAJOR)
    more(counts)
    assert {count for _, count in counts} == {6}


def test_saved_settings_and_those_that_are_missing(tmp_path, spy):
    (path := tmp_path / "t.yaml").write_text(file(records=RECORDS.replace("val: 120, ", "")))
    with RunningIoc(path, simulators={"counter": spy}, state=tmp_path) as ioc:
        ioc.wait("b:hv", 1800)
        ioc.put("b:hv", 2000)
    spy.heard.clear()
    with RunningIoc(path, simulators={"counter": spy}, state=tmp_path) as ioc:
        ioc.sim("set b t 33")
        ioc.wait("b:c1")
        assert settings(spy) == ["01010000fa44", "0002"]  # never 1800 V; and the threshold is only read
        assert ioc.get("b:t") == 33

        path.write_text(file(records=RECORDS.replace("channel: 3", "channel: 4")))
        ioc.put("ioc:reload", 1)
        until(lambda: ioc.alarm("b:n") == (INVALID, Status.READ))
        more(watch(ioc, "b:c1"))
        assert sum(request.kind == FrameKind.CONFIGURE for request in spy.heard) == 1


def test_boards_are_found(start_ioc, tmp_path):
    places = {10: 7, 11: 300, 12: 9, 13: 9}
    links = ", ".join(f'l{host}: {{udp: "127.0.0.{host}:$(PORT)"}}' for host in places)
    boards = ", ".join(f"b{host}: {{layout: board.yaml, link: l{host}, board: {n}}}" for host, n in places.items())
    (tmp_path / "board.yaml").write_text(f"{{driver: counter, records: {RECORDS}}}")
    (path := tmp_path / "boards.yaml").write_text(f"{{ioc: boards, links: {{{links}}}, devices: {{{boards}}}}}")
    rig = start_ioc(path, simulators=True)
    port = rig.macros["PORT"]
    path.write_text("{ioc: boards}")
    rig.put("ioc:reload", 1)  # its simulators stay, with no host
    rig.sim("set b11 c1 11")

    key = "a_finder_with_a_long_key"
    discover = f"{{addresses: 127.0.0.8/29, port: {port}, layout: board.yaml, period: 100ms}}"
    ioc = start_ioc(
        f"{{ioc: t, prefix: '', devices: {{{key}: {{driver: counter, interval: 0.1, discover: {discover}}}}}}}"
    )
    ioc.wait(f"{key}:found", 4, severity=Severity.MAJOR)
    before = ioc.get("ioc:RECORD_CNT")
    rig.sim("silence b13")
    ioc.wait("ioc:RECORD_CNT", lambda count: count > before)
    ioc.wait(f"{key}_300:c1", 11)
    ioc.wait(f"{key}_7:v", lambda volts: abs(volts - 1800) < 5)
    ioc.wait(f"{key}_9:board:sequence", lambda sequence: sequence > 1)
    ioc.wait(f"{key}:found", 3, severity=Severity.NO_ALARM)


def discover(addresses="127.0.0.10", layout="scpi_supply"):
    return f"discover: {{addresses: {addresses}, port: 9, layout: {layout}}}"


@pytest.mark.parametrize(
    ("options", "records", "message"),
    [
        ("link: l, interval: 50ms", "", "interval"),
        ("board: 1", "", "either a `link`"),
        ("link: l", "x: {type: ai, io: {channel: 1, sensor: 1}}", "exactly one of"),
        ("link: l", "x: {type: ao, io: {channel: 1}}", "needs an input"),
        ("link: l", "x: {type: ai, io: {hv: 1}}", "needs an output"),
        ("link: l", "x: {type: ai, scan: fast, io: {channel: 1}}", "I/O Intr"),
        ("link: l", "'x{1..2}': {type: ao, io: {hv: 1}}", "x1 sets this already"),
        (discover(), "x: {type: ai, io: {channel: 1}}", "belongs in its `layout`"),
        (discover() + ", board: 2", "", "has no `board`"),
        (discover(layout="nowhere.yaml"), "", "there is no file"),
        (discover("127.0.0.0/8"), "", "at most 1024"),
        (discover("127.0.0.9-127.0.0.1"), "", "ends before"),
        (discover("127.0.0.1-20"), "", "write a range as"),
        (discover("255.255.255.255"), "", "only unicast"),
        (discover("224.0.0.1"), "", "only unicast"),
    ],
)
def test_faulty_files(tmp_path, options, records, message):
    (path := tmp_path / "t.yaml").write_text(file(records=f"{{{records}}}", options=options))
    with pytest.raises(StationError, match=message):
        load(path, {"PORT": "9"})
