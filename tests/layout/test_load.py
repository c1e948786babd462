import json

import jsonschema
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from stationioc import StationError
from stationioc.kinds import load
from stationioc.layout.draft import Draft
from support import INSTALLED, ROOT, shared, stationioc, until, verb


@pytest.fixture
def faults(plan, tmp_path):
    def faults(text):
        with pytest.raises(StationError) as raised:
            plan(text)
        return str(raised.value).replace(f"{tmp_path}/", "").splitlines()

    return faults


def test_scalars_mean_what_their_key_needs(plan):
    records = plan("""
        ioc: x
        pollers: {slow: 1min, odd: 0.25}
        records:
          a: {type: ai, desc: "null", egu: no, HIGH: 1e9, Low: -.5, lsv: major}
          b: {type: stringin, val: 1:30, desc: 010}
          c: {type: mbbo, states: [Off, On, 1.10], val: On}
          d: {type: int64out, val: 9007199254740993, drvh: 0x7FFFFFFFFFFFFFFF}
    """)
    a, b, c, d = (records.records[key].fields for key in "abcd")
    assert (a.desc, a.egu, a.high, a.hsv, a.low, a.lsv, a.hhsv) == (
        "null",
        "no",
        1e9,
        "MINOR",
        -0.5,
        "MAJOR",
        "NO_ALARM",
    )
    assert (b.val, b.desc) == ("1:30", "010")
    assert (c.value_type.labels, c.val) == (("Off", "On", "1.10"), 1)
    assert (d.val, d.drvh) == (2**53 + 1, 2**63 - 1)
    assert records.pollers == {"fast": 0.1, "slow": 60, "odd": 0.25}


def test_layouts_take_macros_overrides_and_paths_of_their_own(plan, tmp_path):
    (tmp_path / "db").mkdir()
    (tmp_path / "db/log.csv").write_text("time,p\n2024-01-01T00:00:00Z,1\n")
    (tmp_path / "db/gauge.yaml").write_text(
        "driver: replay\nfile: log.csv\nrecords:\n  p: {type: ai, desc: Gauge $(WHICH), egu: Pa, io: {column: p}}\n"
    )
    loaded = plan("""
        ioc: x
        links: {l: {udp: "127.0.0.1:9"}}
        devices:
          "g{1..2}": {layout: db/gauge.yaml, macros: {WHICH: $(N)}, records: {p: {egu: mbar}}}
          nm: {layout: nm64, link: l, prefix: "N_"}
    """)
    assert (loaded.records["g2:p"].fields.desc, loaded.records["g2:p"].fields.egu) == ("Gauge 2", "mbar")
    assert "N_tube18" in loaded.records


