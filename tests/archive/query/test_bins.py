"""Calendar bins and medians, against pandas and numpy."""

import io
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from stores import NEW_YEAR, add, opened, sample

from stationioc import Archive, Status
from stationioc.archive.importer import Importer, rows_of
from stationioc.archive.model import Group
from stationioc.archive.query import medians
from stationioc.archive.store.samples import gap
from stationioc.times import DAY, SECOND, parse_time
from support import printed, query, verb

# Around the days on which the zones below change their clocks. Apia's had no 30 December 2011.
DATES = ("2011-12-28", "2018-11-02", "2024-03-29", "2024-04-05", "2024-10-25")
TIMES = np.concatenate([parse_time(date) + np.arange(0, 4 * DAY, 300 * SECOND) for date in DATES])
VALUES = np.random.default_rng(2).normal(size=len(TIMES)).round(2)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with closing(Importer(folder := tmp_path_factory.mktemp("store"), "g")) as importer:
        importer.add(rows_of("x", TIMES, VALUES), [("x", 0, {"type": "float64"})])
        importer.finish()
    return folder


@pytest.mark.parametrize(
    ("zone", "unit"),
    [
        *((zone, "day") for zone in ("Australia/Lord_Howe", "America/Sao_Paulo", "America/Havana", "Pacific/Apia")),
        ("Europe/Berlin", "month"),
        ("Asia/Kathmandu", "month"),
        ("+05:30", "year"),
    ],
)
def test_a_calendar_bin_has_the_samples_of_its_local_date(store, zone, unit):
    local = pd.to_datetime(TIMES, utc=True).tz_convert(zone).tz_localize(None)
    expected = pd.Series(VALUES).groupby(local.to_period(unit[0].upper())).agg(["count", "mean", "last", "median"])
    found = Archive(store).read("x", bin=unit, zone=zone, median=True).to_pandas()
    dates = found["time"].dt.tz_localize(None).dt.to_period(unit[0].upper())
    assert dates.is_unique and dates[found["count"] > 0].tolist() == expected.index.tolist()
    assert len(dates) == len(pd.period_range(dates.min(), dates.max())) - (zone == "Pacific/Apia")
    np.testing.assert_allclose(found[found["count"] > 0][expected.columns], expected, atol=1e-12)


def test_days_of_23_and_25_hours_and_a_range_in_local_time(store, tmp_path):
    def days(first, last, *more):
        return query(store, "x", "--bin", "day", "--zone", "Europe/Berlin", "--from", first, "--to", last, *more)

    assert [(row["time"], int(row["count"]) / 12) for row in days("2024-03-31", "2024-04-02")] == [
        ("2024-03-31T00:00:00+01:00", 23),
        ("2024-04-01T00:00:00+02:00", 24),
    ]
    (long,) = days("2024-10-27T12:00", "2024-10-27T12:00", "--median")
    inside = VALUES[(parse_time("2024-10-26T22:00") <= TIMES) & (parse_time("2024-10-27T23:00") > TIMES)]
    assert (int(long["count"]), float(long["time_mean"])) == (25 * 12, pytest.approx(inside.mean()))
    assert days("2024-10-27", "2024-10-28", "--wide", "--median") == [{"time": long["time"], "x": long["median"]}]
    assert days("1900-01-01", "2011-01-01") == days("2100-01-01", "2101-01-01") == []
    for form in ("csv", "json", "parquet"):
        options = ["--bin", "month", "--zone", "Europe/Berlin", "--from", "2024-10-01", "--median", "--format", form]
        data = printed("query", store, "x", *options).encode(errors="surrogateescape")
        (file := tmp_path / f"t.{form}").write_bytes(data)
        printed("import", tmp_path / "copy", file)
    assert [row["time"] for row in query(tmp_path / "copy", "x:median")] == ["2024-09-30T22:00:00Z"]
    assert str(pd.read_parquet(io.BytesIO(data))["time"][0]) == "2024-10-01 00:00:00+02:00"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--bin", "day", "--zone", "Berlin"], "unknown time zone 'Berlin'"),
        (["--bin", "1d", "--zone", "UTC"], "a zone is for the bins of a calendar"),
        (["--bin", "1month"], "a calendar's bins are day, month, year"),
        (["--median"], "a median is of a bin"),
    ],
)
def test_what_is_refused(store, options, message):
    code, out, error = verb("query", store, "x", *options)
    assert (code, out, message in error) == (1, "", True)


def test_a_median_is_exact_however_few_values_fit_in_memory(tmp_path, monkeypatch):
    random = np.random.default_rng(3)
    bins = [random.normal(size=40), 1 + np.arange(21) * 2.0**-52, [0] * 9 + [5] * 9, [-np.inf, 1e308, 1.5e308, np.inf]]
    bins += [[-2] * 11 + [1], [3, 4]]
    rows = [sample(60 * n + at, value) for n, each in enumerate(bins) for at, value in enumerate(each)]
    with closing(opened(tmp_path)) as store:
        add(store, *rows, sample(50, 9e9, 3), sample(51, np.nan), compact=False)
    for most in (4, 100):
        monkeypatch.setattr(medians, "MOST_VALUES", most)
        found = Archive(tmp_path).read("a", bin=60, median=True)["median"].to_pylist()
        assert found == [np.median(bins[0]), bins[1][10], 2.5, 1.25e308, -2, 3.5]


def test_a_bin_that_has_lost_samples_has_no_median_and_says_so(tmp_path):
    with closing(opened(tmp_path)) as store:
        outage = gap("a", NEW_YEAR + 2 * DAY - 1, Status.COMM)
        add(store, sample(0, 1), sample(1, 2), sample(2, 6), sample(86_400, 7), outage, sample(4 * 86_400, 9))
        assert [row["median"] for row in query(tmp_path, "a", "--bin", "1d", "--median")] == ["2.0", "7.0", "", "9.0"]
        store.age("one", Group(retention="10d"), None, lambda: True)
    code, out, error = verb("query", tmp_path, "a", "--bin", "1d", "--wide", "--statistic", "median")
    assert (code, [line.split(",")[1] for line in out.splitlines()]) == (0, ["a", "", "7.0", "", "9.0"])
    assert error == "1 bins have no median, as some of their samples are gone\n"
