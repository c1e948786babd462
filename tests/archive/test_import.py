"""Tables into a store, and what `query` writes back into another."""

import math
from contextlib import closing

import numpy as np
import pytest

from stationioc import Archive
from stationioc.archive.importer import Importer
from stationioc.archive.store.samples import Row, gap, to_table
from stationioc.epics import Status
from stationioc.times import SECOND, parse_time
from support import printed, query, verb

START = parse_time("2024-03-14") + 123_456_789
TEXTS = ["", " a, b ", '"x"\n# y', "OK\r", "=1+1", "'q", "-", "null", "nan", "007", "Ω", "[1]", "x" * 150_000]
VALUES = {
    "X:double": ("float64", [0.1, -0.0, 1e-300, 1.234, math.nan, 5.0]),
    "X:single": ("float32", [float(np.float32(0.1))]),
    "X:long": ("int32", [-7, 1234]),
    "X:big": ("int64", [1, 2**62 + 1]),
    "X:huge": ("uint64", [2**64 - 1, 1]),
    "X:state": ("enum", [0, 2]),
    "X:text": ("string", TEXTS),
    "X:serial": ("string", ["007", "1.10"]),
    "X:wave": ("float64[]", [np.array([1.5, math.nan]), np.array([])]),
    "X:counts": ("int16[]", [np.array([], int), np.array([-1, 2])]),
    "X:words": ("string[]", [["a,", ""], []]),
}
NUMBERS = ("X:double", "X:single", "X:long", "X:state")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    rows = [
        Row(pv, START + at * SECOND, kind, value, at % 3, at % 3 * 2)
        for pv, (kind, values) in VALUES.items()
        for at, value in enumerate(values)
    ]
    rows += [gap(pv, START + 60 * SECOND, Status.COMM) for pv in VALUES]
    rows += [Row("X:double", START + 61 * SECOND, "float64", -math.inf, 3, 1)]
    with closing(Importer(folder, "g")) as importer:
        importer.add(to_table(rows), [(pv, START, {"type": kind, "egu": "V"}) for pv, (kind, _) in VALUES.items()])
    return folder


def saved(tmp_path, store, form, *arguments):
    path = tmp_path / f"saved.{form}"
    path.write_bytes(printed("query", store, *arguments, "--format", form).encode(errors="surrogateescape"))
    return path


@pytest.mark.parametrize("form", ["csv", "json", "parquet"])
def test_samples_come_back_the_same(tmp_path, store, form):
    printed("import", tmp_path / "copy", saved(tmp_path, store, form, "*"))
    for shown in ("json",) if form == "json" else ("csv", "json"):
        assert printed("query", tmp_path / "copy", "*", "--format", shown) == printed(
            "query", store, "*", "--format", shown
        )


def test_parquet_brings_types_and_units(tmp_path, store):
    printed("import", tmp_path / "copy", saved(tmp_path, store, "parquet", *NUMBERS))
    for pv in NUMBERS:
        copy, original = Archive(tmp_path / "copy"), Archive(store)
        assert copy.metadata(pv) == original.metadata(pv)
        assert copy.read(pv)["type"] == original.read(pv)["type"]


@pytest.mark.parametrize("form", ["csv", "json", "parquet"])
def test_a_wide_table_comes_back_the_same(tmp_path, store, form):
    options = ["-o", "text_columns=X:text,X:serial"] if form == "csv" else []
    printed("import", tmp_path / "copy", saved(tmp_path, store, form, "*", "--wide"), *options)
    again = ["*", "--wide", "--format", "json" if form == "json" else "csv"]
    assert printed("query", tmp_path / "copy", *again) == printed("query", store, *again)


@pytest.mark.parametrize("form", ["csv", "json", "parquet"])
def test_bins_come_back_as_a_pv_for_each_statistic(tmp_path, store, form):
    printed("import", tmp_path / "copy", saved(tmp_path, store, form, "X:long", "X:state", "--bin", "1h"))
    assert [row["value"] for row in query(tmp_path / "copy", "*:mean")] == ["613.5", "1.0"]


