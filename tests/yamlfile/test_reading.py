import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stationioc import StationError
from stationioc.kinds import load
from stationioc.yamlfile.macros import parse_macros
from support import ROOT


def names(plan):
    return [name for name, record in plan.records.items() if not record.housekeeping]


def test_macros_and_ranges(plan, monkeypatch):
    monkeypatch.setenv("SITE", "env")
    monkeypatch.setenv("P", "loses")
    monkeypatch.setenv("N", "loses")
    loaded = plan(
        """
        ioc: x
        prefix: "$(P):$(SITE):"
        records:
          "t{08..$(LAST=$(TEN=10))}{x}": {type: ai, desc: "$(TEXT) $(N)"}
        """,
        P="A",
        TEXT="a: [b, $(P)",
    )
    assert names(loaded) == ["A:env:t08{x}", "A:env:t09{x}", "A:env:t10{x}"]
    assert loaded.records["A:env:t09{x}"].fields.desc == "a: [b, $(P) 09"


def test_macros_on_the_command_line():
    assert parse_macros('A=1, B="x, y",C=,D=a=b') == {"A": "1", "B": "x, y", "C": "", "D": "a=b"}
    with pytest.raises(StationError, match="NAME=value"):
        parse_macros("A=1,B")


def test_anchors_and_merges(plan):
    loaded = plan("""
        ioc: x
        records:
          a: &volts {type: ai, egu: V, prec: 2}
          b: {<<: *volts, prec: 3}
    """)
    assert (loaded.records["b"].fields.egu, loaded.records["b"].fields.prec) == ("V", 3)


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [(b"", "utf-8"), (codecs.BOM_UTF8, "utf-8"), (b"", "utf-16"), (b"", "utf-16-be"), (b"", "cp1252")],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, mark, encoding):
    (tmp_path / "a.yaml").write_bytes(mark + "ioc: x\r\nrecords:\r\n  t: {type: ai, egu: °C}\r\n".encode(encoding))
    assert load(tmp_path / "a.yaml").records["t"].fields.egu == "°C"


def test_another_code_page_is_not_misread(tmp_path):
    (tmp_path / "a.yaml").write_bytes("ioc: x\nrecords:\n  t: {type: ai, desc: Давление}\n".encode("cp1251"))
    with pytest.raises(StationError, match=r"a\.yaml:3: not UTF-8"):
        load(tmp_path / "a.yaml")


@given(st.binary(max_size=20), st.integers(0, 400))
def test_any_damage_loads_or_is_refused_clearly(tmp_path_factory, noise, at):
    path, good = tmp_path_factory.getbasetemp() / "damaged.yaml", (ROOT / "iocs/soft.yaml").read_bytes()
    path.write_bytes(good[:at] + noise + good[at + 1 :])
    try:
        assert load(path).records
    except StationError as error:
        assert str(error).startswith(str(path))
