import re

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from stationioc.kinds import load
from stationioc.tools.conversion import convert_file
from support import alarm_of, stationioc

STATION = r"""
record(ai, "T:temp") {
    field(DESC, "Tank \"A\": 50% # full") field(EGU, "degC") field(PREC, "2") field(HOPR, "0x64") field(LOPR, "-10")
    field(HIHI, "40") field(HHSV, "MAJOR") field(HIGH, "30") field(LOW, "5") field(LSV, "2") field(HYST, "1")
    field(FLNK, "T:fan")
    alias("OLD:temp")
}
record(fanout, "T:fan") { field(LNK1, "T:margin") }
grecord(ao, T:limit) { field(VAL, 20) field(PINI, YES) field(DRVL, 0) field(DRVH, 50) field(LLSV, MINOR) }
record(calc, "T:margin") {
    field(CALC, "A-B+C+D") field(INPA, "T:limit") field(INPB, "OLD:temp.VAL NPP MS") field(INPC, "0.5")
    field(FLNK, "T:twice")
}
record(calc, "T:twice") { field(CALC, "2*A") field(INPA, "T:margin") field(HIGH, "10") field(HSV, "MINOR") }
record(ao, "T:gain") { field(OUT, "T:scaled.A PP") }
record(calc, "T:scaled") { field(CALC, "A*B") field(B, "3") }
record(longout, "T:mask") { field(VAL, "010") field(PINI, "1") field(HIHI, "0x10") field(HHSV, "INVALID") }
record(bo, "T:valve") { field(ZNAM, "Off") field(ONAM, "null") field(OSV, "MINOR") field(DOL, "1")
    field(PINI, "YES") }
record(mbbo, "T:range") { field(ZRST, "1") field(ONST, "10") field(TWST, "100") field(VAL, "1") field(PINI, "YES") }
record("*", "T:range") { field(TWSV, "MAJOR") }
record(stringin, "T:site") { field(INP, {const: "Mt. Aragats, 3200 m"}) field(PINI, "YES") }
record(lso, "T:log")
record(waveform, "T:names")
record(waveform, "T:gains") {
    field(FTVL, "DOUBLE") field(NELM, "4") field(PINI, "YES")
    field(INP, [1.5, 2,  # per tube
                3])
}
record(ao, "T:locked") { field(DISP, "1") }
"""
SCALARS = "ai ao bi bo mbbi mbbo longin longout int64in int64out stringin stringout".split()
STATION += "".join(f'record({kind}, "T:{kind}") {{ field(PINI, "YES") }}\n' for kind in [*SCALARS, "lsi", "waveform"])
STATION += 'record(mbbo, "T:mbbo") { field(ZRST, "Idle") } record(waveform, "T:waveform") { field(NELM, "2") }'


def convert(lab, text, *macros):
    result = convert_file(lab.write("in.db", text), macros)
    notes = [str(note).removeprefix(f"{lab.folder}/") for note in result.notes]
    return yaml.load(result.text, yaml.BaseLoader), notes


def seen(client, name):
    """All that a display would show; limits as text, since an unused one is NaN."""
    response = client.read(name, "control")
    shown = re.findall(r"(\w+_limit|units|precision|enum_strings)=(\(.*?\)|[^,)]*)", repr(response.metadata))
    channel = client.channel(name)
    value = client.get(name) if len(response.data) else ""
    if "int64" in name:  # base gives 0 for these types' unused limits
        shown = shown[:2]
    return value, alarm_of(response), shown, channel.native_data_type, channel.native_data_count


def test_a_converted_database_behaves_as_in_the_c_ioc(lab):
    base = lab.ca(lab.c_ioc(STATION))
    result = convert_file(lab.write("station.db", STATION))
    ours = lab.ca(lab.run(result.text))
    names = [*yaml.safe_load(result.text)["records"], "OLD:temp"]
    assert (len(names), result.notes) == (result.found + 1, [])

    def compare():
        assert {name: seen(ours, name) for name in names} == {name: seen(base, name) for name in names}

    compare()
    for field in ("T:temp.DESC", "T:temp.HSV", "T:log.SIZV", "T:names.FTVL", "T:gains.MPST"):
        assert ours.get(field) == base.get(field)
    puts = [("temp", value) for value in (20, 35, 41, 39.5, 38, 5)] + [("limit", 99), ("temp", 6), ("limit", -1)]
    puts += [("gain", 7), ("mask", 16), ("valve", "null"), ("range", "100"), ("log", "text"), ("names", "one")]
    for key, value in [*puts, ("gains", [4.0, 5.0]), ("locked", 1)]:
        assert ours.put(f"T:{key}", value) == base.put(f"T:{key}", value)
        compare()
    assert ours.get("T:twice") == 89  # the last put to the limit set nothing off


@pytest.mark.parametrize(
    ("tags", "keys"),
    [
        ('info(archive, "Monitor 1.0")', {"archive": {"mode": "monitor", "period": "1s"}}),
        ('info(archive, "monitor, 01:02:03")', {"archive": {"mode": "monitor", "period": "3723s"}}),
        ('info(archive, "Scan 10")', {"archive": {"mode": "scan", "period": "10s"}}),
        ('info(archive, "VAL")', {"archive": "true"}),
        ('info(autosaveFields, "HIHI VAL") info(autosaveFields_pass0, "VAL")', {"autosave": ["HIHI", "VAL"]}),
        ('info(Q:form, "Hex")', {"form": "Hex"}),
    ],
)
def test_info_tags(lab, tags, keys):
    ioc, notes = convert(lab, f"record(ao, x) {{ {tags} }} record(ao, y)")
    assert (ioc["records"]["x"], notes) == ({"type": "ao", "base": "true", **keys}, [])
    assert ioc["records"]["y"].get("archive") == ("false" if "archive" in keys else None)


