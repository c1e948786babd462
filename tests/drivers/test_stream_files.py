"""The language of protocol files, the ports of a startup script, and what `check` says of them."""

import codecs
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stationioc import StationError
from stationioc.drivers.stream import StreamDevice
from stationioc.drivers.stream.grammar import ProtocolFile
from stationioc.drivers.stream.protocol import Terminators, protocol_for
from stationioc.drivers.text.converters import Mismatch
from stationioc.kinds import load
from stationioc.layout.plan import EpicsFlags
from support import printed, shared, verb

DATABASE = """
record(ai, "T:x") { field(DTYP, "stream") field(INP, "@t.proto get(1) L0") field(SCAN, "I/O Intr") }
record(asyn, "T:tty") { field(PORT, "L0") }
"""
PROTOCOL = 'Terminator = CR;\nget { in "X\\$1 %f"; }\n'


@pytest.fixture
def protocol(tmp_path):
    def protocol(text, call="p"):
        (path := tmp_path / "t.proto").write_bytes(text if isinstance(text, bytes) else text.encode())
        return protocol_for(ProtocolFile(path), call, Terminators())

    return protocol


def sent(protocol, value=None):
    formats = [command.format for command in protocol.commands]
    return b"".join(each.join(each.pieces({"": value})) + protocol.terminator for each in formats)


def test_strings_arguments_variables_and_calls(protocol):
    for text, call, line in [
        (r"""P { OUT 'a"',0x20 "b\'" 65 0101 -1 Cr,nul }""", "p", b"a\" b'AA\xff\r\0"),
        (r'p { out "\%\x25\37\045%%" 37 "\e\_\?\\" }', "p", b"%%%%%%\x1b \\"),
        ('p { out "#;}" # not this }\n "b" }', "p", b"#;}b"),
        (r'p { out 0x8$1 "\$0 \$2:\${1}0" $3; }', r"p(5, X\,Y ,STX ETX)", b"\x85p X,Y:50\x02\x03"),
        (r'p { out "\$1|\$2|\$3"; }', "p (f(1, 2),  b,)", b"f(1, 2)| b|"),
        (r'p? { out "%0\$1X"; }', "P?(3)", b"007"),
        (r'f = "F"; g = $f " %d"; t = ?12; p { out $g, "\$t\${f}"; }', "p", b"F 7?12F"),
        ("a = 65; q { out $a; a = 66; } p { q; a = 67; q }", "p", b"CC"),
        ("Terminator = LF; p { out 65; } Terminator = CR;", "p", b"A\n"),
        ('Terminator = LF; p { OutTerminator = $1; out ""; out; }', "p(ETX)", b"\x03\x03"),
    ]:
        assert sent(protocol(text, call), 7) == line, text


def test_a_value_is_cut_to_fit_as_in_streamdevice(protocol):
    """The bytes are those that its manual and its own tests expect."""
    for format, value, line in [
        ("%x %06X %.6b", -1234, b"fffffffffffffb2e FFFB2E 101110"),
        ("%#o %#06x %B.! %06B.!", 0, b"0 000000 . ......"),
        ("%r%.3r%#.2r%3r%03r", -559038737, b"\xef\xad\xbe\xef\xef\xbe\xff\xff\xef\0\0\xef"),
        ("%.2D %.6D %#.4D", 1020304, b"\x04 \x02\x03\x04 \x04\x03"),
        ("'%m' '% .4m' '%-10.4m'", 1000, b"'100000-02' ' 1000+00' '1000+00   '"),
        ("%.3s|%-05s|", "abcd", b"abc|abcd\0|"),
        ("abcabcabcabc%#+-10.2/ab/X/", None, b"abcXcXcabc"),
        (r"\\dir\\file%#/\\/\//", None, b"/dir/file"),
        (r"\x01\x02%+<sum>", None, b"\x01\x02003"),
    ]:
        assert sent(protocol(f'p {{ out "{format}"; }}'), value) == line, format