def test_every_fault_is_reported_once_with_its_line(faults):
    lines = faults("""
        ioc: x
        lissen: all
        pollers: {fast: soon}
        devices:
          a:
            driver: simm
            records:
              r: {type: ai, prec: many}
          b:
            driver: sim
            sead: 1
            records:
              "r{1..50}": {type: ai, scan: quick, io: {signal: square}}
        records:
          t: {type: analog}
          u:
            type: ai
            hihii: 3
            high: $(LIMIT)
          u: {type: ai}
          v: {type: calc, calc: A+, inpa: u}
          w: {type: calc, calc: A+B, inpa: nowhere}
    """)
    expected = [
        "ioc.yaml:2: lissen: unknown key 'lissen' (did you mean 'listen'?); valid: prefix",
        "ioc.yaml:3: pollers.fast: 'soon' is not a duration",
        "ioc.yaml:6: devices.a.driver: unknown driver 'simm' (did you mean 'sim'?)",
        "ioc.yaml:8: devices.a.records.r.prec: expected a whole number, not 'many'",
        "ioc.yaml:11: devices.b.sead: unknown key 'sead' (did you mean 'seed'?)",
        "ioc.yaml:13: devices.b.records.r1.scan: unknown poller 'quick'; valid: fast, slow",
        "ioc.yaml:13: devices.b.records.r1.io.signal: should be 'ramp', 'sine', 'noise' or 'poisson', not 'square'",
        "ioc.yaml:15: records.t.type: unknown record type 'analog'",
        "ioc.yaml:18: records.u.hihii: unknown key 'hihii' (did you mean 'hihi'?)",
        "ioc.yaml:19: records.u.high: macro LIMIT is not set",
        "ioc.yaml:20: records.u: repeated key; it is also on line 16",
        "ioc.yaml:21: records.v.calc: expected a value at the end of 'A+'",
        "ioc.yaml:22: records.w.inpa: unknown record 'nowhere'",
        "ioc.yaml:22: records.w.calc: B has no value",
    ]
    assert [line[: len(start)] for line, start in zip(lines, expected, strict=True)] == expected


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (f"{'n' * 61}: {{type: ai}}", "61 characters"),
        ("a.b: {type: ai}", "cannot hold '.'"),
        ("a: {type: ai, egu: counts/sec}", "10 bytes; Channel Access carries 7"),
        (f"a: {{type: ai, desc: {'é' * 21}}}", "42 bytes"),
        (f"a: {{type: mbbi, states: {list('abcdefghijklmnopq')}}}", "records.a: 17 states"),
        (f"a: {{type: mbbi, states: [{'x' * 26}]}}", "records.a.states.0"),
        ("a: {type: mbbo, states: [Off, On], val: Maybe}", "unknown state 'Maybe'; valid: Off, On"),
        ("a: {type: ai, high: 1, HIGH: 2}", "repeated key"),
        ("a: {type: ai, drvh: 2}", "unknown key 'drvh'"),
        ("a: {type: ao, drvl: 2}", "drvl (2) is above drvh (0)"),
        ("a: {type: longin, val: 3000000000}", "outside"),
        ("a: {type: waveform, nelm: 1e9}", "the limit for an array is 256 MiB"),
        ("a: {type: ai, io: {x: 1}}", "only a record that a driver"),
        ("a: {type: ao, drvh:3000}", "records.a.drvh:3000: this is read as a key with no value"),
        ("a: {type: ai, high: 1,000}", "records.a.000: this is read as a key with no value"),
        ("a: {type: ai, egu: %}", "needs quotes"),
        ("a: {type: ao, autosave: [VAL, HIGHT]}", "unknown field 'HIGHT' (did you mean 'HIGH'?)"),
        ("a: {type: bo, command: true, restore: push}", "a command is never restored"),
        ("a:", "a record needs a type"),
        ("'a{1..2}': {type: ai}\n  a2: {type: ai}", "repeated key"),
        ("'a{2..1}': {type: ai}", "runs backwards"),
        ("'a{1..99999999}': {type: ai}", "longer than the limit"),
        ("a: {type: ai, alias: b}\n  b: {type: ai}", "the name b is already taken"),
        ("'ioc:HEARTBEAT': {type: ai}", "housekeeping"),
        ("a: {type: calc, calc: A, inpa: b}\n  b: {type: calc, calc: A, inpa: a}", "in a loop"),
        ("a: {type: calc, calc: A, inpa: b}\n  b: {type: stringin}", "a calc needs a number"),
        ("a: {type: calc, calc: \"__import__('os')\"}", "expected a value"),
        ("a: {type: ai", "not valid YAML"),
        ("a: &loop {type: ai, io: *loop}", "an alias contains itself"),
        (f"a: {'[' * 100_000}", "nest"),
    ],
    ids=lambda value: value[:30],
)
def test_refused(faults, record, message):
    (line,) = faults(f"ioc: x\nrecords:\n  {record}\n")
    assert line.startswith("ioc.yaml:")
    assert message in line


def test_an_archiver_names_each_pv_once(faults):
    assert faults("""
        archiver: a
        store: here
        summaries: [7min]
        groups:
          one: {pvs: ["A{1..3}", "http://B"]}
          two: {pvs: [pva://A2]}
    """) == [
        "ioc.yaml:3: summaries.0: 7min is not a whole number of seconds that divides a day;"
        " a query makes other periods from these",
        "ioc.yaml:5: groups.one.pvs.1: unknown protocol 'http'; write NAME, ca://NAME or pva://NAME",
        "ioc.yaml:6: groups.two.pvs.0: A2 is already archived, on line 5",
    ]


