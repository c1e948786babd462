"""The contract of a store, which a folder and ClickHouse both keep."""

import math
import time
from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stores import GROUPS, NEW_YEAR, PERIODS, add, opened, sample

from stationioc import Archive, StationError, Status
from stationioc.archive.model import Group
from stationioc.archive.query import alarms, trends
from stationioc.archive.query.reader import histories
from stationioc.archive.store import interface
from stationioc.archive.store.backends import open_store
from stationioc.archive.store.flush import Flush
from stationioc.archive.store.folder import compaction, history
from stationioc.archive.store.samples import Row, gap, to_table
from stationioc.archive.urls import store_at
from stationioc.records.batch import Flag
from stationioc.times import DAY, SECOND
from support import query, verb


@pytest.fixture(scope="module", params=["folder", "clickhouse"])
def new_store(request, tmp_path_factory):
    def make():
        if request.param == "folder":
            return opened(tmp_path_factory.mktemp("store"))
        return opened(request.getfixturevalue("cluster").new_url())

    return make


@pytest.fixture
def store(new_store):
    with closing(new_store()) as store:
        yield store


@pytest.mark.parametrize("compact", [False, True])
def test_a_console_is_told_of_alarms_gaps_and_invalid_stretches(store, compact):
    steady = [sample(second, 1, pv="a") for second in range(0, 3600, 20) if not 1200 <= second < 1500]
    odd = [
        sample(601, 9, 2),
        sample(601.001, 9, 1),
        gap("a", NEW_YEAR + 1201 * SECOND, Status.COMM),
        sample(2410, 0, 3),
    ]
    add(store, *steady, *odd, sample(5, 1, pv="c"), gap("c", NEW_YEAR + 9 * SECOND, Status.COMM), compact=compact)

    def ask(query, first, **more):
        return query(
            Archive(store.place), {"from": NEW_YEAR + int(first * SECOND), "to": NEW_YEAR + 3599 * SECOND} | more
        )

    def changes(first, pattern="*"):
        found = ask(alarms.changes, first, pattern=pattern)["changes"]
        return [(each["pv"], (each["time"] - NEW_YEAR) / SECOND, each["severity"]) for each in found]

    expected = [("a", 0, 0), ("a", 601, 2), ("a", 601.001, 1), ("a", 620, 0), ("a", 2410, 3), ("a", 2420, 0)]
    assert changes(0) == expected and changes(2415) == expected[-2:] and not changes(0, "c")
    for points, marked in ((1000, {1201: 1, 2410: 2}), (30, {1200: 1, 1320: 1, 1440: 1, 2400: 2})):
        found = ask(trends.points, 0, pv="a", points=points)
        assert {
            at - NEW_YEAR // SECOND: it for at, it in zip(found["time"], found["amiss"], strict=True) if it
        } == marked


def test_the_value_in_force_starts_every_range(store):
    add(store, sample(0, 1), sample(90 * 86_400, 2), gap("a", NEW_YEAR + 100 * DAY, Status.COMM))
    archive, second = Archive(store.place), NEW_YEAR + 90 * DAY

    def at(time):
        return archive.read("a", time, time)["value"].to_pylist()

    assert [at(NEW_YEAR - 1), at(second - 1), at(second), at(second + 1), at(second + 20 * DAY)] == [
        [],
        [1],
        [2],
        [2],
        [None],
    ]
    assert archive.read("a", "2024-02-15", "2024-03-31T02:00:00+02:00")["value"].to_pylist() == [1, 2]


@pytest.mark.parametrize("compact", [False, True])
def test_summaries_show_only_what_the_pv_held(store, compact):
    outage = gap("a", NEW_YEAR + 210 * SECOND, Status.COMM)
    add(
        store,
        sample(0, 100),
        sample(6, 0),
        outage,
        sample(600, 7),
        sample(610, 9e9, 3),
        sample(620, math.nan),
        compact=compact,
    )
    bins = [list(row.values())[1:] for row in query(store.place, "a", "--bin", "1min")]
    assert bins == [
        ["2024-01-01T00:00:00Z", "2", "50.0", "10.0", "0.0", "100.0", "50.0", "100.0", "0.0"],
        *([f"2024-01-01T00:0{minute}:00Z", "0", *["0.0"] * 7] for minute in (1, 2, 3)),
        ["2024-01-01T00:04:00Z", "0", *[""] * 7],
        ["2024-01-01T00:10:00Z", "1", "7.0", "7.0", "7.0", "7.0", "0.0", "7.0", "7.0"],
    ]


