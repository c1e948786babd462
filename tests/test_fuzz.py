"""Valid input, damaged at random: each of our parsers takes it or refuses it in words, and never crashes.

The tests of YAML, tables, Channel Access, the journal's batches and the counting board's frames are with their own.
"""

import json
import os
import random
import zlib

import pytest

from stationioc.archive.appliance.events import parse_pv
from stationioc.archive.appliance.pb_file import PbFile
from stationioc.errors import StationError
from stationioc.expression import compile_expression
from stationioc.features.database.links import parse_link
from stationioc.features.database.scalc.parser import Variables, compile_scalc
from stationioc.features.detectors.xml_file import XmlFile
from stationioc.features.journal.codec import Catalogue
from stationioc.features.journal.feed import parse_reply
from stationioc.features.journal.reader import Ask
from stationioc.gateway.messages import Rejected, kind_of, validated
from stationioc.kinds import load
from stationioc.records.filters import parse_filters
from stationioc.times import parse_duration, parse_time
from stationioc.yamlfile.macros import Scope, parse_macros

ROUNDS = int(os.environ.get("STATIONIOC_FUZZ", 1))  # more, for a longer search by hand
PIECES = [
    *(bytes([byte]) for byte in b"(){}[]<>,;:.\"'\\#=$%@*-0\n \0\xff"),
    b"$(",
    b"1e999",
    b"9" * 30,
    b"nan",
    "é²".encode(),
]

IOC = {
    "st.cmd": """epicsEnvSet("P", "A:")
drvAsynIPPortConfigure("L0", "127.0.0.1:4001", 0, 0, 0)
asynOctetSetInputEos("L0", 0, "\\r\\n")
dbLoadRecords("a.db", "P=$(P)")
asSetFilename(a.acf)
set_pass0_restoreFile a.sav
create_monitor_set("a.req", 5, "P=A:")
dbpf $(P)x 2
""",
    "a.db": """record(ao, "$(P)x") { field(OUT, "A:w.VAL PP MS") field(LINR, "SLOPE") field(SCAN, 6) }
record(waveform, "A:w") { field(FTVL, "LONG") field(NELM, "3") field(INP, [1, 2]) info(archive, "Monitor 1") }
record(mbbi, "A:m") { field(DTYP, "stream") field(INP, "@a.proto get(1,A:x) L0") field(VAL, "1") field(ZRVL, "0x1") }
""",
    "a.acf": "HAG(h) {b} ASG(DEFAULT) { INPA(A:x.SEVR) RULE(1, READ) RULE(0, WRITE) { HAG(h) CALC(A) } }",
    "a.req": '$(P)x.EGU\nfile "none.req" P=B:\n',
    "a.sav": 'A:x.VAL 1.5\nA:x.HSV 2\nA:w @array@ { "1" "2" }\nA:m.DESC text\n<END>\n',
    "a.proto": """Terminator = CR LF; ReplyTimeout = 500; v = "%d";
ask { out "R\\$1" 0x05 "%<sum8>"; wait 10; }
get { ask; in "%{A|B=3} %(\\$2)5.2f%/x+/" $v; @init { ask; } @mismatch { in "%*s"; } }
""",
}
XML = """<Installation id="I"><Layout id="a"><Channel id="c">1</Channel></Layout><CurrentLayout>a</CurrentLayout>
<Data layout="a"><Time>2020-01-01T00:00:00Z</Time><Duration>PT60S</Duration><Value>1.5</Value></Data></Installation>"""


def damaged(data, count):
    chance = random.Random(data)
    yield data
    for _ in range(count * ROUNDS):
        changed = data
        for _ in range(chance.randint(1, 3)):
            at, other = chance.randint(0, len(changed)), chance.randint(0, len(data))
            new = chance.choice([b"", chance.choice(PIECES), chance.choice(PIECES), data[other : other + 8]])
            changed = changed[:at] + new + changed[at + chance.choice([0, 0, 1, 4]) :]
        yield changed


