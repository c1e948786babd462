"""The files of a C IOC, run as they are."""

from contextlib import closing

import pytest

from stationioc.errors import StationError
from stationioc.kinds import load
from stationioc.serve.loopback import free_port
from support import OK, CaClient, c_tool, query, until, verb

GAUGE = """
    #% autosave 1 VAL EGU
    #% archiver 10 Monitor
    record(ao, "$(P)$(N):set") { field(DOL, "1") field(PINI, "YES") field(OUT, "$(P)$(N):read PP") field(ASG, "$(G=)") }
    record(ai, "$(P)$(N):read") { info(autosaveFields, "HIGH") }
"""
OTHERS = """
    record(bo, "$(P)mode") { field(ONAM, "Expert") }
    record(waveform, "$(P)gains") { field(FTVL, "DOUBLE") field(NELM, "3") }
    record(lso, "$(P)note") { field(SIZV, "100") }
    record(calc, "$(P)calc") { }
"""
SCRIPT = """
    #!../../bin/linux-x86_64/lab
    < envPaths
    epicsEnvSet("P", "$(SITE=LAB):")
    cd "${TOP}"
    dbLoadDatabase "dbd/$(NOT_SET).dbd"
    lab_registerRecordDeviceDriver pdbbase
    dbLoadTemplate("db/gauges.substitutions", "P=$(P)")
    iocshLoad("db/others.iocsh", "WHERE=$(P)")
    set_requestfile_path("$(TOP)", "db")
    set_savefile_path("$(TOP)/saved")
    set_pass1_restoreFile("settings.sav")
    save_restoreSet_NumSeqFiles(3)
    asSetFilename("db/lab.acf")
    asSetSubstitutions("P=$(P)")
    cd iocBoot/$(IOC)
    iocInit
    dbl > records.txt
    create_monitor_set("settings.req", 5, "P=$(P)")
    dbpf $(P)2:set 2.5   # at once
    dbpf("$(P)note.DESC", "It's \\"new\\"")
"""
SAVED = """\
    # autosave R5.3\tAutomatically generated - DO NOT MODIFY - 260101-000000
    ! 1 channel(s) not connected - or not all gets were successful
    LAB:1:set.VAL 7.5
    LAB:1:set.EGU mbar
    LAB:1:read.HSV 2
    LAB:gains @array@ { "1" "2.5" }
    LAB:note.VAL$ two words
    LAB:calc.CALC A+1
    LAB:calc.A 4
    #LAB:away.VAL Search Issued
    LAB:gone.VAL 1
    <END>
"""
ACF = """
    UAG(experts) { ada, "b b" }
    HAG(desk) { TEST }
    ASG(DEFAULT) { RULE(1, READ) RULE(0, WRITE) RULE(1, WRITE, TRAPWRITE) { UAG(experts) HAG(desk) } }
    ASG(guarded) {
        INPA("$(P)mode")
        RULE(1, READ)
        RULE(1, WRITE) { CALC("A=1") }
    }
"""


@pytest.fixture
def script(lab):
    lab.write("db/gauge.template", GAUGE)
    lab.write("db/gauges.substitutions", 'file "db/gauge.template" { {N=1} {N=2, G=unknown} {N=3, G=guarded} }')
    lab.write("db/others.db", OTHERS)
    lab.write("db/others.iocsh", 'dbLoadRecords("db/others.db", "P=$(WHERE)")')
    lab.write("db/settings.req", 'file "more.req" Q=$(P)\n$(P)gains # all of them\n')
    lab.write("db/more.req", "$(Q)calc.A\n")
    lab.write("db/lab.acf", ACF)
    lab.write("saved/settings.sav", "LAB:1:set.VAL 99\n")  # cut short
    lab.write("saved/settings.savB", SAVED)
    return lab.write("iocBoot/ioclab/st.cmd", SCRIPT)


@pytest.mark.parametrize("converted", [False, True])
def test_a_startup_script(lab, script, converted):
    if converted:
        code, text, _ = verb("convert", script)
        assert code == 0
    server = lab.run(text if converted else script, "--state", "state")
    assert server.said("ready: ioclab") and (converted or server.said("LAB:gone: left out"))
    ca = lab.ca(user="ada")
    names = "1:read 1:set.EGU 1:read.HSV 2:read 3:read gains note calc.CALC calc.A note.DESC".split()
    expected = [7.5, "mbar", 2, 2.5, 1, [1, 2.5], "two words", "A+1", 4, 'It\'s "new"']
    assert [ca.get(f"LAB:{name}") for name in names] == expected

    puts = {"1:set": 8, "1:read.HIGH": 3, "1:read.LOW": 1, "gains": [4], "calc.A": 5, "note": "unsaved"}
    assert all(ca.put(f"LAB:{name}", value) for name, value in puts.items())
    assert server.stop() == 0
    server.start()
    ca = lab.ca()
    assert [ca.get(f"LAB:{name}") for name in [*puts, "1:read"]] == [8, 3, 0, [4], 5, "two words", 8]
    assert (lab.folder / "saved/settings.savB").read_text().endswith("<END>\n")
    assert not list(lab.folder.rglob("records.txt"))


