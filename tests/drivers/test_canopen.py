import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from can_peer import Peer

from stationioc import Refused, Severity, StationError, Status
from stationioc.kinds import load
from support import shared, until

INVALID = Severity.INVALID
ERROR = "ioc:device:d:error"
SLCAN = '{can: {interface: slcan, channel: "socket://127.0.0.1:$(PORT)", bitrate: 1000000, sleep_after_open: 0}}'


def section(address, name, kind, access, default=0, more=""):
    keys = f"ParameterName={name}\nDataType={kind}\nAccessType={access}\nDefaultValue={default}\nPDOMapping=1\n"
    return f"[{address}]\n{keys}{more}\n"


def group(index, name, *members):
    parts = (section(f"{index}sub{at}", f"Part {at}", *member) for at, member in enumerate(members) if member)
    return f"[{index}]\nParameterName={name}\nObjectType=9\n" + "".join(parts)


EDS = "".join(
    [
        "[DeviceInfo]\nVendorName=Nobody\n",
        section("1017", "Heartbeat", 6, "rw"),
        group("1400", "RPDO", None, (7, "rw", "$NODEID+0x200"), (5, "rw", 255)),
        group("1600", "RPDO map", (5, "rw", 2), (7, "rw", "0x20010010"), (7, "rw", "0x20020008")),
        group("1800", "TPDO", None, (7, "rw", "$NODEID+0x180"), (5, "rw", 255)),
        group("1A00", "TPDO map", (5, "rw", 2), (7, "rw", "0x20040008"), (7, "rw", "0x20030010")),
        section("2001", "Set point", 3, "rw", 0, "HighLimit=1000"),
        section("2002", "Relays", 5, "rw"),
        section("2003", "Temperature °C", 3, "ro"),
        section("2004", "Switches", 5, "ro"),
        section("2005", "Label", 9, "rw", "x"),
    ]
)
SET_POINT = "sp: {type: ao, io: {object: Set point}, calibration: {b: 0.1}}"
TEMPERATURE = "t: {type: ai, io: {object: Temperature °C, via: sdo}}"
READ_TEMPERATURE = "605#40 03 20 00 00 00 00 00"


def file(link, records, options="", eds="node.eds", period="50ms"):
    device = f"{{driver: canopen, link: bus, node: 5, eds: {eds}, records: {{{records}}}, {options}}}"
    return f"ioc: t\nprefix: ''\npollers: {{slow: {period}}}\nlinks: {{bus: {link}}}\ndevices: {{d: {device}}}\n"


@pytest.fixture(autouse=True)
def eds(tmp_path):
    (tmp_path / "node.eds").write_text(EDS, encoding="utf-8")


@pytest.fixture
def peer():
    with Peer(5, {(0x2001, 0): "0A 00", (0x2002, 0): "81", (0x2003, 0): "FE FF", (0x2004, 0): "00"}) as peer:
        yield peer


def test_sdo_frames(start_ioc, peer):
    peer.replies |= {
        "605#40 05 20 00 00 00 00 00": ["585#41 05 20 00 09 00 00 00"],
        "605#60 00 00 00 00 00 00 00": ["585#00 43 6F 6F 6C 65 72 20"],
        "605#70 00 00 00 00 00 00 00": ["585#1B 31 32 00 00 00 00 00"],
        "605#2B 01 20 00 07 00 00 00": ["585#80 01 20 00 30 00 09 06"],
    }
    records = "label: {type: stringin, io: {object: '0x2005'}}, r: {type: bo, io: {object: Relays, bit: 2}}"
    ioc = start_ioc(file(peer.link(), f"{SET_POINT}, {TEMPERATURE}, {records}"))
    assert [ioc.wait(name) for name in ("d:sp", "d:t", "d:label")] == [1, -2, "Cooler 12"]
    ioc.put("d:sp", -25.56)
    ioc.put("d:r", 1)
    assert ioc.get("d:sp") == pytest.approx(-25.6)
    for value, why in ((0.7, "Value range of parameter exceeded"), (100.1, "HighLimit"), (-4000, "outside -32768")):
        with pytest.raises(Refused, match=why):
            ioc.put("d:sp", value)
    assert ioc.alarm("d:sp")[0] == Severity.NO_ALARM
    writes = [text for text in peer.heard if text.startswith("605#2")]
    assert writes == ["605#2B 01 20 00 00 FF 00 00", "605#2F 02 20 00 85 00 00 00", "605#2B 01 20 00 07 00 00 00"]
    del peer.objects[0x2003, 0]
    ioc.wait(ERROR, lambda text: text.startswith("t: node 5 refused reading 0x2003:0"))
    ioc.wait("d:t", severity=INVALID)
    assert ioc.alarm("d:label")[0] == Severity.NO_ALARM


