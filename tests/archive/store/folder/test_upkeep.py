"""Tiers, retention, the spool, and the verbs that work on a store."""

import io
import json
import signal
import sqlite3
import time
from contextlib import closing
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from stationioc import Archive, StationError
from stationioc.archive.importer import Importer, rows_of
from stationioc.archive.model import Group
from stationioc.archive.store.folder import upkeep
from stationioc.archive.store.folder.store import FolderStore
from stationioc.batchlog import BatchLog, Frame, new_run
from stationioc.times import DAY
from support import OK, printed, query, until, verb

TODAY = time.time_ns() // DAY * DAY
DAYS = np.arange(-100, 0)


@pytest.fixture
def folder(tmp_path):
    with closing(Importer(tmp_path / "store", "g")) as importer:
        importer.add(rows_of("daily", TODAY + DAYS * DAY, DAYS * 1.0), [])
        importer.add(rows_of("still", TODAY + DAYS[:2] * DAY, np.array([6.0, 7.0])), [])
        importer.finish()
    return tmp_path / "store"


def age(folder, **settings):
    with closing(FolderStore(folder)) as store:
        store.upkeep.use_cold_folder(folder.parent / "cold")
        store.upkeep.run("g", Group(**settings), lambda: True)


def values(folder, pv, **options):
    return Archive(folder).read(pv, **options)["mean" if "bin" in options else "value"].to_pylist()


def test_old_samples_move_to_the_cold_folder_and_queries_follow(lab, folder):
    server = lab.run("{archiver: a, store: store, cold: cold, groups: {g: {online: 30d}}}")
    until(lambda: len(list(lab.folder.glob("cold/g/g_*_*.parquet"))) >= 3 and values(folder, "daily") == DAYS.tolist())
    assert server.stop() == 0
    age(folder, online="30d")
    assert pd.read_parquet(folder / "raw/g")["value"].min() == -30
    assert printed("sql", folder, "SELECT count(*) AS n FROM samples") == "n\n102\n"
    printed("backup", folder, lab.folder / "copy")
    (lab.folder / "cold").rename(lab.folder / "away")
    (lab.folder / "cold").mkdir()
    for arguments in (("query", folder, "daily"), ("verify", folder), ("sql", folder, "FROM samples")):
        code, _, error = verb(*arguments)
        assert (code, "which is not mounted" in error) == (1, True)
    assert values(folder, "daily", start="-20d")[-1] == -1
    assert values(folder, "daily", bin="1d") == values(lab.folder / "copy", "daily") == DAYS.tolist()


def test_nothing_is_deleted_before_its_copy_is_verified(folder, monkeypatch):
    monkeypatch.setattr(upkeep.shutil, "copyfile", lambda source, target: target.write_bytes(source.read_bytes()[1:]))
    with pytest.raises(StationError, match="the original is kept"):
        age(folder, online="30d")
    assert values(folder, "daily") == DAYS.tolist()
    assert not list(folder.parent.glob("cold/g/*"))


def test_retention_keeps_summaries_longer_and_the_value_in_force(folder):
    age(folder, retention="10d", summary_retention="50d")
    assert values(folder, "daily") == list(range(-11, 0))
    assert values(folder, "daily", bin="1d") == list(range(-51, 0))
    assert values(folder, "still", start="-1d") == [7]
    assert printed("verify", folder).endswith("is whole\n")


def test_verify_names_damaged_missing_and_stray_files(folder):
    damaged, missing, *_ = sorted(folder.glob("raw/g/*"))
    damaged.write_bytes(damaged.read_bytes()[:-1] + b"?")
    missing.rename(stray := missing.with_name("stray.parquet"))
    code, _, errors = verb("verify", folder)
    assert (code, [line.split(": ")[0] for line in errors.splitlines()]) == (1, [*map(str, (damaged, missing, stray))])