def test_access_rights_are_those_of_base(lab, script):
    ours = lab.run(script)
    lab.write(
        "all.db",
        "".join(
            GAUGE.replace("$(N)", n).replace("$(G=)", g) for n, g in zip("123", ("", "unknown", "guarded"), strict=True)
        )
        + OTHERS,
    )
    lab.write("plain.acf", ACF.replace("$(P)", "LAB:"))
    theirs = lab.serve(
        [c_tool("softIoc"), "-a", "plain.acf", "-m", "P=LAB:", "-d", "all.db"], "initialization complete"
    )
    names = ["LAB:1:set", "LAB:1:set.EGU", "LAB:2:set", "LAB:2:set.PROC", "LAB:3:set", "LAB:3:set.EGU"]
    for mode in (0, 1):
        seen = []
        for server in (theirs, ours):
            clients = [lab.ca(server, user=user) for user in ("ada", "b b", "eve")]
            assert clients[0].put("LAB:mode", mode)
            until(lambda clients=clients, mode=mode: clients[2].writable("LAB:3:set") == mode)
            seen.append([[client.writable(name) for name in names] for client in clients])
        assert seen[1] == seen[0]
        assert seen[0][2] == [True, False, True, False, mode, mode]


LACKING = """\
record(motor, "M:x") { field(VELO, "2.5") field(DIR, "Neg") field(EGU, "mm") field(OUT, "@asyn(p,0)") }
record(ai, "M:a") { field(DTYP, "asynInt32") field(INP, "@asyn(p,0)A") field(SCAN, "I/O Intr") field(FLNK, "M:sum") }
record(ai, "M:b") { field(DTYP, "asynInt32") field(LINR, "typeKdegC") }
record(calc, "M:sum") { field(INPA, "M:a") field(INPB, "M:x.VELO") field(CALC, "A+B") }
"""


def test_what_we_lack_is_counted_or_served_soft(lab):
    lab.write("m.db", LACKING)
    path = lab.write("st.cmd", 'dbLoadRecords m.db\nsystem("touch ran")\nseq(&homing)\n')
    code, _, errors = verb("check", path)
    lines = errors.replace(f"{lab.folder}/", "").splitlines()
    assert (code, lines[0], lines[-2]) == (
        1,
        "m.db:1: M:x: there is no record type motor",
        "st.cmd:3: seq: there is no command seq",
    )
    assert "device type asynInt32 (2), record type motor (1), breakpoint table (1), command system (1)" in lines[-1]

    ca = lab.ca(server := lab.run(path, "--soft"))
    assert all(server.said(f"{name}: there is no") for name in ("M:x", "M:a", "M:b", "system", "seq"))
    assert ca.put("M:a", 2) and ca.put("M:x.RBV", 3) and ca.put("M:x", 4)
    assert [ca.get(f"M:{name}") for name in ("sum", "x", "x.RBV", "x.DIR", "x.RTYP")] == [4.5, 4, 3, "Neg", "motor"]
    assert not (lab.folder / "ran").exists()


def test_a_database_is_reloaded_and_has_a_journal(lab):
    text = 'record(calc, "$(P)a:n") { field(CALC, "VAL+1") field(FLNK, "$(P)a:copy") }\n'
    path = lab.write("count.db", text + 'record(ai, "$(P)a:copy") { field(INP, "$(P)a:n") }')
    ca = lab.ca(lab.run(path, "-m", "P=C:", "--state", "state"))
    assert ca.put("C:a:n.PROC", 1)
    lab.write("count.db", path.read_text().replace("VAL+1", "VAL+10") + 'record(ai, "$(P)b") { field(VAL, "1") }')
    assert ca.put("C:a:ioc:reload", 1) and ca.put("C:a:n.PROC", 1)
    assert (ca.get("C:a:copy"), ca.get("C:b")) == (11, 1)
    lab.write("count.db", "record(ai")
    assert not ca.put("C:a:ioc:reload", 1)
    lab.run("{archiver: keep, prefix: 'K:', store: store, groups: {all: {iocs: ['C:a:']}}}")
    until(lambda: (lab.folder / "store").exists() and _values(lab.folder / "store", "C:a:copy") == [1, 11])


def _values(store, pv):
    code, _, _ = verb("query", store, pv)
    return [float(row["value"]) for row in query(store, pv) if row["severity"] == "0"] if not code else []