def test_part_of_a_value_is_no_value(start_ioc, peer):
    peer.replies |= {
        "605#40 05 20 00 00 00 00 00": ["585#41 05 20 00 09 00 00 00"],
        "605#60 00 00 00 00 00 00 00": ["585#01 43 6F 6F 6C 65 72 20"],
    }
    records = (
        "label: {type: stringin, scan: Passive, io: {object: '0x2005'}}, "
        "t: {type: ai, scan: Passive, io: {object: '0x2003', via: sdo}}, "
        "sp: {type: bo, io: {object: Set point, bit: 0}}"
    )
    ioc = start_ioc(file(peer.link(), records))
    ioc.wait("d:sp")
    with pytest.raises(Refused, match="7 bytes came, of 9"):
        ioc.put("d:label.PROC", 1)
    for data in ("01", "01 02 03 04"):
        peer.objects[0x2003, 0] = data
        with pytest.raises(Refused, match="its type has 2"):
            ioc.put("d:t.PROC", 1)
    peer.objects |= {(0x2003, 0): "FE FF FF FF", (0x2001, 0): "0A"}
    ioc.put("d:t.PROC", 1)
    assert ioc.get("d:t") == -2
    with pytest.raises(Refused, match="its type has 2"):
        ioc.put("d:sp", 1)
    assert peer.objects[0x2001, 0] == "0A"


def test_an_event_pdo_does_not_wait_for_the_poll(start_ioc, peer):
    records = "t: {type: ai, io: {object: '0x2003'}}, s: {type: bi, scan: I/O Intr, io: {object: Switches, bit: 7}}"
    ioc = start_ioc(file(peer.link(), records, period="1h"))
    assert (ioc.wait("d:t"), ioc.wait("d:s")) == (-2, 0)
    peer.send("185#80 18 FC")
    assert (ioc.wait("d:s", 1), ioc.get("d:t")) == (1, -1000)
    peer.send("185#80 18")
    ioc.wait("d:t", -1000, severity=INVALID)


def test_an_rpdo_keeps_its_neighbours(start_ioc, peer):
    peer.replies["205#34 12 03"] = lambda: peer.objects.update({(0x2002, 0): "03"})
    ioc = start_ioc(file(peer.link(), "r: {type: longout, io: {object: Relays, via: pdo}}"))
    ioc.wait("d:r", 0x81)
    peer.objects[0x2001, 0] = "34 12"
    ioc.put("d:r", 3)
    with pytest.raises(Refused, match="reads back 3, not 4"):
        ioc.put("d:r", 4)


def test_a_pdo_is_mapped_in_the_order_of_cia_301_and_missed_after_sync(start_ioc, peer):
    peer.objects |= {(0x1800, 1): "85 01 00 00", (0x1800, 2): "FF", (0x1A00, 0): "02", (0x1A00, 1): "08 00 04 20"}
    peer.replies["080#"] = ["185#2A 00"]
    options = "tpdo: {1: {objects: ['0x2003'], transmission: sync}}"
    ioc = start_ioc(file(peer.link("300ms"), "t: {type: ai, io: {object: '0x2003'}}", options))
    ioc.wait("d:t", 42)
    assert [text for text in peer.heard if text.startswith(("000#", "605#2"))] == [
        "000#80 05",
        "605#23 00 18 01 85 01 00 80",
        "605#2F 00 18 02 01 00 00 00",
        "605#2F 00 1A 00 00 00 00 00",
        "605#23 00 1A 01 10 00 03 20",
        "605#2F 00 1A 00 01 00 00 00",
        "605#23 00 18 01 85 01 00 00",
        "000#01 05",
    ]
    assert READ_TEMPERATURE not in peer.heard
    del peer.replies["080#"]
    until(lambda: ioc.alarm("d:t") == (INVALID, Status.TIMEOUT))


def test_a_late_reply_lands_nowhere(start_ioc, peer):
    late, probe = "585#4B 03 20 00 63 00 00 00", "605#40 00 10 00 00 00 00 00"
    records = TEMPERATURE.replace("ai,", "ai, scan: Passive,") + ", s: {type: ai, io: {object: Switches, via: sdo}}"
    peer.replies["605#40 04 20 00 00 00 00 00"] = [late, "585#80 03 20 00 00 00 02 06", "585#4F 04 20 00 01 00 00 00"]
    ioc = start_ioc(file(peer.link("300ms"), records, period="1h"))
    assert ioc.wait("d:s") == 1
    peer.replies[READ_TEMPERATURE] = []
    with pytest.raises(Refused, match="in time"):
        ioc.put("d:t.PROC", 1)
    del peer.replies[READ_TEMPERATURE]
    peer.replies[probe] = [late, "585#43 00 10 00 91 01 00 00"]
    until(lambda: peer.heard.count("000#01 05") == 2)
    ioc.put("d:t.PROC", 1)
    assert ioc.wait("d:t") == -2