WORDS = st.sampled_from(
    (
        "ioc archiver records devices groups pvs type ai calc mbbo waveform driver sim io signal ramp "
        "states val nelm inpa layout macros prefix pollers scan alias store $(A) $( {1..3} 1 -1 nan "
        "1e999 << A a null"
    ).split()
)
TREES = st.recursive(WORDS | st.text(max_size=3), lambda inner: st.lists(inner) | st.dictionaries(WORDS, inner))


@settings(max_examples=30)
@given(st.sampled_from(["ioc", "archiver"]), st.dictionaries(WORDS, TREES), st.dictionaries(WORDS, TREES), WORDS)
def test_any_tree_loads_or_is_refused_clearly(tmp_path_factory, kind, top, record, record_type):
    path = tmp_path_factory.getbasetemp() / "fuzz.yaml"
    records = {"r": {"type": record_type} | record}
    path.write_text(yaml.dump({kind: "x", "records": records, "devices": {"d": {"driver": "sim"} | record}} | top))
    try:
        assert load(path).records
    except StationError as error:
        assert str(error).startswith(str(path))


def test_check_lists_pvs_or_faults(tmp_path):
    done = stationioc("check", shared("examples/soft.yaml"), "-m", "P=LAB:")
    assert done.returncode == 0
    assert done.stdout.splitlines()[0].split() == ["LAB:temp", "ai", "Room", "temperature"]
    done = stationioc("check", tmp_path / "absent.yaml")
    assert (done.returncode, done.stderr) == (1, f"{tmp_path}/absent.yaml: No such file or directory\n")


def test_the_schema_takes_our_files_and_finds_mistakes():
    schema = json.loads(stationioc("schema").stdout)
    # Records share most of their keys, and each is checked once.
    keys = {json.dumps(key) for each in schema["$defs"].values() for key in each.get("properties", {}).values()}
    rest = {name: each | {"properties": {}} for name, each in schema["$defs"].items()}
    jsonschema.Draft202012Validator.check_schema(schema | {"$defs": rest, "allOf": list(map(json.loads, keys))})
    assert "The deadband for monitors" in json.dumps(schema)
    validator = jsonschema.Draft202012Validator(schema)
    for path in [*ROOT.glob("iocs/*.yaml"), *ROOT.glob("db/*.yaml")]:
        validator.validate(json.loads(json.dumps(yaml.safe_load(path.read_text()))))  # keys are text in JSON
    for wrong in (
        "{ioc: x, records: {a: {type: ai, hihii: 1}}}",
        "{ioc: x, records: {a: {type: ai, high: much}}}",
        "{ioc: x, devices: {d: {driver: sim, records: {a: {type: ai, io: {signal: square}}}}}}",
        "{archiver: x}",
    ):
        assert not validator.is_valid(yaml.safe_load(wrong))


def test_what_is_valid_but_hardly_meant_gets_a_warning(lab):
    lab.write("part.yaml", "records: {a: {type: ai, desc: $(PLACE=here)}}")
    lab.write("parts.yaml", "branches: {inner: {layout: part.yaml}}")
    file = lab.write(
        "ioc.yaml",
        """\
        ioc: x
        prefix: $(P=X:)
        devices:
          "d{1..3}": {layout: part.yaml, macros: {PLAEC: there}}
        tree:
          outer: {layout: parts.yaml, macros: {PLACE: below, SPARE: 1}}
        records:
          swapped: {type: ai, low: 30, high: 10}
          unused_limit: {type: ai, low: 30, high: 10, hsv: NO_ALARM}
        """,
    )
    expected = [
        f"{file}: nothing uses the macro PREFIX",
        f"{file}:6: tree.outer.macros.SPARE: no layout uses this macro",
        f"{file}:4: devices.d1.macros.PLAEC: no layout uses this macro",
        f"{file}:8: records.swapped.low: 30 is above high (10)",
    ]
    code, _, said = verb("check", file, "-m", "PREFIX=A:,P=B:")
    assert (code, said.splitlines()[2:-1]) == (0, [f"warning: {line}" for line in expected])
    ioc = lab.run(file, "-m", "PREFIX=A:")
    until(lambda: all(map(ioc.said, expected)))
    site = lab.write("site.yaml", "{site: s, prefix: 'S:', processes: {x: ioc.yaml}}")
    said = verb("check", site, "-m", "P=B:,Q=1")[2]
    assert "the macro Q" in said
    assert "the macro P" not in said


