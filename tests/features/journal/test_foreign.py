"""A journal that keeps the PVs of the C IOC of EPICS base."""

import json
import signal
import time
import zlib
from contextlib import closing
from itertools import groupby

import numpy as np
import pytest

from stationioc import Archive, StationError
from stationioc.archive.collect.feed_rows import Decoder
from stationioc.features.journal import feed, foreign
from stationioc.features.journal.codec import Catalogue, JournalBatch
from stationioc.features.journal.reader import Ask
from stationioc.serve.loopback import free_port
from stationioc.serve.pva.extras import as_bytes, bytes_of
from stationioc.tools.benchmarks.relay import Relay
from support import printed, shared, time_of, until, verb

COUNTER = """
    record(calc, "OLD:count") { field(CALC, "VAL+1") field(SCAN, ".1 second") }
    record(ai, "OLD:temp") { field(VAL, 20) field(PINI, YES) field(EGU, K) }
"""
TYPES = """
    record(ao, "n1") { field(VAL, 1) field(PINI, YES) field(EGU, V) field(HIGH, 5) field(HSV, MINOR) }
    record(int64out, "n2") { field(VAL, 4611686018427387905) field(PINI, YES) }
    record(mbbo, "mode") { field(ZRST, Off) field(ONST, On) field(VAL, 1) field(PINI, YES) }
    record(stringout, "note") { field(VAL, first) field(PINI, YES) }
    record(waveform, "trace") { field(FTVL, SHORT) field(NELM, 4) }
    record(waveform, "words") { field(FTVL, STRING) field(NELM, 2) }
    record(ao, "later") { field(VAL, 8) field(PINI, YES) }
    record(ao, "grouped") { field(VAL, 9) field(PINI, YES) info(Q:group, {"group": {"a": {+channel: "VAL"}}}) }
"""
ARCHIVER = "{archiver: low, prefix: 'A:', store: store, groups: {g: {iocs: ['T:']}}}"


def rows(store, pv):
    code, out, _ = verb("query", store, pv, "--format", "json")
    return json.loads(out) if code == 0 else []


def values(store, pv):
    return [row["value"] for row in rows(store, pv)]


def story(store, pv):
    """Its values, each once while it holds, and for a gap the status."""
    return [
        each for each, _ in groupby(f"gap {r['status']}" if r["value"] is None else r["value"] for r in rows(store, pv))
    ]


def stretches(store):
    """Of the counter, between gaps."""
    return [list(part) for is_gap, part in groupby(values(store, "OLD:count"), lambda v: v is None) if not is_gap]


def is_unbroken(counts):
    return counts == list(range(int(counts[0]), int(counts[0]) + len(counts)))


def test_the_example_has_no_hole_and_shows_each_absence(lab):
    old, store = lab.c_ioc(COUNTER), lab.folder / "archive"
    station, there = lab.run(shared("examples/beside.yaml")), lab.ca(old)
    here = lab.ca(station)
    with closing(Relay(station.ports)) as relay:
        macros = f"STORE={store},HTTP={free_port()}"
        archiver = lab.run(shared("examples/collector.yaml"), "-m", macros, env=relay.settings)
        until(lambda: values(store, "OLD:count") and values(store, "TOP:old:temp") == [20])
        assert not here.has("OLD:count") and here.get("TOP:ioc:journal:pvs") == 1

        relay.cut()
        until(lambda: values(store, "OLD:count")[-1] is None)
        archiver.stop(signal.SIGKILL)
        cut_at = there.get("OLD:count")
        until(lambda: there.get("OLD:count") > cut_at + 10)
        relay.heal()
        archiver.start()
        until(lambda: len(found := stretches(store)) == 1 and found[0][-1] > cut_at + 10)
        assert is_unbroken(stretches(store)[0])

        station.stop(signal.SIGKILL)
        station.start()
        here = lab.ca(station)
        until(lambda: len(stretches(store)) == 2 and story(store, "TOP:old:temp") == [20, "gap 18", 20])

        old.stop(signal.SIGKILL)
        until(lambda: here.alarm("TOP:ioc:journal:disconnected")[0] == "MAJOR")
        assert here.get("TOP:ioc:journal:missing.VAL$") == "OLD:count"
        old.start()
        until(lambda: len(stretches(store)) == 3 and here.alarm("TOP:ioc:journal:disconnected")[0] == "NO_ALARM")
    assert all(map(is_unbroken, stretches(store)))
    assert [each for each in story(store, "OLD:count") if isinstance(each, str)][:2] == ["gap 18", "gap 9"]