def test_yaml_lists_databases_beside_its_own_records(lab):
    lab.write("gauge.template", GAUGE)
    ca = lab.ca(
        lab.run("""
        ioc: both
        prefix: "NEW:"
        databases:
          - {file: gauge.template, macros: {P: "OLD:", N: 1}}
          - {file: gauge.template, macros: {P: "OLD:", N: 2}}
        records:
          OLD:2:read: {high: 2, hsv: MAJOR}
          sum: {type: calc, calc: A+B, inpa: "OLD:1:read", inpb: "OLD:2:read"}
    """)
    )
    assert (ca.get("NEW:sum"), ca.alarm("NEW:sum")) == (2, OK)
    assert ca.put("OLD:2:set", 5)
    assert (ca.get("NEW:sum"), ca.alarm("OLD:2:read")) == (6, ("MAJOR", "HIGH"))


def test_a_site_runs_a_database(lab):
    lab.write("gauge.template", GAUGE)
    process = "{file: gauge.template, macros: {P: 'A:', N: 1}}"
    lab.run(f"{{site: s, prefix: 'S:', first_port: {(port := free_port(6))}, processes: {{g: {process}}}}}")
    with closing(CaClient(port + 3)) as ca:
        assert (ca.get("A:1:read"), ca.has("A:1:ioc:journal:size")) == (1, True)


def test_tags_say_what_is_archived(lab):
    records = load(lab.write("gauge.db", GAUGE), {"P": "A:", "N": "1"}).records
    assert (records["A:1:set"].fields.archive.period, records["A:1:read"].fields.archive) == (10, False)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.db", 'record(ai, x) {\nfield(DRVH, "1") }', "a.db:2: x: unknown field of ai 'DRVH'"),
        ("a.db", 'record(ai, x) {\nfield(TYPE, "bo") }', "a.db:2: x: unknown field of ai 'TYPE'"),
        ("a.db", 'record(ai, x) {\nfield(HIGH, "many") }', "a.db:2: .*high: expected a number"),
        ("a.db", 'record(calc, x) {\n\nfield(CALC, "A+") }', "a.db:3: .*expected a value"),
        ("a.db", 'record(ai, x) {\nfield(INP, {calc: {expr: "1"}}) }', "a.db:2: x: there is no link type calc"),
        ("a.db", 'record(ai, x) {\nfield(INP, "x.LBRK") }', "a.db:2: .*x has no field LBRK here"),
        ("st.cmd", "\ndbLoadRecords(none.db)", "st.cmd:2: cannot find 'none.db'"),
        ("st.cmd", "\ndbLoadRecords(ok.db, P=$(NOT_SET))", "st.cmd:2: macro NOT_SET is not set"),
        ("st.cmd", "\ndbLoadRecords(macro.db)", r"macro.db:1: macro P is not set.*st.cmd:2"),
        ("st.cmd", '\ndbpf("x)', "st.cmd:2: a quote is not closed"),
        ("st.cmd", "\ncd nowhere", "st.cmd:2: there is no folder"),
        ("st.cmd", "< st.cmd", "st.cmd:1: scripts include each other"),
        ("st.cmd", "iocInit", "st.cmd:1: it defines no records"),
        ("st.cmd", "dbLoadRecords ok.db\nasSetFilename none.acf", "none.acf"),
        (
            "st.cmd",
            "dbLoadRecords ok.db\nasSetFilename secret.acf",
            r"secret.acf:2: ASG\(DEFAULT\): there is no limit on",
        ),
        ("st.cmd", "dbLoadRecords ok.db\nasSetFilename bad.acf", "bad.acf:1: unknown UAG 'who'"),
        ("st.cmd", "dbLoadRecords ok.db\nset_pass0_restoreFile cut.sav", "cut.sav:1: it has no <END>"),
        ("a.yaml", "ioc: a\ndatabases: empty.db", "empty.db:1: it defines no records"),
        ("a.yaml", "ioc: a\ndatabases: none.db", "a.yaml:2: .*there is no file"),
        ("a.yaml", "ioc: a\ndatabases: ok.db\nrecords: {x: {type: bo}}", "a.yaml:3: .*ok.db has this name too"),
    ],
)
def test_faults_name_their_place(lab, name, text, message):
    lab.write("empty.db", "")
    lab.write("ok.db", "record(ai, x)")
    lab.write("macro.db", "record(ai, $(P))")
    lab.write("secret.acf", "UAG(a) {b}\nASG(DEFAULT) { RULE(1, READ) { UAG(a) } }")
    lab.write("bad.acf", "ASG(DEFAULT) { RULE(1, READ) { UAG(who) } }")
    lab.write("cut.sav", "x.VAL 1")
    with pytest.raises(StationError, match=message):
        load(lab.write(name, text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_people_save_them(lab, script, encoding):
    clean = load(script)
    for path in [path for path in lab.folder.rglob("*") if path.is_file() and "dist-info" not in str(path)]:
        path.write_text(f"# 20 °C\n{path.read_text()}", encoding, newline="\r\n")
    again = load(script)
    assert [repr(each.fields) for each in again.records.values()] == [
        repr(each.fields) for each in clean.records.values()
    ]
    assert (again.file.access, again.file.dbpf) == (clean.file.access, clean.file.dbpf)
