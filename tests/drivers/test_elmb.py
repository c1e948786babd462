import errno
import time

import can
import pytest
from can.interfaces.virtual import VirtualBus
from can_peer import Peer

from stationioc import Refused, Severity, StationError, Status
from stationioc.kinds import load
from support import until

INVALID = Severity.INVALID
ERROR = "ioc:device:e:error"
CHANNELS = '"c{0..2}": {type: ai, io: {channel: $(N)}}'
SLCAN = '{can: {interface: slcan, channel: "socket://127.0.0.1:$(PORT)", sleep_after_open: 0}}'


def file(link, records=CHANNELS, options="", period="100ms", more=""):
    device = f"{{driver: elmb, link: bus, node: 63, records: {{{records}}}, {options}}}"
    return (
        f"ioc: t\nprefix: ''\npollers: {{slow: {period}}}\nlinks: {{bus: {link}}}\ndevices: {{e: {device}, {more}}}\n"
    )


def scan(*microvolts, node=63):
    return [
        f"{0x380 + node:X}#{c:02X} 09 {v.to_bytes(4, 'little', signed=True).hex()}" for c, v in enumerate(microvolts)
    ]


@pytest.fixture
def peer():
    with Peer(63) as peer:
        yield peer


def test_frames_of_both_kinds(start_ioc, peer):
    peer.replies["080#"] = [
        "2BF#00 09 FF FF",  # the top of 5 V, unipolar
        "2BF#01 00 01 80",  # the bottom of 100 mV, bipolar
        "3BF#02 78 FE FF FF FF",
        "3BF#03 89 40 4B 4C 00",
        "3BF#04 09 00",
        "3BF#05 09 D0 12 13 00",
    ]
    ioc = start_ioc(file(peer.link(), CHANNELS.replace("2", "5")))
    assert [ioc.wait(f"e:c{channel}") for channel in (0, 1, 2, 5)] == [5e6, -1e5, -2, 1.25e6]
    until(lambda: (ioc.get("e:c3"), ioc.alarm("e:c3")) == (5e6, (INVALID, Status.HWLIMIT)))
    assert ioc.alarm("e:c4") == (INVALID, Status.TIMEOUT)
    ioc.wait("e:pdo:lost", lambda lost: lost > 0)
    ioc.wait("e:nmt:state", "Operational")
    assert set(peer.heard) == {
        "73F#R",
        "63F#40 00 10 00 00 00 00 00",
        "63F#40 02 18 02 00 00 00 00",
        "000#01 3F",
        "080#",
    }


def test_a_scan_is_one_batch_with_each_frames_time(start_ioc, peer):
    ioc = start_ioc(file(peer.link("10s"), period="1h"))
    peer.expect("080#")
    first, *rest = scan(1, 2, 3)
    peer.send(first, "0BF#00 81 10 00 00 00 00 00")
    ioc.wait("e:emcy:count", 1)  # so the frame before it has been taken too
    between = time.time()
    assert ioc.alarm("e:c0") == (INVALID, Status.UDF)
    peer.send(*rest)
    ioc.wait("e:c2", 3)
    stamps = [ioc._client.get(name)["timeStamp"] for name in ("e:c0", "e:c2")]
    early, late = (stamp["secondsPastEpoch"] + stamp["nanoseconds"] / 1e9 for stamp in stamps)
    assert early < between < late


def test_a_scan_that_stops_short_and_one_that_never_starts(start_ioc, peer):
    peer.replies["080#"] = scan(1, 2, 3)
    ioc = start_ioc(file(peer.link("200ms")))
    ioc.wait("e:c2", 3)
    peer.replies["080#"] = scan(4, 5)
    ioc.wait("e:c1", 5)
    until(lambda: (ioc.get("e:c2"), ioc.alarm("e:c2")) == (3, (INVALID, Status.TIMEOUT)))
    peer.replies["080#"] = []
    ioc.wait(ERROR, "node 63 sends no scan after SYNC")
    ioc.wait("e:c0", severity=INVALID)
    peer.replies["080#"] = scan(6, 7, 8)
    ioc.wait("e:c2", 8)
    ioc.wait(ERROR, severity=Severity.NO_ALARM)


