"""Has a release write the files in release/files. Never replace those of an earlier release.

python tests/recording.py FOLDER_WITH_THE_INSTALLED_RELEASE NEW_FOLDER
"""

import shutil
import signal
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from stationioc.serve.loopback import free_port
from support import OK, Lab, program_in, until

STATION = """
    ioc: top
    prefix: "T:"
    state: state
    journal: {max_size: 10MB}
    notify: {urls: "json://127.0.0.1:$(PORT)/"}
    alerts:
      hot: {pv: hv, high: 1000, latch: true}
    records:
      hv: {type: ao, val: 5, egu: V, high: 1200}
      mode: {type: mbbo, states: [Off, Standby, On], val: 0}
      big: {type: int64out, val: 0}
      note: {type: stringout, val: first}
      trace: {type: waveform, ftvl: short, nelm: 4, val: [0], autosave: [VAL]}
"""
ARCHIVER = """
    archiver: low
    prefix: "A:"
    store: store
    summaries: [1h]
    spool: {folder: spool}
    groups: {fed: {iocs: "T:"}, watched: {pvs: x}}
"""
SUPPLY = """
ioc: saving
state: state
devices:
  d:
    driver: box
    prefix: ""
    records:
      mode: {type: mbbo, restore: push, val: 0, states: [Off, Standby, On]}
      hv: {type: ao, restore: push, val: 1, egu: V}
records:
  soft: {type: bo, states: [Out, In]}
"""


def record(lab, program):
    supply = lab.run(SUPPLY, program=program)
    assert all(lab.ca().put(*each) for each in {"mode": 1, "hv": 1500, "hv.HIGH": 1800, "soft": 1}.items())
    supply.stop()

    watched = lab.ca(lab.run("{ioc: x, records: {x: {type: ao, val: 1, egu: K}}}", program=program))
    station = lab.run(STATION, "-m", f"PORT={free_port()}", program=program)
    archiver = lab.run(ARCHIVER, program=program)
    ca = lab.ca(station)

    def put(client, pv, value, counter="A:ioc:stored"):
        health = lab.ca(archiver)
        until(lambda: health.alarm("A:ioc:connected") == OK and health.get("A:ioc:stored"))
        beat = health.get("A:ioc:HEARTBEAT")
        until(lambda: health.get("A:ioc:HEARTBEAT") > beat + 2)
        before = health.get(counter)
        assert client.put(pv, value)
        until(lambda: health.get(counter) > before)

    # These go into Parquet files, as the archiver stops.
    lab.pva().put("T:big", 2**53 + 1)
    assert ca.put("T:mode", "Standby") and ca.put("T:note", "5 µm") and ca.put("T:trace", [1, -2])
    put(ca, "T:hv", 10.5)
    put(watched, "x", 2)
    archiver.stop()
    # These stay in the catalogue's log, and the last in the spool.
    archiver.start()
    put(ca, "T:hv", 20.5)
    put(watched, "x", 3)
    with closing(sqlite3.connect(lab.folder / "store/catalogue.sqlite", isolation_level=None)) as db:
        db.execute("CREATE TRIGGER broken BEFORE INSERT ON batch BEGIN SELECT RAISE(FAIL, 'disk I/O error'); END")
        put(watched, "x", 4, "A:ioc:spooled")
        archiver.stop(signal.SIGKILL)
        db.execute("DROP TRIGGER broken")
    # This is in the journal alone, and its alert finds no one to tell.
    assert ca.put("T:hv", 1500) and ca.put("T:hv.HIHI", 2000)
    until(lambda: ca.get("T:ioc:notify:waiting"))


if __name__ == "__main__":
    release, target = map(Path, sys.argv[1:])
    with TemporaryDirectory() as folder:
        with closing(Lab(Path(folder), free_port())) as lab:
            record(lab, program_in(release))
        for name in ("state", "store", "spool"):
            shutil.copytree(lab.folder / name, target / name, ignore=shutil.ignore_patterns("lock"))