def expected_bin(rows, start, period):
    """From the definitions, for a PV's distinct samples in order."""
    good = [math.nan if row.severity == 3 else row.value for row in rows]
    inside = [
        value for row, value in zip(rows, good, strict=True) if start <= row.time < start + period and value == value
    ]
    edges = np.clip([row.time for row in rows] + [start + period], start, start + period)
    weights = np.where(np.isnan(good), 0, np.diff(edges))
    time_mean = np.average(np.nan_to_num(good), weights=weights) if weights.any() else None
    return inside, time_mean


SAMPLES = st.builds(
    sample,
    st.sampled_from([-86_400 * 35, -3600, 0, 86_400]).flatmap(lambda base: st.integers(base, base + 7300)),
    st.integers(-9, 9) | st.just(math.nan),
    st.sampled_from([0, 0, 0, 1, 3]),
    st.sampled_from(list(GROUPS)),
)


@pytest.mark.timeout(300)
@settings(max_examples=4)
@given(st.lists(st.tuples(st.lists(SAMPLES, min_size=1, max_size=15), st.booleans()), min_size=1, max_size=4))
def test_samples_in_any_order_and_any_number_of_times_give_the_same_history(new_store, flushes):
    with (
        closing(new_store()) as store,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(compaction, "SMALL_FILE", 0)
        patch.setattr(compaction, "LARGEST_FILE", 1000)
        patch.setattr(history, "ROWS_AT_ONCE", 5)
        for rows, compact in [*flushes, flushes[0]]:
            add(store, *rows, compact=compact)
        archive = Archive(store.place)
        for pv in GROUPS:
            distinct = {repr(row): row for rows, _ in flushes for row in rows if row.pv == pv}
            rows = sorted(distinct.values(), key=lambda row: row.time)
            table = archive.read(pv)
            assert [time.value for time in table["time"]] == [row.time for row in rows]
            assert str(table["value"].to_pylist()) == str([row.value for row in rows])
            for seconds in (3600, 86_400, 7 * 86_400, 25_000):
                bins = archive.read(pv, bin=seconds)
                assert sum(bins["count"].to_pylist()) == sum(
                    row.severity < 3 and row.value == row.value for row in rows
                )
                for start, found in zip(
                    bins["time"].cast("int64").to_pylist(), bins.drop(["time"]).to_pylist(), strict=True
                ):
                    inside, time_mean = expected_bin(rows, start, seconds * SECOND)
                    assert found["count"] == len(inside)
                    if inside:
                        statistics = [np.mean(inside), min(inside), max(inside), np.std(inside), inside[0], inside[-1]]
                        assert [found[k] for k in ("mean", "min", "max", "std", "first", "last")] == pytest.approx(
                            statistics
                        )
                    if time_mean is not None or not inside:
                        assert found["time_mean"] == pytest.approx(time_mean)


def test_a_bad_query_gets_one_line(store):
    for arguments, message in [
        (["aa"], "unknown PV 'aa' (did you mean 'a'?)"),
        (["'; DROP TABLE pv; --\\"], "unknown PV"),
        (["a", "--from", "last week"], "'last week' is not a time"),
        (["a", "--from", "2025-01-01", "--to", "2024-01-01"], "before it starts"),
        (["a", "--bin", "1m"], "'1m' is not a duration"),
        (["a", "--bin", "0s"], "a bin is from 1ms"),
    ]:
        code, out, err = verb("query", store.place, *arguments)
        assert (code, out) == (1, "")
        (line,) = err.splitlines()
        assert message in line


def test_every_column_comes_back_once(store):
    values = {"int64": 2**53 + 1, "string": "'Ω\\ %(x)s {db}", "float64[]": np.array([1.5, 2]), "enum": 1}
    values |= {"int16[]": np.array([], int), "string[]": ["a", ""], "uint64": 2**64 - 1, "json": ""}
    rows = [Row("a", at - 3, kind, value, 1, 4) for at, (kind, value) in enumerate(values.items())]
    rows += [Row("a", 9, "string", text, 0, 0, Flag.REPEATED, received=at) for at, text in enumerate("xyx")]
    rows += [Row("a", 10, "float64", 1.0, 0, 0, Flag.RESTAMPED, 10, 0), gap("a", 11, Status.COMM)]
    for compact in (False, True):
        add(store, *rows, compact=compact)
        with histories(Archive(store.place), ["a"]) as (found,):
            assert pa.concat_tables(found.samples(None, None)).to_pylist() == to_table(rows).to_pylist()
            assert found.count(-10, 20) == len(rows) - 1


def test_state_metadata_and_a_crash_outlive_the_archiver(new_store):
    flush = Flush.of([sample(0, 1)], GROUPS, [("a", 1, {"egu": "V"}), ("a", 2, {"egu": "V"}), ("a", 3, {"egu": "A"})])
    flush.state = {"alive": NEW_YEAR + SECOND, "changes": ["it's"]}
    with closing(new_store()) as store:
        store.append(flush)
    with closing(opened(store.place)) as again:
        again.mark_crash()
        assert (again.identity, again.state("changes")) == (store.identity, ["it's"])
        assert again.known()["a"] == ("one", NEW_YEAR + SECOND + 1)
    assert Archive(store.place).read("a")["value"].to_pylist() == [1, None]
    assert Archive(store.place).metadata("a") == [{"since": 1, "egu": "V"}, {"since": 3, "egu": "A"}]


def test_a_hole_in_a_feed_is_a_gap_until_it_closes(store):
    store.append(Flush(groups={"a": "one"}, feeds={"a": "S:"}, state={"feed S:": {"holes": [NEW_YEAR + 70 * SECOND]}}))
    add(store, sample(0, 1), sample(300, 2))
    archive = Archive(store.place)
    assert archive.read("a")["value"].to_pylist() == [1, None, 2]
    assert archive.read("a", bin=60)["mean"].to_pylist() == [1, 1, None, 2]
    store.append(Flush(state={"feed S:": {"holes": []}}))
    assert archive.read("a", bin=60)["mean"].to_pylist() == [1, 1, 1, 1, 1, 2]


def test_retention_spares_the_value_in_force_summaries_and_other_groups(store):
    now = (time.time_ns() - NEW_YEAR) // SECOND
    add(store, *(sample(now - days * 86_400, days, pv=pv) for days in (90, 80, 40, 30, 1) for pv in "ac"))
    archive = Archive(store.place)
    for _ in range(2):
        store.age("one", Group(retention="10d", summary_retention="60d"), None, lambda: True)
    assert archive.read("a")["value"].to_pylist() == [30, 1]
    assert [row["mean"] for row in archive.read("a", bin="1d").to_pylist() if row["count"]] == [80, 40, 30, 1]
    store.erase("a")
    assert "a" not in archive.pvs()
    store.append(Flush(groups=GROUPS))
    assert (len(archive.read("a")), len(archive.read("a", bin="1d")), len(archive.read("c"))) == (0, 0, 5)


@pytest.mark.parametrize("plain", [(), (4000, 90_000, 200_000), (30, 3990, 200_000)], ids=["alone", "after", "among"])
def test_samples_that_the_first_release_stored_under_val_are_read_with_the_plain_name(store, plain):
    old, groups = (0, 20, 3700, 3995), GROUPS | {"a.VAL": "two"}
    rows = [*(sample(at, at, pv="a.VAL") for at in old), *(sample(at, at) for at in plain)]
    store.append(Flush(groups=groups))
    store.append(Flush.of([*rows, *(row._replace(pv="c") for row in rows)], groups))
    store.compact({"": [60, 3600]})
    archive = Archive(store.place)
    assert archive.pvs("a*") == ["a"] and set(archive.read("a.VAL")["pv"].to_pylist()) == {"a"}
    for start, period in (
        (None, None),
        (NEW_YEAR + 3999 * SECOND, None),
        (None, "1h"),
        (NEW_YEAR + 3800 * SECOND, "2min"),
    ):
        merged, whole = (archive.read(pv, start and np.datetime64(start, "ns"), None, period).drop("pv") for pv in "ac")
        assert len(whole) and repr(merged.to_pylist()) == repr(whole.to_pylist())


def test_an_import_and_an_archiver_take_turns_and_each_finishes_what_the_other_left(store, monkeypatch):
    def import_(*rows):
        (flush := Flush(groups={row.pv: "imported" for row in rows})).add_table("one", to_table(rows))
        guest.append(flush)

    def interrupt():
        if not refusals:
            add(store, sample(4, 16), compact=False)
            with pytest.raises(StationError) as refusal:
                store.compact(PERIODS)
            refusals.append(refusal)
        return True

    monkeypatch.setattr(interface, "LONGEST_WAIT", 0)
    archive, refusals = Archive(store.place), []
    with closing(open_store(store_at(store.place), "main", guest=True)) as guest:
        add(store, sample(0, 1), sample(1, 2), compact=False)
        import_(sample(1, 2), sample(2, 4), sample(0, 0, pv="new"))
        guest.compact(PERIODS, interrupt)
        assert refusals[0].match("another process has been compacting")
        import_(sample(3, 8))
    store.compact(PERIODS)
    assert archive.read("a")["value"].to_pylist() == [1, 2, 4, 8, 16]
    (day,) = archive.read("a", bin="day", zone="Asia/Kolkata", median=True).to_pylist()
    assert (day["count"], day["mean"], day["median"], archive.read("a", bin="1d")["mean"][0].as_py()) == (
        5,
        6.2,
        4,
        6.2,
    )
    assert [store.catalogue()[pv][:3] for pv in ("a", "new")] == [("one", None, True), ("imported", None, False)]
    assert not store.backlog()