def test_a_lost_heartbeat_and_a_dcf_written_at_each_boot(start_ioc, peer, tmp_path):
    (tmp_path / "node.dcf").write_text(EDS.replace("HighLimit=1000", "ParameterValue=0xFFFF"), encoding="utf-8")
    peer.objects[0x1017, 0] = "00 00"
    records = "t: {type: ai, scan: I/O Intr, io: {object: '0x2003'}}, r: {type: bo, io: {object: Relays, bit: 0}}"
    ioc = start_ioc(file(peer.link(), records, "heartbeat: 200ms, settings: {Relays: 0x10}", "node.dcf"))
    ioc.wait("d:t", lambda value: peer.send("705#05") or value == -2)
    peer.silent = True
    ioc.wait(ERROR, "node 5 does not answer")
    assert ioc.alarm("d:t") == (INVALID, Status.COMM)
    with pytest.raises(Refused):
        ioc.put("d:r", 1)
    peer.objects |= {(0x1017, 0): "00 00", (0x2001, 0): "00 00"}
    peer.silent = False
    peer.send("705#00")
    peer.expect("000#01 05", 2)
    assert [peer.objects[index, 0] for index in (0x1017, 0x2001, 0x2002)] == ["C8 00", "FF FF", "10"]
    assert "705#R" not in peer.heard


def test_a_node_that_answers_but_has_lost_its_heartbeat_is_set_up_again(start_ioc, peer):
    peer.objects[0x1017, 0] = "00 00"
    start_ioc(file(peer.link(), TEMPERATURE, "heartbeat: 100ms"))
    peer.expect("000#01 05")
    peer.objects[0x1017, 0] = "00 00"
    peer.expect("605#2B 17 10 00 64 00 00 00", 2)


def test_a_node_that_returns_only_briefly_is_invalid_again(start_ioc, peer):
    ioc = start_ioc(file(peer.link(), "t: {type: ai, io: {object: '0x2003'}}", "guard: 100ms", period="1h"))
    for starts in (1, 2):
        peer.expect("000#01 05", starts)
        until(lambda: peer.send("185#00 07 00") or ioc.alarm("d:t")[0] != INVALID)
        peer.silent = True
        ioc.wait("d:t", severity=INVALID, timeout=3)
        peer.silent = False


def test_emergencies_from_a_node_with_no_guarding(start_ioc, peer):
    peer.guarded = False
    ioc = start_ioc(file(peer.link(), SET_POINT, "guard: 100ms"))
    peer.expect("705#R", 6)
    peer.send("085#10 42 09 01 02 03 04 05")
    assert ioc.wait("d:emcy:text", severity=Severity.MAJOR) == "0x4210 Temperature (09 01 02 03 04 05)"
    peer.send("085#00 00 00 00 00 00 00 00")
    ioc.wait("d:emcy:code", 0, severity=Severity.NO_ALARM)
    assert peer.heard.count("000#01 05") == 1


def test_the_demo_device_with_two_pollers_and_puts(start_ioc):
    records = """
        "v{1..4}": {type: longout, scan: fast, io: {object: "Variable Int32:$(N)"}},
        big: {type: int64in, io: {object: Demo record.I64}},
        real: {type: ai, io: {object: "0x2120:3"}},
        text: {type: lso, io: {object: Demo strings.String long}},
        octets: {type: waveform, ftvl: UCHAR, nelm: 8, io: {object: "0x2121:3"}},
        adc: {type: longin, io: {object: "0x6401:2"}},
        door: {type: bi, scan: I/O Intr, io: {object: "0x6000:2", bit: 3}},
        "dac{1..2}": {type: ao, val: $(N), restore: push, io: {object: "0x6411:$(N)", via: pdo}}"""
    options = "heartbeat: 500ms, tpdo: {3: {objects: ['0x6401:2'], transmission: sync}, 2: {objects: []}}"
    options += ", rpdo: {2: {transmission: sync}}"
    ioc = start_ioc(file(SLCAN, records, options, shared("data/demoDevice.eds"), "200ms"), simulators=True)
    assert "€" in ioc.wait("d:text")
    assert (ioc.wait("d:real"), len(ioc.wait("d:octets", len))) == (pytest.approx(12.345), 3)

    def count(number):
        for value in range(100 * number, 100 * number + 5):
            ioc.put(f"d:v{number}", value)
            assert ioc.get(f"d:v{number}") == ioc.sim(f"get d v{number}") == value

    with ThreadPoolExecutor() as pool:
        list(pool.map(count, (1, 2, 3, 4)))
    ioc.put("d:text", "Nor Amberd, 2000 m: Ա")
    assert ioc.sim("get d text") == "Nor Amberd, 2000 m: Ա"
    ioc.put("d:dac2", -7)
    for value in (1, 0):
        for key in ("door", "adc", "big"):
            ioc.sim(f"set d {key} {value}")
            ioc.wait(f"d:{key}", value)
        until(lambda: [ioc.sim(f"get d dac{number}") for number in (1, 2)] == [1, -7])
        ioc.sim("reboot")
    ioc.wait("d:v1", 0)
    ioc.sim("set d emcy:code 0x3100")
    ioc.wait("d:emcy:code", 0x3100, severity=Severity.MAJOR)