def survives(read, data, refusals, count=400):
    """The input as it is given must be taken, and some of the damage refused."""
    refused = 0
    for each in damaged(data if isinstance(data, bytes) else data.encode(), count):
        try:
            read(each if isinstance(data, bytes) else each.decode("latin-1"))
        except refusals as error:
            assert each != data and each.decode("latin-1") != data, error
            refused += 1
        except Exception as error:
            raise AssertionError(f"{each!r}") from error
    assert refused


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (
            lambda text: compile_expression(text, True).evaluate(dict.fromkeys([*"ABCDEFGHIJKLMNOPQRSTU", "VAL"], 2.0)),
            "B:=A%3;MAX(B,0x1F)>>1?-1e3:SIN(VAL)/.5",
        ),
        (
            lambda text: compile_scalc(text).evaluate(Variables([1.0] * 12, [b"12 a"] * 12, 0)),
            "PRINTF('%5.2f',A)+AA[0,-2]{'a','b'}+STR(SSCANF(BB,'%d'))",
        ),
        (lambda text: parse_link(text, False), '{pva: {pv: "a.B[1:2]", proc: true}}'),
        (lambda text: parse_link(text, True), "a.VAL${dec:{n:2}} CP MS"),
        (parse_filters, '[1:2:-1]{"dbnd":{"abs":1.5},ts:{num:"sec"}}'),
        (parse_time, "2020-02-29T10:00:00.5+01:00"),
        (parse_duration, "1.5e3ms"),
        (parse_macros, 'A=1,B="x, y"'),
        (Scope({"A": "1"}).expand, "$(A)$(B=$(=2*$(A)+1))"),
        (parse_pv, "mean_60(A:x)"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_line(read, text):
    survives(read, text, (ValueError, StationError))


@pytest.mark.parametrize("name", IOC)
def test_the_files_of_a_c_ioc(tmp_path, name):
    for each, text in IOC.items():
        (tmp_path / each).write_text(text)

    def read(data):
        (tmp_path / name).write_bytes(data)
        load(tmp_path / "st.cmd")

    survives(read, IOC[name].encode(), StationError, 40)


def test_a_detector_s_xml(tmp_path):
    def read(data):
        (tmp_path / "a.xml").write_bytes(data)
        list(XmlFile(tmp_path / "a.xml").data())

    survives(read, XML.encode(), StationError)


def test_a_file_of_the_archiver_appliance(tmp_path):
    def read(data):
        (tmp_path / "a.pb").write_bytes(data)
        list(PbFile(tmp_path / "a.pb", lambda size: None))

    header = b"\x08\x06\x12\x03A:x\x18\xe4\x0f\n"
    sample = b"\x08\x01\x10\x02\x19" + b"\0" * 6 + b"\xf8?\x20\x01\x28\x03\n"
    survives(read, header + sample * 3, StationError)


def test_a_message_to_the_gateway():
    fields = {"path": "Device:/a/b", "input_args": [{"x": ["1"]}], "timeout": 2.5}
    survives(lambda data: validated(*kind_of(data)), json.dumps({"resource_exec": fields}).encode(), Rejected)


def test_what_a_station_tells_its_archiver():
    catalogue = Catalogue("A:", [1], ["A:x"], [0], [{"type": "float64", "since": 1, "nelm": 1, "egu": "V"}])
    survives(lambda data: Catalogue.decode(zlib.compress(data)), zlib.decompress(catalogue.encode()), ValueError)
    head = json.dumps([1, "a" * 16, 5, 7, ["a" * 16], 2, 1, [[1, 5, False, 1], [2, 6, True, 1]]]).encode()
    survives(
        lambda data: parse_reply(zlib.compress(data) + b"cxy", b"", Ask("a" * 16, 1)), head, (ValueError, StationError)
    )
