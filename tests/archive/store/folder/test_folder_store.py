import sqlite3
from contextlib import closing

import pandas as pd
import pytest
from stores import PERIODS, add, opened, sample

from stationioc import Archive, StationError
from stationioc.archive.collect.inlet import Inlet
from stationioc.archive.collect.intake import ROW_SIZE, Intake
from stationioc.archive.collect.sieve import Sieve
from stationioc.archive.model import Group
from stationioc.archive.store.flush import unpack
from stationioc.archive.store.folder import files


def test_compaction_that_is_cut_short_loses_and_repeats_nothing(tmp_path, monkeypatch):
    rows = [sample(day * 86_400, day) for day in range(0, 90, 3)]
    write = files.write
    for allowed in range(0, 8, 2):
        calls = iter(range(allowed))

        def failing(path, table, calls=calls):
            write(path, table)
            if next(calls, None) is None:
                raise OSError(28, "No space left on device")

        monkeypatch.setattr(files, "write", failing)
        with closing(opened(tmp_path)) as store, pytest.raises(StationError, match="No space left"):
            add(store, *rows, *(sample(day * 86_400 + allowed, 0, pv="c") for day in (0, 31, 60)))
        assert Archive(tmp_path).read("a")["value"].drop_null().to_pylist() == [row.value for row in rows]
    monkeypatch.undo()
    with closing(opened(tmp_path)) as store:
        store.compact(PERIODS)
    assert pd.read_parquet(tmp_path / "raw/one").sort_values("time")["value"].dropna().tolist() == [
        row.value for row in rows
    ]
    assert sum(Archive(tmp_path).read("a", bin="1d")["count"].to_pylist()) == len(rows)


def test_a_full_intake_counts_its_losses_and_marks_them():
    intake, stored = Intake({}, capacity=10 * ROW_SIZE), []
    stream = Inlet(Sieve(intake), "a", "one", Group())
    for number in range(40):
        stream.sample("float64", float(number), 1_700_000_000 + number, 0, 0, 0)
        if number in (29, 39):
            with intake.oldest() as flush:
                stored += unpack(flush.batches[0][2])["value"].to_pylist()
    assert stored == [*range(10), None, *range(30, 40)]
    assert intake.counts == {"received": 40, "stored": 20, "dropped": 20}


def test_damage_and_later_formats_are_named(tmp_path):
    with pytest.raises(StationError, match="not an archive"):
        Archive(tmp_path)
    with closing(opened(tmp_path)) as store:
        add(store, sample(0, 1))
    (path,) = tmp_path.glob("raw/*/*.parquet")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(StationError, match=f"cannot read {path}"):
        Archive(tmp_path).read("a")
    with closing(sqlite3.connect(tmp_path / "catalogue.sqlite")) as db:
        db.execute("PRAGMA user_version = 99")
    for opener in (Archive, opened):
        with pytest.raises(StationError, match="has format 99"):
            opener(tmp_path)
    (tmp_path / "catalogue.sqlite").unlink()
    with pytest.raises(StationError, match="has samples but no catalogue"):
        opened(tmp_path)
