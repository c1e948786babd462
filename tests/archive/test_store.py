import math
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stationioc import Archive, StationError, Status
from stationioc.archive import compaction, files, history
from stationioc.archive.catalogue import unpack
from stationioc.archive.flush import Flush
from stationioc.archive.intake import ROW_SIZE, Intake
from stationioc.archive.samples import Row
from stationioc.archive.store import Store, gap
from stationioc.archive.stream import Stream
from stationioc.layout.archiver import Group
from stationioc.times import DAY, SECOND, parse_time
from support import query, verb

NEW_YEAR = parse_time("2024-01-01")
GROUPS = {"a": "one", "b^+{/}": "one", "c": "two"}
PERIODS = {"": [60, 3600, 86_400]}


def open_store(folder):
    store = Store(folder)
    store.append(Flush(groups=GROUPS))
    return store


@pytest.fixture
def store(tmp_path):
    with closing(open_store(tmp_path)) as store:
        yield store


def sample(seconds, value, severity=0, pv="a"):
    return Row(pv, NEW_YEAR + round(seconds * SECOND), "float64", float(value), severity, severity)


def add(store, *rows, compact=True):
    store.append(Flush.of(rows, GROUPS))
    if compact:
        store.compact(PERIODS)


def test_the_value_in_force_starts_every_range(store):
    add(store, sample(0, 1), sample(90 * 86_400, 2), gap("a", NEW_YEAR + 100 * DAY, Status.COMM))
    archive, second = Archive(store.folder), NEW_YEAR + 90 * DAY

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
    bins = [list(row.values())[1:] for row in query(store.folder, "a", "--bin", "1min")]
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


@settings(max_examples=25)
@given(st.lists(st.tuples(st.lists(SAMPLES, min_size=1, max_size=15), st.booleans()), min_size=1, max_size=4))
def test_samples_in_any_order_and_any_number_of_times_give_the_same_history(flushes):
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(open_store(Path(folder))) as store,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(compaction, "SMALL_FILE", 0)
        patch.setattr(compaction, "LARGEST_FILE", 1000)
        patch.setattr(history, "ROWS_AT_ONCE", 5)
        for rows, compact in [*flushes, flushes[0]]:
            add(store, *rows, compact=compact)
        archive = Archive(folder)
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


def test_compaction_that_is_cut_short_loses_and_repeats_nothing(tmp_path, monkeypatch):
    rows = [sample(day * 86_400, day) for day in range(0, 90, 3)]
    write = files.write
    for allowed in range(0, 12, 3):
        calls = iter(range(allowed))

        def failing(path, table, calls=calls):
            write(path, table)
            if next(calls, None) is None:
                raise OSError(28, "No space left on device")

        monkeypatch.setattr(files, "write", failing)
        with closing(open_store(tmp_path)) as store, pytest.raises(StationError, match="No space left"):
            add(store, *rows, *(sample(day * 86_400 + allowed, 0, pv="c") for day in (0, 31, 60)))
        assert Archive(tmp_path).read("a")["value"].drop_null().to_pylist() == [row.value for row in rows]
    monkeypatch.undo()
    with closing(open_store(tmp_path)) as store:
        store.compact(PERIODS)
    assert pd.read_parquet(tmp_path / "raw/one").sort_values("time")["value"].dropna().tolist() == [
        row.value for row in rows
    ]
    assert sum(Archive(tmp_path).read("a", bin="1d")["count"].to_pylist()) == len(rows)


def test_a_full_intake_counts_its_losses_and_marks_them():
    intake, stored = Intake({}, capacity=10 * ROW_SIZE), []
    stream = Stream(intake, "a", "one", Group())
    for number in range(40):
        stream.sample("float64", float(number), 1_700_000_000 + number, 0, 0, 0)
        if number in (29, 39):
            with intake.oldest() as flush:
                stored += unpack(flush.batches[0][2])["value"].to_pylist()
    assert stored == [*range(10), None, *range(30, 40)]
    assert intake.counts == {"received": 40, "stored": 20, "dropped": 20}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["aa"], "unknown PV 'aa' (did you mean 'a'?)"),
        (["'; DROP TABLE pv; --"], "unknown PV"),
        (["a", "--from", "last week"], "'last week' is not a time"),
        (["a", "--from", "2025-01-01", "--to", "2024-01-01"], "before it starts"),
        (["a", "--bin", "1m"], "'1m' is not a duration"),
        (["a", "--bin", "0s"], "a bin is from 1ms"),
    ],
)
def test_a_bad_query_gets_one_line(store, arguments, message):
    code, out, err = verb("query", store.folder, *arguments)
    assert (code, out) == (1, "")
    (line,) = err.splitlines()
    assert message in line


def test_damage_and_later_formats_are_named(tmp_path):
    with pytest.raises(StationError, match="not an archive"):
        Archive(tmp_path)
    with closing(open_store(tmp_path)) as store:
        add(store, sample(0, 1))
    (path,) = tmp_path.glob("raw/*/*.parquet")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(StationError, match=f"cannot read {path}"):
        Archive(tmp_path).read("a")
    with closing(sqlite3.connect(tmp_path / "catalogue.sqlite")) as db:
        db.execute("PRAGMA user_version = 99")
    for opener in (Archive, open_store):
        with pytest.raises(StationError, match="has format 99"):
            opener(tmp_path)
    (tmp_path / "catalogue.sqlite").unlink()
    with pytest.raises(StationError, match="has samples but no catalogue"):
        open_store(tmp_path)
