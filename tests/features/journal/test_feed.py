import json
import shutil
import signal
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import psutil
import pytest
from p4p.client.thread import RemoteError

from stationioc import Archive
from stationioc.batchlog import BatchLog
from stationioc.serve.loopback import free_port
from stationioc.serve.pva.extras import as_bytes
from stationioc.tools.benchmarks.relay import Relay
from support import fetch_json, printed, query, shared, stationioc, time_of, until, verb

STATION = """
    ioc: top
    prefix: "T:"
    state: state
    journal: {max_size: 10MB}
    devices:
      dev:
        driver: script
        records:
          x: {type: ai, scan: I/O Intr, adel: -1}
    records:
      set: {type: ao, val: 5, egu: V}
      mode: {type: mbbo, states: [Off, On], val: 1}
      big: {type: int64out}
      note: {type: lso}
      trace: {type: waveform, ftvl: short, nelm: 4}
      words: {type: waveform, ftvl: string, nelm: 2}
      secret: {type: ao, val: 1, archive: false}
      calm: {type: ao, archive: {mode: scan, period: 1h}}
"""
ARCHIVER = "{archiver: low, prefix: 'A:', store: store, groups: {g: {iocs: ['T:']}}}"


def values(store, pv):
    code, out, _ = verb("query", store, pv, "--format", "json")
    return [row["value"] for row in json.loads(out)] if code == 0 else []


def frames(folder):
    log = BatchLog(folder, "journal")
    log.scan()
    return [(segment, frame) for segment in log.segments for frame in log.read(segment, 0)]


def put_in_a_batch_of_its_own(ca, pv, value):
    assert ca.put(pv, value)
    before = ca.get("T:ioc:journal:batches")
    until(lambda: ca.get("T:ioc:journal:batches") > before)


def test_the_examples(lab):
    lab.run(shared("examples/journal.yaml"))
    port = free_port()
    lab.run(shared("examples/collector.yaml"), "-m", f"STORE={lab.folder}/store,HTTP={port}")

    def whole():  # not at once, as live data comes before the backlog
        counts = values(lab.folder / "store", "TOP:scaler:count99")
        return counts and counts == list(range(len(counts)))

    until(whole, step=0.1)
    until(lambda: len(fetch_json(port, "/mgmt/bpl/getAllPVs")) == 100)
    assert fetch_json(port, "/mgmt/bpl/getPVStatus", pv="TOP:scaler:count0")[0]["status"] == "Being archived"