def test_a_store_takes_its_own_result_without_a_change(tmp_path, store):
    printed("backup", store, copy := tmp_path / "copy")
    printed("import", copy, saved(tmp_path, store, "csv", "*"))
    assert printed("query", copy, "*") == printed("query", store, "*")
    assert [Archive(copy).metadata(pv) for pv in VALUES] == [Archive(store).metadata(pv) for pv in VALUES]


def test_pvs_of_a_result_are_chosen_and_renamed(tmp_path, store):
    file = saved(tmp_path, store, "csv", *NUMBERS)
    columns = ["--column", "X:long", "--column", "X:state.VAL=mode.VAL"]
    assert printed("import", tmp_path / "copy", file, "--prefix", "OLD:", *columns).splitlines() == [
        "OLD:X:long: 2 samples",
        "mode: 2 samples",
    ]


def test_a_result_that_a_spreadsheet_saved_keeps_its_alarms(tmp_path):
    (file := tmp_path / "t.csv").write_text("pv;time;value;severity;status\nA;14.03.2024 10:00;1,5;2;3\n")
    printed("import", tmp_path / "store", file)
    assert [list(row.values()) for row in query(tmp_path / "store", "A")] == [
        ["A", "2024-03-14T10:00:00Z", "1.5", "2", "3"]
    ]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "t.json",
            '[{"time": "2024-03-14T10:00:00Z", "a": 1}, {"time": "noon", "a": 1}]',
            "row 2: 'noon' is not a time",
        ),
        ("t.json", '[{"time": "2024-03-14T10:00:00Z", "a": {}}]', "row 1: {} is not a value"),
        ("t.json", '[{"time": "2024-03-14T10:00:00Z", "sensor": "a", "value": 1}]', "`query` does not write"),
        ("t.json", '[{"time": ', "not JSON"),
        ("t.parquet", "PAR1\x15cut", "not a whole Parquet file"),
        ("t.csv", "pv,time,value,severity,status\nA,2024-03-14T10:00:00Z,1.5,0,0\nA,2024-03-14T1", "t.csv:3: "),
    ],
)
def test_a_damaged_result_adds_nothing(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    code, _, errors = verb("import", tmp_path / "store", tmp_path / name)
    assert (code, Archive(tmp_path / "store").pvs()) == (1, [])
    assert message in errors


def test_a_logger_file_gives_plain_names_and_units(tmp_path):
    (file := tmp_path / "t.csv").write_text(
        '"Plot Title: hut"\n"#","Date Time, GMT+04:00","RH, % (LGR S/N: 5, SEN S/N: 5)"\n1,03/14/24 01:00:00 PM,40.5\n'
    )
    assert printed("import", tmp_path / "store", file) == "RH: 1 samples\n"
    assert Archive(tmp_path / "store").metadata("RH") == [
        {"since": parse_time("2024-03-14T09:00"), "type": "float64", "egu": "%"}
    ]


def test_a_column_of_numbers_and_words_is_text_on_request(tmp_path):
    (file := tmp_path / "t.csv").write_text("time,code\n2024-03-14T10:00:00Z,5\n2024-03-14T11:00:00Z,E1\n")
    assert "`text_columns`" in verb("import", tmp_path / "store", file)[2]
    printed("import", tmp_path / "store", file, "-o", "text_columns=code")
    assert Archive(tmp_path / "store").read("code")["value"].to_pylist() == ["5", "E1"]


def test_a_pv_that_the_first_release_named_with_its_units_goes_on(tmp_path):
    (file := tmp_path / "t.csv").write_text("time,rate,other\nUTC,Hz,Hz\n2024-03-14T00:00,1,2\n")
    printed("import", tmp_path / "store", file, "--column", "rate=rate_Hz")
    assert printed("import", tmp_path / "store", file).split()[::3] == ["rate_Hz:", "other:"]