def test_types_a_burst_a_reload_a_change_of_type_and_an_old_archiver(lab):
    old = lab.c_ioc(TYPES)
    listed = "['n{1..1}', 'pva://n2', mode, 'ca://note.VAL', trace, 'pva://words', 'pva://group']"
    station = lab.run(
        f"{{ioc: t, prefix: 'T:', state: s, records: {{own: {{type: ao, val: 2}}}}, journal: {{pvs: {listed}}}}}"
    )
    lab.run(ARCHIVER)
    there, here, store = lab.ca(old), lab.ca(station), lab.folder / "store"
    until(lambda: here.get("T:ioc:journal:disconnected") == 0)
    assert there.put("trace", [1, -2, 3]) and there.put("words", [b"a", b"b"])
    for value in range(2, 301):
        assert there.put("n1", value)
    expected = {"n2": [2**62 + 1], "mode": [1], "note": ["first"], "trace": [[1, -2, 3]], "words": [["a", "b"]]}
    until(lambda: {pv: story(store, pv) for pv in expected} == expected and 300 in values(store, "n1"))
    assert story(store, "n1") == list(range(1, 301)) and json.loads(values(store, "group")[0])["a"]["value"] == 9
    archive = Archive(store)
    last = archive.read("n1")[-1:]
    assert (last["time"][0].value, last["severity"][0].as_py()) == (time_of(there.read("n1")), 1)
    assert (archive.metadata("n1")[-1]["egu"], archive.metadata("mode")[-1]["states"]) == ("V", ["Off", "On"])

    station.path.write_text(station.path.read_text().replace("mode,", "later,"))
    assert here.put("T:ioc:reload", 1)
    until(lambda: story(store, "mode") == [1, "gap 18"] and story(store, "later") == [8])
    assert here.alarm("T:ioc:error")[0] == "NO_ALARM"

    # As the first release asks, and as it reads: one zlib stream each, and only names under the prefix.
    def ask(what):
        request = json.dumps([1, "old", None, "", "", what]).encode()
        return feed.parse_reply(bytes_of(lab.pva().rpc("T:ioc:journal:feed", as_bytes(request))), b"", what)

    lot = ask(Ask(ask(None).run, 0)).lot
    catalogue = json.loads(zlib.decompress(lot.catalogue))
    assert list(catalogue) == ["prefix", "rows", "names", "kinds", "metadata"] and catalogue["names"] == ["T:own"]
    batches = [JournalBatch.decode(zlib.compress(zlib.decompress(f.data))) for f in lot.frames if not f.snapshot]
    assert [value for batch in batches for value in batch.values] == [2]

    old.stop()
    old.command[-1] = str(lab.write("other.db", 'record(stringout, "n1") { field(VAL, text) field(PINI, YES) }'))
    old.start()
    until(lambda: story(store, "n1")[-3:] == [300, "gap 9", "text"])
    assert [version["type"] for version in Archive(store).metadata("n1")] == ["float64", "string"]
    assert "too old" in here.get("T:ioc:error.VAL$")
    station.stop()
    printed("import", lab.folder / "copy", lab.folder / "s/t")
    assert story(lab.folder / "copy", "n1") == [*range(1, 301), "gap 9", "text", "gap 9"]


def test_a_burst_is_whole_and_a_clock_that_is_ahead_hides_no_gap(lab):
    source = lab.run("{ioc: s, devices: {d: {driver: script, records: {x: {type: ai, scan: I/O Intr}}}}}")
    mirror = "m: {driver: epics, records: {x: {type: ai, io: {pv: 'pva://d:x'}}}}"
    station = lab.run(f"{{ioc: t, prefix: 'T:', state: s, journal: {{pvs: 'd:x'}}, devices: {{{mirror}}}}}")
    there, here, ahead, burst = lab.ca(source), lab.ca(station), time.time_ns() + 600 * 10**9, list(range(1000, 0, -1))
    until(lambda: here.get("T:ioc:device:m:connected") and not here.get("T:ioc:journal:disconnected"))
    there.publish("d", ["x"] * 1000, burst, times=list(range(ahead, ahead + 1000)))
    lab.run(ARCHIVER)
    store = lab.folder / "store"
    until(lambda: story(store, "d:x") == burst == [each for each in story(store, "T:m:x") if each in burst])
    station.stop(signal.SIGKILL)
    station.start()
    until(lambda: story(store, "d:x")[-3:] == [1, "gap 18", 1])


def test_what_does_not_fit_is_counted_and_marked(monkeypatch):
    class NoClients:
        def subscribe(self, protocol, sink):
            pass

    monkeypatch.setattr(foreign, "CAPACITY", 2 * (foreign.SAMPLE_SIZE + 8))
    pvs, seconds = foreign.ForeignPvs(NoClients()), int(time.time()) + 10
    pvs.add({"x": "ca"})
    for value in range(5):
        pvs.taps["x"].sample("float64[]", np.array([float(value)]), seconds + value, 0, 0, 0)
    pvs.resume(float("inf"))
    catalogue = Catalogue("T:", [], [], [], [], ["x"])
    empty = JournalBatch(*(np.zeros(0, kind) for kind in "qqdBBB"), {}, {}, {}).encode()
    decoder = Decoder(catalogue.encode())
    table = decoder.table([decoder.decode(empty + pvs.take().encode({"x": 0}), 0)], ())
    assert pvs.dropped == 3
    assert table["values"].to_pylist() == [[0], [1], None, [4]] and table["status"].to_pylist() == [0, 0, 15, 0]
    with pytest.raises(StationError, match="format 2"):
        decoder.decode(empty + zlib.compress(b'{"format": 2}'), 0)
    with pytest.raises(ValueError, match="annex"):
        decoder.decode(empty + zlib.compress(b'{"format": 1}') + empty, 0)


@pytest.mark.parametrize(
    ("pv", "message"),
    [("pva://T:x.EGU", "T:x is a record of this IOC"), ("T:ioc:error", "this IOC"), ("a*", "pattern")],
)
def test_a_bad_name_is_refused_at_its_line(plan, pv, message):
    with pytest.raises(StationError, match=f"ioc.yaml:7: .*{message}"):
        plan(f"ioc: t\nprefix: 'T:'\nrecords: {{x: {{type: ao}}}}\njournal:\n  pvs:\n    - fine\n    - '{pv}'\n")