def test_the_adc_is_set_up_again_after_a_boot_up_frame(start_ioc, peer):
    defaults = {(0x2100, 1): "40", (0x2100, 2): "00", (0x2100, 3): "04", (0x2100, 4): "01", (0x1802, 2): "FF"}
    peer.objects |= defaults
    ioc = start_ioc(file(peer.link(), options="adc: {channels: 8, rate: 15, range: 2.5 V, unipolar: no}"))
    peer.expect("080#")
    peer.objects |= defaults
    peer.send("73F#00", "0BF#00 50 80 F0 00 00 00 80")
    peer.expect("000#01 3F", 2)
    assert [text for text in peer.heard if text.startswith(("000#", "63F#2"))] == 2 * [
        "000#80 3F",
        "63F#2F 00 21 01 08 00 00 00",
        "63F#2F 00 21 03 05 00 00 00",
        "63F#2F 00 21 04 00 00 00 00",
        "63F#2F 02 18 02 01 00 00 00",
        "000#01 3F",
    ]
    assert "watchdog" in ioc.wait("e:emcy:text", severity=Severity.MAJOR)
    ioc.wait("e:emcy:count", 1)
    ioc.put("e:emcy:clear", 1)
    ioc.wait("e:emcy:code", 0, severity=Severity.NO_ALARM)


def test_a_node_found_pre_operational_is_started_again(start_ioc, peer):
    start_ioc(file(peer.link("200ms"), options="guard: 100ms"))
    peer.expect("000#01 3F")
    peer.state = 0x7F
    peer.expect("000#01 3F", 2)
    assert peer.state == 0x05


def test_writing_a_line_keeps_the_others(start_ioc, peer):
    peer.objects |= {(0x6200, 1): "F0", (0x6200, 2): "81"}
    peer.replies["23F#0F 83"] = lambda: peer.objects.update({(0x6200, 2): "83"})
    ioc = start_ioc(file(peer.link(), "a1: {type: bo, io: {port: A, bit: 1}}, c: {type: longout, io: {port: C}}"))
    ioc.wait("e:c", 0xF0)
    peer.objects[0x6200, 1] = "0F"
    ioc.put("e:a1", 1)
    with pytest.raises(Refused, match="reads back 15, not 1"):
        ioc.put("e:c", 1)
    with pytest.raises(Refused, match="outside 0 to 255"):
        ioc.put("e:c", 256)
    assert [text for text in peer.heard if text.startswith("23F")] == ["23F#0F 83", "23F#01"]


def test_absent_nodes_leave_their_neighbour_its_rate_and_share_its_sync(start_ioc, peer):
    peer.replies |= {"080#": scan(1, 2, 3) + scan(4, 5, 6, node=1), "701#R": ["701#05"]}
    peer.replies["601#40 00 10 00 00 00 00 00"] = ["581#43 00 10 00 91 01 0F 00"]
    peer.replies["601#40 02 18 02 00 00 00 00"] = ["581#4F 02 18 02 01 00 00 00"]
    more = ", ".join(f"n{node}: {{driver: elmb, link: bus, node: {node}, records: {{{CHANNELS}}}}}" for node in (1, 2))
    ioc = start_ioc(file(peer.link("10s"), more=more))
    ioc.wait("ioc:device:n2:error", "node 2 does not answer", timeout=8)
    assert (ioc.wait("e:c0"), ioc.wait("n1:c0"), ioc.alarm("n2:c0")) == (1, 4, (INVALID, Status.COMM))
    start, syncs = time.monotonic(), peer.heard.count("080#")
    peer.expect("080#", syncs + 12)
    assert time.monotonic() - start > 0.95


