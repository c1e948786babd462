import json
from xml.etree import ElementTree

import pytest

from stationioc import Archive
from stationioc.times import format_time
from support import printed, query, until, verb

STATION = """
    ioc: t
    prefix: "T:"
    journal: {}
    daily: {folder: days}
    devices:
      d:
        driver: script
        integrate: {period: 1s, interval: 500ms, correlations: [[a, b]]}
        detector:
          id: D
          title: "<Ara & gats> é"
          location: {latitude: 40.5, altitude: 3200}
          geometry: {slope: 0, layers: {top: {z: 1, description: Thin, sensors: {1: {width: 0.9, type: plastic}}}}}
        records:
          a: {type: longin, integrate: sum, low: 1, channel: {particle: muon, energy_min: 350, layer: top, sensor: 1}}
          b: {type: longin, integrate: sum, egu: counts, channel: {particle: charged, energy_min: 7}}
"""
OLD = """<?xml version="1.0" encoding="windows-1251"?>
<Installation id="OLD"><Title>Арагац</Title>
<Layout id="1" geometry="1"><Variance id="v" targetid="n">2</Variance><Channel id="n">1</Channel></Layout>
<Data installation="OLD" layout="1"><Time>2006-02-25T16:50:00.0000000+04:00</Time><Duration>P30.0000000</Duration>
<Quality>Good</Quality><Value>1846 2.5</Value></Data>
</Installation>
"""


def test_meaning_follows_the_layout_and_xml_survives_a_round_trip(lab):
    station = lab.run(STATION)
    lab.run("{archiver: a, store: store, groups: {g: {iocs: ['T:']}}}")
    ca, store = lab.ca(), lab.folder / "store"

    def count(end, values):
        times = [end * 10**9 - before for before in (500_000_000, 0) for _ in "ab"][: len(values)]
        ca.publish("T:d", list("abab")[: len(values)], values, times=times)

    now = int(ca.read("T:ioc:HEARTBEAT").metadata.timestamp)
    count(now - 20, [1, 10, 2, 30])
    count(now - 19, [5, 50])
    count(now - 18, [3, 20, 3, 20])
    first = ca.get("T:d:detector:version")
    station.path.write_text(station.path.read_text().replace("energy_min: 350", "energy_min: 100"))
    assert ca.put("T:ioc:reload", 1) and ca.get("T:d:detector:version") != first
    count(now + 60, [4, 40, 4, 41])
    until(lambda: verb("query", store, "T:d:vector")[1].count("[8.0,81.0"))

    muons = query(store, "--where", "particle=muon,above=350")
    assert [(row["pv"], row["value"]) for row in muons if row["severity"] == "0"] == [("T:d:a", "3"), ("T:d:a", "6")]
    assert Archive(store).select(below=1000) == [] and Archive(store).select(above=5) == ["T:d:a", "T:d:b"]
    assert Archive(store).read(where={"particle": "muon"})["value"].to_pylist()[-1] == 8
    assert "valid: detector, particle" in verb("query", store, "--where", "colour=red")[2]

    station.stop()
    document = printed("export", store, "D", "--to", format_time((now + 60) * 10**9))
    root = ElementTree.fromstring(document)
    assert root.findtext("Title") == "<Ara & gats> é" and len(root.findall("Layout")) == 2
    data = {line.findtext("Value"): line for line in root.iterfind("Data")}
    assert data["3 40 0.25 100 0.9999999999999999"].get("layout") == first
    assert [data["5 50 0 0 NaN"].findtext(tag) for tag in ("Duration", "Quality")] == [
        "PT0.5S",
        "Incomplete: 1 of 2 intervals",
    ]
    assert data["NaN NaN NaN NaN NaN"].findtext("Duration") == "PT0S"
    printed("import", lab.folder / "copy", lab.write("d.xml", document))
    assert printed("export", lab.folder / "copy", "D") == document
    assert [row["severity"] for row in query(lab.folder / "copy", "D:a")][:3] == ["0", "3", "0"]
    columns = printed("export", store, "T:d:", "--format", "ascii").splitlines()
    assert columns[1].endswith("second duration good a b a:var b:var corr:a:b") and " 1 1 3 40 0.25 " in columns[2]

    days = sorted((lab.folder / "days").iterdir())
    assert {path.suffix for path in days} == {".xml", ".txt"}
    printed("import", lab.folder / "from_days", lab.folder / "days")
    again = printed("export", lab.folder / "from_days", "D").splitlines()
    assert [line for line in document.splitlines() if "Good" in line] == [line for line in again if "Good" in line]


def test_an_older_document(lab):
    (lab.folder / "old.xml").write_bytes(OLD.encode("cp1251"))
    printed("import", lab.folder / "store", lab.folder / "old.xml", "--prefix", "X:")
    rows = json.loads(printed("query", lab.folder / "store", "X:n", "X:v", "X:duration", "--format", "json"))
    assert [(row["time"], row["value"]) for row in rows] == [
        ("2006-02-25T12:50:00Z", value) for value in (1846, 2.5, 30)
    ]
    assert "<Title>Арагац</Title>" in printed("export", lab.folder / "store", "OLD")


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        (
            "<Installation ",
            '<!DOCTYPE x [<!ENTITY a "b">]><Installation ',
            "bad.xml:2: XML with a DOCTYPE or entities is refused",
        ),
        ("1846 2.5", "1846", "bad.xml:4: it has 1 numbers, and its layout 2"),
        ("1846", "many", "bad.xml:4: could not convert"),
        ("</Installation>", "", "not valid XML"),
        (">2</Variance>", ">3</Variance>", "bad.xml:3: the positions of its entries must be 1 to 2"),
    ],
)
def test_bad_documents(lab, old, new, fault):
    (lab.folder / "bad.xml").write_bytes(OLD.replace(old, new).encode("cp1251"))
    code, _, errors = verb("import", lab.folder / "store", lab.folder / "bad.xml")
    assert code == 1 and fault in errors and Archive(lab.folder / "store").pvs() == []


def test_a_document_past_the_limit(lab):
    with (lab.folder / "big.xml").open("wb") as file:
        file.truncate(2**28 + 1)
    assert "larger than the limit of 256 MiB" in verb("import", lab.folder / "store", lab.folder / "big.xml")[2]
