import re
from collections import ChainMap
from random import Random

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from stationioc.dbfiles import templates
from stationioc.dbfiles.database import parse
from stationioc.dbfiles.macros import expand, parse_definitions
from stationioc.dbfiles.templates import expand_file
from stationioc.errors import StationError
from stationioc.kinds import load
from stationioc.tools.conversion.conversion import convert_file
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

TEMPLATE = r"""# It's $(NOT_SET) here
record(ai, "$(P)${R=t}$(N)") {
    field(DESC, "$(D=Gauge $(N)) $(UNIT_$(KIND=p)) $(K,K=t) '$(N)' \$(N)")
$(SKIP=)    field(EGU, "$(E=)")
}
substitute "LATE=$(N)$(N),E=V"
include "more.template"
"""
SUBSTITUTIONS = r"""# A comment
global { UNIT_p=mbar, UNIT_t = "deg C" }
file "gauge.template" {
    { N=1, D="a, \\\"b\\\"" }
    { N=2,
      R=x, SKIP="#"
      KIND=t }
}
global {P=B:}
file gauge.template
{
    pattern { N, D E }
    { 3, "", $(N)A }
    { 4 "x=y" }
}
"""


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
    names = [f"T:{key}" for key in yaml.safe_load(result.text)["records"]] + ["OLD:temp"]
    assert len(names) == result.found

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


def test_substitutions_expand_as_in_msi(lab):
    lab.write("lib/gauge.template", TEMPLATE)
    lab.write("lib/more.template", 'record(bi, "$(P)$(LATE)$(E)")\n')
    path = lab.write("all.substitutions", SUBSTITUTIONS)
    expected = lab.tool("msi", "-I", lab.folder / "lib", "-M", "P=A:", "-S", path)
    assert [line.text for line in expand_file(path, ["P=A:"], [str(lab.folder / "lib")])] == expected.split("\n")
    assert expected.count("record(") == 8


def macro_text(random, depth):
    forms = ["$({0})", "${{{0}}}", "$({0}={1})", "$(U={1})", "${{U={1}}}", "$(L,L={1})"]
    parts = [
        random.choice(forms).format(random.choice(["A", "B", "C", "X$(N)"]), macro_text(random, depth - 1))
        if depth and random.random() < 0.5
        else random.choice(["x", " ", "$ ", "\\x", '"y z"', "'q'", "=", '"$(A)"'])
        for _ in range(random.randint(0, 3))
    ]
    return "".join(parts)


def test_any_macro_expands_as_in_msi(lab):
    random = Random(1)
    definitions = r"""A=1, B = "two, $(A)",C='$(A)'\,,N=7,X7=$(B)$(U=u)"""
    lines = [f"<{macro_text(random, 3)}>" for _ in range(1000)]
    expected = lab.tool("msi", "-M", definitions, lab.write("any.template", "\n".join(lines))).split("\n")
    for line, result in zip(lines, expected, strict=True):
        assert expand(line, ChainMap(parse_definitions(definitions))) == result, line


def test_what_dbloadtemplate_takes_beyond_msi(lab):
    lab.write("t.db", 'record(ai, "$(P)$(N)") { field(DESC, "$(D)") }')
    ioc, _ = convert(lab, "file t.db { global {D='a b'} {P=$(P)x: N=1} {P=\"$(P)\" N=2 D=c} }", "P=S:")
    assert ioc["records"] == {"x:1": {"type": "ai", "desc": "a b"}, "2": {"type": "ai", "desc": "c"}}


def test_path_include_and_later_definitions(lab):
    lab.write("a/one.db", 'record(ai, "S:one") {field(EGU, "V")} record(ai, "S:gone") {alias("S:went")}')
    lab.write("b/two.db", 'record(ai, "S:one") {field(EGU, "mV") field(PREC, "1")} alias("S:one", "S:went")')
    ioc, notes = convert(lab, 'path "a"\naddpath "b"\ninclude "one.db"\nrecord("#", "S:gone")\ninclude "two.db" # x')
    assert (ioc["records"], notes) == ({"one": {"type": "ai", "egu": "mV", "prec": "1", "alias": ["S:went"]}}, [])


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
    assert (ioc["records"]["x"], ioc["autosave"], notes) == ({"type": "ao", **keys}, "false", [])
    assert ioc["records"]["y"].get("archive") == ("false" if "archive" in keys else None)


def test_all_that_is_left_out_is_listed(lab):
    text = r"""record(ai, "S:in") {
        field(DTYP, "stream")
        field(INP, "@gauge.proto read L0")
        field(SCAN, "I/O Intr")
        field(EGU, "counts/sec")
        field(DESC, "\x24(HOME)\nioc: x")
        field(SMOO, "0.5") field(ASLO, "1.0") field(PRIO, "LOW") field(FLNK, "")
        info(Q:group, {"g": {"a": {+channel: "VAL"}}})
        info(autosaveFields, "VAL SMOO")
        alias("a.b")
    }
    record(seq, "S:seq") { field(DLY1, "2") }
    record(calc, "S:second") { field(CALC, "A") field(INPA, "S:first CP") }
    record(calc, "S:first") { field(CALC, "A") field(INPA, "FAR:away CP") }
    record(ai, "S:{1..3}")
    record(ao, "S:out") { field(DRVL, "5") field(DRVH, "3") }
    record("*", "S:absent") { field(EGU, "V") }
    breaktable(curve) { 0 0 1 2 }"""
    ioc, notes = convert(lab, text)
    assert ioc["records"] == {"in": {"type": "ai", "autosave": ["VAL"]}, "out": {"type": "ao"}}
    assert sorted(int(note.split(":")[1]) for note in notes) == [*range(2, 11), *range(12, 19)]
    assert 'in.db:3: S:in.INP = "@gauge.proto read L0": left out; a soft record has no link' in notes
    assert "in.db:12: S:seq: record left out; there is no seq record type (seq, DLY1=2)" in notes