def test_every_type_an_outage_a_reload_a_clock_step_and_a_wipe(lab):
    station, store = lab.run(STATION), lab.folder / "store"
    with closing(Relay(station.ports)) as relay:
        archiver = lab.run(ARCHIVER, env=relay.settings)
        ca, health = lab.ca(), lab.ca(archiver)
        lab.pva().put("T:big", {"value": 2**62 + 1})
        assert ca.put("T:note.VAL$", "Ω" * 50) and ca.put("T:trace", [1, -2, 3]) and ca.put("T:words", [b"a", b"b"])
        assert ca.put("T:calm", 1) and ca.put("T:calm", 2)
        now = time_of(ca.read("T:calm"))
        ca.publish("T:dev", ["x"] * 5, [1, 2, 1, 3, 4], times=[now, now, now, now - 3600 * 10**9, 0])
        until(lambda: len(values(store, "T:dev:x")) == 5)
        rows = Archive(store).read("T:dev:x").select(["value", "flags"]).to_pylist()
        assert [tuple(row.values()) for row in rows] == [(3, 8), (1, 0), (2, 16), (1, 16), (4, 4)]
        expected = {"big": 2**62 + 1, "note": "Ω" * 50, "trace": [1, -2, 3], "words": ["a", "b"], "mode": 1}
        assert {key: values(store, f"T:{key}")[-1] for key in expected} == expected
        assert "T:secret" not in Archive(store).pvs() and not Archive(store).pvs("T:ioc:*")
        until(lambda: health.get("A:ioc:connected") == 9 and health.get("A:ioc:backlog") == 0)

        relay.cut()
        until(lambda: values(store, "T:set") == [5, None])
        assert query(store, "T:set")[-1]["status"] == "9"
        assert ca.put("T:set", 6) and ca.put("T:set.EGU", "kV")
        station.path.write_text(station.path.read_text().replace("big: {type: int64out}", "new: {type: ao, val: 9}"))
        assert ca.put("T:ioc:reload", 1) and ca.put("T:set", 10)
        until(lambda: health.get("A:ioc:lag") > 1 and health.get("A:ioc:missing") == "T:*")
        relay.heal()
        until(lambda: values(store, "T:set") == [5, 6, 10])
        assert values(store, "T:big") == [2**62 + 1, None] and values(store, "T:new") == [9]
        assert [version["egu"] for version in Archive(store).metadata("T:set")] == ["V", "kV"]
        assert sum(Archive(store).read("T:set", bin="1h")["count"].to_pylist()) == 3

        assert station.stop() == 0
        station.start()
        until(lambda: values(store, "T:set") == [5, 6, 10, None, 10])
        until(lambda: values(store, "T:calm") == [2, None, 2])  # the first was taken at the stop, so comes as backlog
        station.stop(signal.SIGKILL)
        shutil.rmtree(lab.folder / "state/top/journal")
        station.start()
        until(lambda: values(store, "T:set") == [5, 6, 10, None, 10, None, 10])
        until(lambda: health.alarm("A:ioc:group:g:lost")[0] == "MAJOR")

        relay.cut()  # the end of this run comes only by hand, and the running archiver must not take it for lost
        until(lambda: health.get("A:ioc:missing") == "T:*")
        assert lab.ca(station).put("T:set", 11) and station.stop() == 0
        printed("import", store, lab.folder / "state/top")
        shutil.rmtree(lab.folder / "state/top/journal")
        station.start()
        relay.heal()
        assert until(lambda: (found := values(store, "T:set")).count(11) == 2 and found)[6:] == [10, 11, None, 11]


def test_damage_and_malformed_batches_are_gaps_and_a_copy_imports_the_same(lab):
    station, folder = lab.run(STATION), lab.folder / "state/top/journal"
    ca = lab.ca()
    until(lambda: ca.get("T:ioc:journal:batches"))  # or the first would be taken for that of the first put
    for value in (11, 12, 13, 14):
        put_in_a_batch_of_its_own(ca, "T:set", value)
    assert ca.put("T:set", 15)
    station.stop()
    shutil.copytree(folder, lab.folder / "stick/journal")
    (segment, _), *_ = found = frames(folder)
    damaged, malformed = found[-4][1], found[-2][1]
    content = segment.path.read_bytes().replace(damaged.data, bytes(len(damaged.data)))
    content = content.replace(malformed.packed(), malformed._replace(data=zlib.compress(b"{}\n")).packed())
    segment.path.write_bytes(content + b"torn")
    station.start()
    archiver, store = lab.run(ARCHIVER), lab.folder / "store"
    until(lambda: values(store, "T:set") == [5, 11, None, 13, None, 15, None, 15])
    health = lab.ca(archiver)
    until(lambda: health.get("A:ioc:group:g:refused") == 1)
    assert "is refused" in health.get("A:ioc:group:g:errors.VAL$")
    for request in (b"", b"[1]", b'[1, "a", null, "", "", ["r", "x", 1, 1, false]]'):
        with pytest.raises(RemoteError):
            lab.pva().rpc("T:ioc:journal:feed", as_bytes(request))
    with pytest.raises(RemoteError, match="format 2"):
        lab.pva().rpc("T:ioc:journal:feed", as_bytes(b"[2]"))
    archiver.stop()

    for target in (store, lab.folder / "other", lab.folder / "other"):
        assert "T:set: 6 samples" in printed("import", target, lab.folder / "stick")
    assert values(lab.folder / "other", "T:set") == [5, 11, 12, 13, 14, 15, None]
    assert [value for value in values(store, "T:set") if value] == [5, 11, 12, 13, 14, 15, 15]
    code, _, errors = verb("import", lab.folder / "third", folder)
    assert code == 1 and "damaged or missing" in errors and "refused" in errors