@pytest.mark.parametrize("path", sorted(ROOT.glob("iocs/*.yaml")), ids=lambda path: path.name)
def test_our_files_get_no_warning(path):
    assert not load(path, {"LAST": "9"}).warnings


ALIASES = "".join(f"  r{n}: &a{n} [{','.join([f'*a{n - 1}' if n else 'x'] * 10)}]\n" for n in range(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"ioc: a\nrecords:\n{ALIASES}", ":9: expands to more than 10,000,000 values"),
        ('{ioc: a, devices: {"d{1..100000}": {records: {"t{1..100000}": {type: ai}}}}}', "2,000,000 records"),
        ('{ioc: a, devices: {"d{1..9999}": {prefix: "$(N):", records: {"t{1..9999}": {type: ai}}}}}', "more than"),
        ('{ioc: a, devices: {"d{1..9999}": {layout: part.yaml, macros: {M: $(N)}}}}', "2,000,000 records"),
        ('{ioc: a, tree: {"d{1..9999}": {layout: part.yaml}}}', "2,000,000 records"),
        ("{archiver: a, store: s, groups: {g: {pvs: ['a{1..999999}', 'b{1..999999}', 'c{1..9}']}}}", "2,000,000 PVs"),
    ],
    ids=["aliases", "ranges", "numbered", "device layouts", "branch layouts", "archived"],
)
def test_too_much_is_refused_before_it_is_built(lab, monkeypatch, text, message):
    lab.write("part.yaml", 'records: {"t{1..1000}": {type: ai}}')
    built, claim = [], Draft.claim
    monkeypatch.setattr(Draft, "claim", lambda *arguments: built.append(1) or claim(*arguments))
    code, _, errors = verb("check", lab.write("t.yaml", text))
    assert code == 1 and message in errors and len(built) <= 1000, errors


def test_a_newcomer_s_slips(lab):
    path = lab.write("t.yaml", "{ioc: t, prefix: HUT, records: {a: {type: ao, drvl: -5}, b: {type: ao, drvh: 5}}}")
    code, listed, errors = verb("check", path)
    assert code == 0 and 'did you mean "HUT:"' in errors and "own records: 2 ao" in errors
    assert errors.count("drvh is not given") == 1 and listed.startswith("HUTa ")
    assert "did you mean 'egu'" in verb("check", lab.write("t.yaml", "{ioc: t, records: {a: {type: ao, units: V}}}"))[2]


def test_a_period_is_a_scan(lab):
    records = "{a: {type: ai, scan: 5s, io: {signal: ramp}}, b: {type: ai, scan: 30ms, io: {signal: ramp}}}"
    lab.run(f"{{ioc: t, devices: {{d: {{driver: sim, prefix: '', records: {records}}}}}}}")
    assert lab.tool("caget", "-t", "a.SCAN", "b.SCAN").splitlines() == ["5 second", "30ms"]
    until(lambda: lab.ca().get("ioc:poller:30ms:heartbeat") > 10)


def test_an_ascii_terminal_gets_escapes(lab):
    path = lab.write("t.yaml", "{ioc: t, records: {a: {type: ai, desc: Kühler}}}")
    done = stationioc("check", path, env=lab.env | {"PYTHONIOENCODING": "ascii"}, program=INSTALLED)
    assert done.returncode == 0 and "K\\xfchler" in done.stdout