def check(tmp_path, records, options=""):
    (tmp_path / "ioc.yaml").write_text(file(SLCAN, records, options), encoding="utf-8")
    return load(tmp_path / "ioc.yaml", {"PORT": "1"})


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        ("type: ai, io: {object: Relay}", "", "did you mean 'Relays'"),
        ("type: ai, io: {object: '0x2999'}", "", "no object 0x2999"),
        ("type: ai, io: {object: TPDO}", "", "name one subindex of 0x1800"),
        ("type: ao, io: {object: Switches}", "", "read-only"),
        ("type: ai, io: {object: Label}", "", "holds text"),
        ("type: bi, io: {object: Switches, bit: 8}", "", "no bit 8"),
        ("type: ai, scan: I/O Intr, io: {object: Relays}", "", "no TPDO carries 0x2002:0"),
        ("type: ai, io: {object: Relays}", "settings: {Relays: 256}", "outside 0 to 255"),
        ("type: ai, io: {object: Relays}", "tpdo: {2: {transmission: sync}}", "no COB-ID at 0x1801"),
        ("type: ai, io: {object: Relays}", f"tpdo: {{1: {{objects: {['Set point'] * 5}}}}}", "10 bytes"),
    ],
)
def test_faults_in_a_file(tmp_path, record, options, message):
    with pytest.raises(StationError, match=message):
        check(tmp_path, f"x: {{{record}}}", options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "describes no objects"),
        ("a;b\n1;2\n", "line: 1"),
        (EDS.replace("DataType=9\n", ""), "'DataType' in section: '2005'"),
        (EDS.replace("AccessType=ro", "AccessType=r"), "[0-9]+: 'r' is not a valid AccessType"),
        (EDS + "[2001Value]\nNrOfEntries=1\n1=7\n", "move them to settings"),
        (EDS.replace("0x20030010", "0x2003OO10"), "DefaultValue=0x2003OO10 of 0x1A00:2"),
    ],
    ids=["empty", "table", "no type", "access", "compact", "mapping"],
)
def test_a_bad_eds(tmp_path, text, message):
    (tmp_path / "node.eds").write_text(text, encoding="utf-8")
    with pytest.raises(StationError, match=f"ioc.yaml:5.*node.eds.*{message}"):
        check(tmp_path, TEMPERATURE)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_eds_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "node.eds").write_text(EDS, encoding=encoding, newline="\r\n")
    assert "d:t" in check(tmp_path, TEMPERATURE).records


def test_an_eds_with_keys_in_capitals_and_gaps_in_its_header(tmp_path):
    text = re.sub(r"(?m)^(\w+=|\[\w+\])", lambda match: "  " + match[0].upper(), EDS)
    (tmp_path / "node.eds").write_text("[DeviceInfo]\nVendorNumber=\n[Comments]\nLines=2\n" + text, encoding="utf-8")
    assert "d:t" in check(tmp_path, "t: {type: ai, scan: I/O Intr, io: {object: Temperature °C}}").records


def test_a_node_is_simulated_from_its_eds(start_ioc):
    records = f"""{SET_POINT}, {TEMPERATURE}, label: {{type: lso, io: {{object: Label}}}},
        door: {{type: bi, scan: I/O Intr, io: {{object: Switches, bit: 3}}}}"""
    ioc = start_ioc(file(SLCAN, records), simulators=True)
    ioc.wait("d:label", "x")
    ioc.put("d:label", "longer than one frame: Ա")
    assert ioc.sim("get d label") == "longer than one frame: Ա"
    ioc.put("d:sp", 12.5)
    until(lambda: ioc.sim("get d sp") == 125)
    for key, value in (("t", -2), ("door", 1)):
        ioc.sim(f"set d {key} {value}")
        ioc.wait(f"d:{key}", value)
    ioc.sim("reboot")
    until(lambda: ioc.sim("get d label") == "x")