def test_a_full_journal_a_capped_backfill_and_a_failing_disk(lab):
    noise = "n: {driver: sim, records: {w: {type: waveform, nelm: 1500, scan: fast, io: {signal: noise}}}}"
    station = lab.run(f"""
        {{ioc: top, prefix: "T:", state: state, journal: {{max_size: 400kB}}, devices: {{{noise}}},
         records: {{set: {{type: ao, val: 5}}}}}}
    """)
    ca, store = lab.ca(), lab.folder / "store"
    warnings = ca.monitor("T:ioc:journal:unfetched")
    until(lambda: ca.alarm("T:ioc:journal:lost")[0] == "MAJOR")
    assert any(event.metadata.severity for event in warnings[:-1])
    assert ca.put("T:n:w.SCAN", "Passive")
    assert sum(path.stat().st_size for path in (lab.folder / "state/top/journal").glob("*.journal")) <= 400_000

    limits = psutil.Process(station.process.pid)
    limits.rlimit(psutil.RLIMIT_FSIZE, (0, psutil.RLIM_INFINITY))
    for value in range(6, 12):
        put_in_a_batch_of_its_own(ca, "T:set", value)
    assert ca.alarm("T:ioc:journal:writable")[0] == "MAJOR" and "journal" in ca.get("T:ioc:error.VAL$")
    archiver = lab.run(ARCHIVER.replace("['T:']", "['T:'], backfill: 1kB/s"))
    assert ca.put("T:set", 12)
    until(lambda: 12 in values(store, "T:set"))
    health = lab.ca(archiver)
    until(lambda: health.get("A:ioc:connected") and health.get("A:ioc:backlog") > 0)
    assert 6 not in values(store, "T:set")
    assert stationioc("group", "set", "A:", "g", "backfill=", env=lab.env).returncode == 0
    assert health.put("A:ioc:change.VAL$", '{"action": "pause", "group": "g"}')
    assert health.put("A:ioc:change.VAL$", '{"action": "resume", "group": "g"}')
    until(lambda: values(store, "T:set") == list(range(5, 13)))  # the 5 is from a snapshot: its sample has gone
    limits.rlimit(psutil.RLIMIT_FSIZE, (psutil.RLIM_INFINITY,) * 2)
    assert ca.put("T:set", 13)
    until(lambda: ca.get("T:ioc:journal:writable") == 1 and ca.get("T:ioc:journal:unfetched") < 10)
    station.stop()
    assert np.all(np.diff([frame.number for _, frame in frames(lab.folder / "state/top/journal")]) == 1)


def test_requests_that_cross_a_stop_are_no_error(lab):
    station, client, answers = lab.run(STATION), lab.pva(), []

    def keep_asking():
        while station.process.poll() is None:
            answers.append(client.rpc("T:ioc:journal:feed", as_bytes(b"[2]"), timeout=0.5, throw=False))

    with ThreadPoolExecutor(24) as pool:
        try:
            for _ in range(24):
                pool.submit(keep_asking)
            until(lambda: sum(isinstance(answer, RemoteError) for answer in answers[:]) > 200)
        finally:
            code = station.stop()
    assert code == 0 and not station.said("ERROR"), station.output


def test_progress_from_a_later_release_stops_the_journal_and_not_the_ioc(lab):
    progress = lab.write("state/top/journal/archivers.json", later := '{"format": 2}')
    ca = lab.ca(ioc := lab.run(STATION))
    until(lambda: "archivers.json has format 2" in ca.get("T:ioc:error.VAL$"))
    assert ca.put("T:set", 6)
    ioc.stop()
    assert progress.read_text() == later


def test_chaos():
    done = stationioc("bench", "chaos", "--seconds", 0.1, "--json")
    assert done.returncode == 0, done.stderr
    for archiver in ("archiver a", "archiver b"):
        figures = json.loads(done.stdout)[archiver]
        assert figures["samples in the journal"] > 1000
        assert figures["missing from the archive"] == figures["stored more than once"] == 0