def test_input(protocol):
    for format, line, value in [
        ('"%{ON|ONCE}"', b"ONCE", 0),
        (r'"%{\?.|  \?E|OVER}"', b"  5E", 1),
        (r'SKIP ? "\?\_%d"', b"\0\n3  4", 4),
        ('"%#i"', b"- 0x10", -16),
        ('"% 4i"', b"   12345", 1),
        ('"%d"', b"9.9e37", 9),
        (r'"%[\x41-C\]]"', b"AC]D", "AC]"),
        (r'"%*/\r\npan=/%/\d+\.\d/"', b"a\r\npan=x1.25", "1.2"),
        (r'"%#/(\d+)(-)/\2\1/%d"', b"12-", -12),
        (r'"%B\x00\xff"', b"\xff\0", 2),
        ('"%1d%+<sum>"', b"149", 1),
    ]:
        assert protocol(f"p {{ in {format}; }}").commands[0].format.scan(line).values[""] == value, format
    with pytest.raises(Mismatch):
        protocol(r'p { in "A\?B" }').commands[0].format.scan(b"AB")


def test_a_file_is_read_however_it_was_saved(protocol):
    text = '# température\nTerminator = LF;\np { out "T°"; }\n'
    for data in (codecs.BOM_UTF8 + text.encode(), text.replace("\n", "\r\n").encode(), text.encode("utf-16")):
        assert sent(protocol(data)) == "T°\n".encode()
    assert sent(protocol(text.encode("cp1252"))) == b"T\xb0\n"


def test_check_gives_each_fault_its_file_and_line(tmp_path):
    doubling = "".join(f"p{n + 1} {{ p{n}; p{n}; }} " for n in range(30))
    for text, words in {
        'p { out "%q"; }': "not a converter",
        'p { exec "reboot"; }': "exec is refused",
        "p { event(1) 100; }": "GPIB",
        'p { out "a" in "b"; }': "; missing",
        'p { out "a; }': "quote is not closed",
        'p { out "a"; q { out "b"; }': "that ends p",
        'p { out "a";': "end of the file",
        'p { ot "a"; }': "did you mean 'out'",
        "p { later; } later { out 1; }": "only those above it",
        "p { out $nothing; }": "unknown variable",
        r"p { out 256; }": "does not fit",
        "p { wait soon; }": "whole number",
        "p { ExtraInput = Maybe; }": "Error or Ignore",
        "p { @timeout { } }": "unknown handler",
        "p { } P { }": "already defined",
        "}": "expected the name",
        r'a = "\$a"; p { out $a; }': "refers to itself",
        f"p0 {{ out 1; }} {doubling}": "10,000 commands",
    }.items():
        (path := tmp_path / "t.proto").write_text(f"Terminator = LF;\n\n{text}")
        with pytest.raises(StationError, match=r"t\.proto:3: ") as error:
            StreamDevice.check_own_file(path)
        assert words in str(error.value), text


@given(st.lists(st.sampled_from([*"p{};=\"'$\\%1( ", "out", "in", "@init", "wait", "p{", '"%']), max_size=12))
def test_any_file_is_read_or_refused(tmp_path_factory, words):
    (path := tmp_path_factory.getbasetemp() / "any.proto").write_text("".join(words))
    with suppress(StationError):
        assert StreamDevice.check_own_file(path)


def test_other_peoples_protocol_files():
    refused = {}
    for path in (paths := sorted(shared("corpus").glob("*/*.proto*"))):
        try:
            StreamDevice.check_own_file(path)
        except StationError as error:
            refused[path.name] = str(error).split(":")[1]
    assert len(paths) > 100
    assert refused == {"CrateMon.proto": "108", "V590.proto": "76"}  # a stray %, each in a protocol that no record uses


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "t.db").write_text(DATABASE)
    (tmp_path / "t.proto").write_text(PROTOCOL)
    return tmp_path