def test_calcs_that_pull_or_loop(lab):
    ioc, notes = convert(
        lab,
        """record(ai, x)
        record(calc, pulled) { field(CALC, "A") field(INPA, "x MSI") }
        record(calcout, puller) { field(CALC, "A+B") field(INPA, "pulled PP") field(INPB, puller) field(SCAN, 6) }
        record(calc, ping) { field(CALC, "A") field(INPA, "pong CP MSS") }
        record(calc, pong) { field(CALC, "A") field(INPA, "ping CPP MSS") }""",
    )
    records = ioc["records"]
    assert (records["pulled"]["inpa"], records["puller"]["inpb"]) == ("x", "puller NPP NMS")
    assert records["puller"]["scan"] == "1 second"
    assert sorted(records[key]["inpa"][5:] for key in ("ping", "pong")) == ["MSS", "NPP MSS"]
    assert [word in note for word, note in zip(("becomes a calc", "PP carried", "loop"), notes, strict=True)] == [1] * 3


@pytest.mark.parametrize(
    ("names", "prefix"),
    [
        (["A:B:c", "A:B:cd"], "A:B:"),
        (["A:", "A:b"], None),
        (["A:B:ioc:UPTIME", "A:B:x"], "A:"),
        (["L" * 57 + ":x"], None),
    ],
)
def test_the_prefix_leaves_room(lab, names, prefix):
    ioc, notes = convert(lab, "".join(f'record(ai, "{name}")' for name in names))
    assert (ioc.get("prefix"), [(prefix or "") + key for key in ioc["records"]], notes) == (prefix, names, [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('\nrecord(ai, "$(P)x")', "in.db:2: macro P is not set"),
        ('substitute "A=$(B),B=$(A)"\n$(A)', "in.db:2: macro A is defined by itself"),
        ("$(" * 99, "in.db:1: macros nest more than 32 deep"),
        ("".join(f'substitute "M{n}=$(M{n + 1}=)$(M{n + 1}=)"\n' for n in range(30)) + "$(M0)", "in.db:31: macros"),
        ('include "in.db"', "in.db:1: includes go in a loop"),
        ('include "none.db"', "in.db:1: cannot find 'none.db'"),
        ('record(ai, x) {\nfield(DESC, "open)\n}', "in.db:2: .* no closing quote"),
        ("record(ai, x) {\nrecord(ai, y)", "in.db:2: expected field, info, alias or the } that ends x"),
        ("record(ai, x)\nrecord(bo, x)", "in.db:2: x is of type ai at .*in.db:1"),
        ("file t.db {\npattern {A}\n{1 2}}", "in.db:3: 2 values for the 1 names"),
        ("file t.db {\n{A=1}}", r"t.db:1: macro B is not set.*in.db:2\)"),
        ("# nothing", "in.db:1: defines no records"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_input_names_its_place(lab, text, message):
    lab.write("t.db", "$(B)")
    with pytest.raises(StationError, match=message):
        convert(lab, text)


def test_includes_that_multiply_are_bounded(lab, monkeypatch):
    monkeypatch.setattr(templates, "MAX_LINES", 500)
    for level in range(30):
        lab.write(f"{level}.db", f'include "{level + 1}.db"\n' * 2 * (level < 29))
    with pytest.raises(StationError, match="expands to more than 500 lines"):
        expand_file(lab.folder / "0.db")


def test_the_command(lab):
    text = 'record(ai, "$(P)t") {\r\n field(EGU, "°C")\r\n field(SMOO, "0.5")\r\n}\r\n'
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


_PIECES = [*"(){}[],\"'\\#=$\n \0é", "$(", "${", "record", "field", "alias", "file", "pattern", "global", "include"]


@settings(max_examples=200)
@given(st.sampled_from([STATION[:700] + "}", SUBSTITUTIONS, TEMPLATE]), st.data())
def test_a_damaged_file_is_read_or_refused_with_its_line(module_lab, text, data):
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(text)))
        text = text[:at] + data.draw(st.sampled_from(["", *_PIECES])) + text[at + data.draw(st.integers(0, 5)) :]
    module_lab.write("gauge.template", TEMPLATE)
    module_lab.write("more.template", "")
    try:
        database = parse(expand_file(module_lab.write("damaged", text), ["P=A:,N=1,UNIT_p=a,UNIT_t=b"]))
    except StationError as error:
        assert re.match(r"\S+:\d+: ", str(error))
    else:
        assert all(database.names[name] is record for name, record in database.records.items())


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
    subjects = [note.subject for note in result.notes]
    for name, (_, entries) in records.items():
        if name not in plan.records or plan.records[name].housekeeping:
            assert name in subjects
        elif not any(subject.startswith(f"{name}.DESC") for subject in subjects):
            assert plan.records[name].fields.desc == entries.get("field(DESC", "").partition("\0")[0]
