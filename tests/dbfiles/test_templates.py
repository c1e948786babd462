import re
from collections import ChainMap
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stationioc.dbfiles import templates
from stationioc.dbfiles.database import parse
from stationioc.dbfiles.macros import expand, parse_definitions
from stationioc.errors import StationError
from stationioc.kinds import load

DATABASE = r"""
record(ai, "T:temp") {
    field(DESC, "Tank \"A\": 50% # full") field(HOPR, 0x64) alias("OLD:temp")
    #% autosave 1 VAL
    field(INP, {const: [1.5, "x"]}) info(archive, "Monitor 1")
}
grecord("*", T:temp) { field(PINI, YES) }
"""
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


def expand_file(path, definitions="", folders=()):
    return list(templates.Templates(folders, {}).expand(path, ChainMap(parse_definitions(definitions))))


def records(lab, text, **macros):
    plan = load(lab.write("in.db", text), macros)
    return {name: record.fields for name, record in plan.records.items() if not record.housekeeping}


def test_substitutions_expand_as_in_msi(lab):
    lab.write("lib/gauge.template", TEMPLATE)
    lab.write("lib/more.template", 'record(bi, "$(P)$(LATE)$(E)")\n')
    path = lab.write("all.substitutions", SUBSTITUTIONS)
    expected = lab.tool("msi", "-I", lab.folder / "lib", "-M", "P=A:", "-S", path)
    assert [line.text for line in expand_file(path, "P=A:", [str(lab.folder / "lib")])] == expected.split("\n")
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
    found = records(lab, "file t.db { global {D='a b'} {P=$(P)x: N=1} {P=\"$(P)\" N=2 D=c} }", P="S:")
    assert {name: fields.desc for name, fields in found.items()} == {"S:x:1": "a b", "S:2": "c"}


def test_path_include_and_later_definitions(lab):
    lab.write("a/one.db", 'record(ai, "S:one") {field(EGU, "V")} record(ai, "S:gone") {alias("S:went")}')
    lab.write("b/two.db", 'record(ai, "S:one") {field(EGU, "mV") field(PREC, "1")} alias("S:one", "S:went")')
    found = records(lab, 'path "a"\naddpath "b"\ninclude "one.db"\nrecord("#", "S:gone")\ninclude "two.db" # x')
    assert [(name, each.egu, each.prec, each.alias) for name, each in found.items()] == [
        ("S:one", "mV", 1, ("S:went",))
    ]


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
        ("# nothing", "in.db:1: it defines no records"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_input_names_its_place(lab, text, message):
    lab.write("t.db", "$(B)")
    with pytest.raises(StationError, match=message):
        records(lab, text)


def test_includes_that_multiply_are_bounded(lab, monkeypatch):
    monkeypatch.setattr(templates, "MAX_LINES", 500)
    for level in range(30):
        lab.write(f"{level}.db", f'include "{level + 1}.db"\n' * 2 * (level < 29))
    with pytest.raises(StationError, match="expands to more than 500 lines"):
        expand_file(lab.folder / "0.db")


_PIECES = [*"(){}[],\"'\\#=$\n \0é", "$(", "${", "record", "field", "alias", "file", "pattern", "global", "include"]


@settings(max_examples=200)
@given(st.sampled_from([DATABASE, SUBSTITUTIONS, TEMPLATE]), st.data())
def test_a_damaged_file_is_read_or_refused_with_its_line(module_lab, text, data):
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(text)))
        text = text[:at] + data.draw(st.sampled_from(["", *_PIECES])) + text[at + data.draw(st.integers(0, 5)) :]
    module_lab.write("gauge.template", TEMPLATE)
    module_lab.write("more.template", "")
    try:
        database = parse(expand_file(module_lab.write("damaged", text), "P=A:,N=1,UNIT_p=a,UNIT_t=b"))
    except StationError as error:
        assert re.match(r"\S+:\d+: ", str(error))
    else:
        assert all(database.names[name] is record for name, record in database.records.items())