def test_a_bus_that_fails_to_read_and_then_to_send(start_ioc, peer, monkeypatch):
    peer.objects[0x6200, 1] = "00"
    peer.replies |= {"080#": scan(1, 2, 3), "23F#07": lambda: peer.objects.update({(0x6200, 1): "07"})}
    faults = {}
    for method in ("recv", "send"):

        def failing(bus, *arguments, method=method, real=getattr(VirtualBus, method)):  # noqa: B008
            if bus is not peer._bus and faults.get(method):
                faults[method] -= 1
                raise can.CanOperationError("the adapter has failed", errno.ENOBUFS)
            return real(bus, *arguments)

        monkeypatch.setattr(VirtualBus, method, failing)
    ioc = start_ioc(file(peer.link("300ms"), CHANNELS + ", c: {type: longout, io: {port: C}}"))
    for method in ("recv", "send"):
        ioc.wait("e:c0", 1)
        faults[method] = 10**9
        ioc.wait("e:c0", severity=INVALID)
        ioc.wait(ERROR, lambda text: "the adapter has failed" in text)
        with pytest.raises(Refused):
            ioc.put("e:c", 9)
        faults.clear()
    ioc.wait("e:c0", 1)
    faults["send"] = 5  # a queue that is full only for a moment
    ioc.put("e:c", 7)
    assert [text for text in peer.heard if text.startswith("23F")] == ["23F#07"]


def test_the_simulator_and_its_faults(start_ioc):
    records = (
        CHANNELS + ", door: {type: bi, scan: I/O Intr, io: {port: F, bit: 2}}, a: {type: longin, io: {port: A}}, "
        "lamp: {type: bo, val: 0, restore: push, io: {port: C, bit: 0}}, c: {type: longout, scan: slow, io: {port: C}}"
    )
    ioc = start_ioc(file(SLCAN, records, "guard: 150ms, adc: {channels: 4, rate: 101, range: 1V}"), simulators=True)
    ioc.wait("e:c", 0xFE)
    for key, value in (("door", 1), ("a", 0x42), ("c1", 500_000)):
        ioc.sim(f"set e {key} {value}")
        ioc.wait(f"e:{key}", value)
    ioc.sim("set e c2 1000001")
    until(lambda: ioc.alarm("e:c2") == (INVALID, Status.HWLIMIT))
    for fault, why in (("silence", "does not answer"), ("garble", "malformed")):
        ioc.sim(fault)
        ioc.wait(ERROR, lambda text, why=why: why in text, severity=Severity.MAJOR)
        ioc.wait("e:c1", severity=INVALID)
        with pytest.raises(Refused):
            ioc.put("e:lamp", 1)
        ioc.sim("heal")
        ioc.wait("e:c1", 500_000)
        ioc.wait("e:door", 1)
    ioc.sim("reboot")
    until(lambda: ioc.sim("get e c") == 0xFE)


@pytest.mark.parametrize(
    ("records", "options", "message"),
    [
        ("x: {type: ai, io: {channel: 64}}", "", "less than 64"),
        ("x: {type: ai, io: {channel: 8}}", "adc: {channels: 8}", "a scan ends at 7"),
        ("x: {type: ao, io: {channel: 1}}", "", "an output needs a port"),
        ("x: {type: bo, io: {port: F, bit: 1}}", "", "the output ports are C and A"),
        ("x: {type: ai, io: {bit: 1}}", "", "give a channel"),
        (CHANNELS, "adc: {rate: 20}", "2, 4, 8, 15"),
        (CHANNELS, "heartbeat: 500ms", "whole number of seconds"),
    ],
)
def test_faults_in_a_file(tmp_path, records, options, message):
    path = tmp_path / "ioc.yaml"
    path.write_text(file(SLCAN, records, options))
    with pytest.raises(StationError, match=message):
        load(path, {"PORT": "1"})
