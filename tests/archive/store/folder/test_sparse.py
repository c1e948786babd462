"""Summaries that are left out are, to any reader, as if they were stored."""

import shutil
import sqlite3
from contextlib import closing

from stores import add, opened, sample

from stationioc import Archive
from stationioc.archive.model import Group
from stationioc.archive.store.folder import sparse
from stationioc.disk import lock_folder
from support import ROOT, printed, shared, verb


def test_the_gauge_with_its_summaries_takes_little_more_than_a_third_of_its_file(tmp_path):
    printed("import", tmp_path, original := shared("data/diamond_vacuum_gauge_2021.pb"))
    assert 0 < sum(path.stat().st_size for path in tmp_path.rglob("*.parquet")) <= 0.35 * original.stat().st_size
    assert printed("sql", tmp_path, "SELECT count(*), sum(count) FROM summaries_1min").endswith("\n2010,10000\n")


def test_days_are_filled_in_when_they_grow_dense_and_before_their_samples_go(tmp_path, monkeypatch):
    def history(folder):
        def look():
            with closing(sqlite3.connect(folder / "catalogue.sqlite")) as db:
                days.append(db.execute("SELECT count(*) FROM sparse").fetchone()[0])
            answers.append([Archive(folder).read("a", end="2024-01-03", bin=bin) for bin in ("7min", "1h")])

        days, answers = [], []
        with closing(opened(folder)) as store:
            add(store, *(sample(at, at / 7) for at in (-86_400, -50, -10, 5, 20, 86_430)))
            add(store, sample(10, 0.1), sample(20, 20 / 7), sample(3000, 0.3))
            look()
            add(store, *(sample(86_440 + at / 10, at / 3) for at in range(100)))
            add(store, sample(15, 0.7), sample(86_470, 0.9), compact=False)
            look()
            add(store, sample(90_000, 1.1))
            store.age("one", Group(retention="10d"), None, lambda: True)
            look()
        return days, [
            *answers,
            printed("sql", folder, "FROM summaries_1min ORDER BY time"),
            printed("verify", folder)[-6:],
        ]

    days, answers = history(tmp_path / "sparse")
    monkeypatch.setattr(sparse, "DENSE", 0)
    assert (days, ([0, 0, 0], answers)) == ([3, 2, 0], history(tmp_path / "stored"))


def test_a_store_of_format_1_becomes_one_of_format_2_only_when_it_is_written_and_nobody_has_it(tmp_path):
    def state():
        with closing(sqlite3.connect(folder / "catalogue.sqlite")) as db:
            answers = [printed("query", folder, "T:*", *options) for options in ([], ["--bin", "1h"])]
            return db.execute("PRAGMA user_version").fetchone()[0], answers

    shutil.copytree(ROOT / "tests/release/files/store", folder := tmp_path / "store")
    (table := tmp_path / "t.csv").write_text("time,new\n2024-01-01,1\n")
    version, answers = state()
    with lock_folder(folder, "the store"):  # as the first release's archiver does, which takes no turns
        assert "already in use" in verb("import", folder, table)[2]
    assert (version, state()) == (1, (1, answers))
    printed("import", folder, table)
    assert state() == (2, answers)
    printed("verify", folder)