def test_a_lone_database_only_notes_its_ports(folder):
    code, _, said = verb("check", folder / "t.db")
    assert (code, "t.db:2: the port L0 is not defined" in said) == (0, True)
    assert printed("check", folder / "t.proto") == "get\n"
    (folder / "t.proto").write_text(PROTOCOL.replace("$1", "$2") + "other { oot 1; }")
    code, _, said = verb("check", folder / "t.db")
    assert (code, "t.db:2:" in said, "t.proto:2: get needs an argument for $2" in said) == (1, True, True)


def test_the_ports_of_a_script(folder):
    (folder / "protocols").mkdir()
    (folder / "t.proto").rename(folder / "protocols/t.proto")
    (script := folder / "st.cmd").write_text(r"""
        epicsEnvSet STREAM_PROTOCOL_PATH nowhere:protocols
        drvAsynSerialPortConfigure("L0", "/dev/ttyS9", 0, 0, 0)
        asynSetOption("L0", -1, "baud", "19200")
        asynSetOption("L0", -1, "parity", "even")
        asynSetOption("L0", -1, "crtscts", "Y")
        asynSetOption("L0", -1, "clocal", "Y")
        asynOctetSetOutputEos("L0", 0, "\r\n")
        drvAsynIPPortConfigure("U", "127.0.0.1:5000:5001 UDP")
        drvAsynIPPortConfigure("a.port-with-a-very-long-name", "127.0.0.1:5002 COM")
        dbLoadRecords("t.db")
    """)
    plan = load(script)
    serial, udp, remote = plan.links.values()
    assert (serial.serial, serial.baud, serial.parity, serial.flow) == ("/dev/ttyS9", 19200, "even", "rtscts")
    assert (udp.udp, udp.local_port, remote.serial) == ("127.0.0.1:5000", 5001, "rfc2217://127.0.0.1:5002")
    options = plan.devices["L0"].driver.options
    assert (options.terminator, options.reply_terminator, plan.records["T:x"].scan) == ("\r\n", "", "I/O Intr")

    (converted := folder / "converted.yaml").write_text(printed("convert", script))
    again = load(converted)
    assert (again.links, again.devices["L0"].driver.options) == (plan.links, options)
    assert (again.records["T:x"].io.protocol, again.records["T:tty"].device) == ("get(1)", "L0")

    soft = load(script, flags=EpicsFlags(soft=True))
    assert (soft.links, soft.devices, soft.records["T:x"].scan) == ({}, {}, "Passive")

    script.write_text(script.read_text().replace("L0", "L1"))
    with pytest.raises(StationError, match=r"t\.db:2: the port L0 is not defined"):
        load(script)


def test_faults_in_yaml(folder):
    cases = {
        "type: ai, io: {protocol: got}": "did you mean 'get'",
        "type: ai, io: {protocol: get(1}": "not closed",
        'type: ai, io: {protocol: "get(%(nobody)d)"}': "names no record",
        "type: ai, io: {protocol: get(1), file: none.proto}": "No such file",
        "type: ao": "this key is required",
        "type: ao, scan: slow, io: {protocol: get(1)}": "needs an @init",
    }
    head = 'ioc: t\nlinks: {L: {tcp: "127.0.0.1:4001"}}\ndevices:\n d:\n  driver: stream\n  link: L\n  file: t.proto\n'
    records = "".join(f"   r{number}: {{{case}}}\n" for number, case in enumerate(cases))
    (path := folder / "t.yaml").write_text(f"{head}  records:\n{records}")
    with pytest.raises(StationError) as error:
        load(path)
    for number, words in enumerate(cases.values(), 9):
        assert any(f"t.yaml:{number}:" in line and words in line for line in str(error.value).splitlines()), words


def test_a_yaml_file_defines_the_port_and_changes_a_record(folder):
    (path := folder / "t.yaml").write_text("""
        ioc: t
        databases: [t.db]
        links: {L0: {tcp: "127.0.0.1:4001"}}
        devices: {L0: {description: Oven}}
        records: {"T:x": {hihi: 5}}
    """)
    plan = load(path)
    assert (plan.devices["L0"].keys.link, plan.records["T:x"].device, plan.records["T:x"].fields.hihi) == (
        "L0",
        "L0",
        5,
    )
    assert not plan.warnings