def test_formats_and_wide_tables(folder):
    wide = query(folder, "*", "--wide")
    assert [(row["daily"], row["still"]) for row in wide[:3]] == [("-100.0", "6.0"), ("-99.0", "7.0"), ("-98.0", "7.0")]
    assert [row["value"] for row in json.loads(printed("query", folder, "still", "--format", "json"))] == [6, 7]
    data = printed("query", folder, "daily", "--from", "-2d", "--format", "parquet").encode(errors="surrogateescape")
    assert pd.read_parquet(io.BytesIO(data))["value"].tolist() == [-2, -1]
    printed("query", folder, "*", "--plot", folder.parent / "plot.png")
    assert (folder.parent / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert printed("sql", folder, "SELECT max(mean) AS top FROM summaries_1d") == "top\n7.0\n"
    assert "Table with name nothing does not exist" in verb("sql", folder, "FROM nothing")[2]


def test_a_table_is_imported_once_with_its_units(tmp_path):
    (table := tmp_path / "t.csv").write_text("Hut log\ntime;Temp [degC]\n2024-01-01 00:00;1,5\n2024-01-01 01:00;2,5\n")
    for _ in range(2):
        printed("import", tmp_path / "store", table, "--prefix", "HUT:")
    assert pd.read_parquet(tmp_path / "store/raw/imported")["value"].tolist() == [1.5, 2.5]
    assert Archive(tmp_path / "store").metadata("HUT:Temp")[0]["egu"] == "degC"


def test_the_spool_holds_samples_through_a_kill_and_a_backup_is_taken_meanwhile(lab):
    ramp = "{n: {type: ai, scan: fast, io: {signal: ramp}}}"
    lab.run(f"{{ioc: x, pollers: {{fast: 10ms}}, devices: {{d: {{driver: sim, prefix: '', records: {ramp}}}}}}}")
    server = lab.run("{archiver: a, store: store, spool: {folder: spool}, groups: {g: {pvs: n}}}")
    health, store = lab.ca(server), lab.folder / "store"
    until(lambda: values(store, "n") and health.alarm("ioc:writable") == OK)
    printed("backup", store, lab.folder / "copy")
    with closing(sqlite3.connect(store / "catalogue.sqlite", isolation_level=None)) as db:
        db.execute("CREATE TRIGGER broken BEFORE INSERT ON batch BEGIN SELECT RAISE(FAIL, 'disk I/O error'); END")
        before = values(store, "n")
        until(lambda: health.get("ioc:spooled") and health.get("ioc:stored") > len(before) + 100)
        assert health.alarm("ioc:writable") == ("MAJOR", "STATE")
        server.stop(signal.SIGKILL)
        db.execute("DROP TRIGGER broken")
    server.start()
    after = until(lambda: None in (found := values(store, "n")) and found[: found.index(None)])
    assert (len(after) > len(before) + 100, {b - a for a, b in pairwise(after)}) == (True, {1})
    copied = values(lab.folder / "copy", "n")
    assert copied == after[: len(copied)] != []


def test_samples_that_the_store_refuses_wait_in_the_spool_and_hold_up_no_others(lab):
    ioc = lab.run("{ioc: x, records: {a: {type: ao, val: 1}, b: {type: ao, val: 1}}}")
    (lab.folder / "spool").mkdir()
    BatchLog(lab.folder / "spool", "spool").append(new_run(), [Frame(0, 0, False, b"not a flush")], b"", True)
    server = lab.run(
        "{archiver: a, prefix: 'A:', store: store, spool: {folder: spool}, groups: {g: {pvs: a}, h: {pvs: b}}}"
    )
    ca, health, store = lab.ca(ioc), lab.ca(server), lab.folder / "store"
    assert [path.read_bytes() for path in lab.folder.glob("spool/*.bad")] == [b"not a flush"]
    until(lambda: values(store, "a") == values(store, "b") == [1])
    with closing(sqlite3.connect(store / "catalogue.sqlite", isolation_level=None)) as db:
        db.execute("CREATE TRIGGER t BEFORE INSERT ON batch WHEN new.grp = 'g' BEGIN SELECT RAISE(FAIL, 'not g'); END")
        assert ca.put("a", 2)
        until(lambda: health.get("A:ioc:spooled") and "not g" in health.get("A:ioc:error.VAL$"))
        assert ca.put("b", 2)
        until(lambda: values(store, "b") == [1, 2])
        server.stop(signal.SIGKILL)
        server.start()
        assert values(store, "a") == [1] and values(store, "b")[:3] == [1, 2, None]
        server.stop()
        db.execute("DROP TRIGGER t")
    server.start()
    assert values(store, "a")[:2] == [1, 2] and not list(lab.folder.glob("spool/*.spool"))