def test_all_that_is_left_out_is_listed(lab):
    text = r"""record(ai, "S:in") {
        field(DTYP, "asynInt32") field(INP, "@asyn(L0)") field(SCAN, "I/O Intr") field(EGU, "counts/sec")
        field(DESC, "\x24(NOT_SET)\nioc: x")
        field(DRVH, "1")
        info(Q:group, {"g": {"a": {+channel: "VAL"}}})
        info(autosaveFields, "VAL OROC")
        alias("a.b")
    }
    record(ai, "S:{1..3}")
    record("*", "S:absent") { field(EGU, "V") }
    breaktable(curve) { 0 0 1 2 }"""
    ioc, notes = convert(lab, text)
    assert ioc["records"] == {"S:in": {"type": "ai", "base": "true", "egu": "counts/sec", "autosave": ["VAL"]}}
    assert sorted(int(note.split(":")[1]) for note in notes) == [*range(1, 8), *range(9, 12)]
    assert "in.db:2: S:in: there is no device type asynInt32; it is served as a soft record" in notes


@pytest.mark.parametrize(
    ("names", "prefix"),
    [
        (["A:B:c", "A:B:cd"], "A:B:"),
        (["A:", "A:b"], "in:"),
        (["A:B:ioc:UPTIME", "A:B:x"], "A:"),
        (["L" * 57 + ":x"], "in:"),
    ],
)
def test_the_prefix_leaves_room(lab, names, prefix):
    ioc, notes = convert(lab, "".join(f'record(ai, "{name}")' for name in names))
    assert (ioc.get("prefix"), list(ioc["records"]), notes) == (prefix, names, [])


def test_the_command(lab):
    text = 'record(ai, "$(P)t") {\r\n field(EGU, "°C")\r\n field(OROC, "0.5")\r\n}\r\n'
    (lab.folder / "a.db").write_text(text, encoding="utf-16")
    command = ("convert", "a.db", "-M", "P=S:", "-o", "a.yaml")
    done = stationioc(*command, cwd=lab.folder)
    assert (done.returncode, done.stdout) == (0, "")
    assert f"  # {done.stderr.splitlines()[0]}\n" in (lab.folder / "a.yaml").read_text()
    assert load(lab.folder / "a.yaml").records["S:t"].fields.egu == "°C"
    lab.write("a.yaml", "mine")
    done = stationioc(*command, cwd=lab.folder)
    assert (done.returncode, done.stderr) == (1, "a.yaml: already exists; give --force to replace it\n")
    assert (lab.folder / "a.yaml").read_text() == "mine"


_NAMES = ["S:a", "S:b", "S:1", "S:null", "S:{x}", "S:<<", "S:ioc:UPTIME", "ioc:UPTIME", "S:-", "S:*&"]
_FIELDS = (
    "VAL DESC EGU PREC HIHI HHSV DRVL DRVH ZNAM ONST ZRVL INP DOL OUT FLNK INPA INPB A CALC SCAN PINI NELM FTVL SIZV"
)
_VALUES = [
    "",
    "0",
    "1",
    "-1",
    "017",
    "1e99",
    "0x7f",
    "nan",
    "A+B",
    "MAJOR",
    "CHAR",
    "~",
    "[1,2]",
    "[]",
    "$(X)",
    "9" * 30,
]
_VALUES += ['{const:"x"}', "scan 1", "S:a", "S:a CP", "S:b CP MS", "S:b PP", "S:a.A PP", "S:1.PROC"]
_ENTRIES = st.sampled_from(
    [f"field({name}" for name in _FIELDS.split()] + ["info(archive", "info(autosaveFields", "info(Q:form"]
)
_RECORDS = st.tuples(
    st.sampled_from([*SCALARS, "lsi", "waveform", "aai", "fanout", *["calc"] * 8]),
    st.dictionaries(_ENTRIES, st.sampled_from(_VALUES) | st.text(max_size=12), max_size=8),
)


def quoted(text):
    return '"' + "".join(f"\\x{byte:02x}" for byte in text.encode()) + '"'


@given(st.dictionaries(st.sampled_from(_NAMES), _RECORDS, min_size=1))
def test_any_database_gives_a_valid_file_and_loses_nothing_silently(module_lab, records):
    text = ""
    for name, (kind, entries) in records.items():
        body = "".join(f"{entry}, {quoted(value)})\n" for entry, value in entries.items())
        text += f'record({kind}, "{name}") {{\n{body}}}\n'
    result = convert_file(module_lab.write("any.db", text))
    plan = load(module_lab.write("any.yaml", result.text))
    subjects = [note.split(": ")[1] for note in result.notes]
    for name, (_, entries) in records.items():
        if name not in plan.records or plan.records[name].housekeeping:
            assert name in subjects
        elif not any(subject.startswith(f"{name}.DESC") for subject in subjects):
            assert plan.records[name].fields.desc == entries.get("field(DESC", "").partition("\0")[0]
