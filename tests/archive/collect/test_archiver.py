import csv
import math
import resource
import signal
import time
from itertools import pairwise

import numpy as np
import psutil
import pytest
from p4p.nt import NTScalar, NTTable
from p4p.server import Server
from p4p.server.thread import SharedPV

from stationioc import Archive
from stationioc.records.batch import Flag
from stationioc.serve.loopback import free_port
from support import OK, fetch_json, query, shared, stationioc, time_of, until

PROTOCOLS = pytest.mark.parametrize("protocol", ["ca", "pva"])


def archiver(lab, *pvs, env=None):
    return lab.run(f"{{archiver: a, prefix: 'ARCH:', store: store, groups: {{all: {{pvs: {list(pvs)}}}}}}}", env=env)


def connected(lab, server, count):
    ca = lab.ca(server)
    until(lambda: ca.get("ARCH:ioc:connected") == count)
    return ca


def history(lab, pv, count):
    """The PV's rows, once there are so many."""
    archive = Archive(lab.folder / "store")
    until(lambda: len(archive.read(pv)) >= count)
    return archive.read(pv)


def values(table):
    return table["value"].to_pylist()


def test_the_oulu_year_comes_back_exactly_over_both_protocols(lab):
    with shared("data/oulu_2024_hourly.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    assert len(rows) == 8760
    lab.run(shared("examples/replay.yaml"))
    server = lab.run(shared("examples/archiver.yaml"), "-m", f"STORE={lab.folder / 'store'}")
    health = connected(lab, server, 2)
    lab.tool("caput", "NM:oulu:start", 1)
    until(lambda: health.get("ARCH:ioc:stored") == 2 * 8760, 60)

    def check(gaps):
        for pv, column in (("NM:oulu:rate", 2), ("NM:oulu:pressure", 4)):
            stored = query(lab.folder / "store", pv)
            assert [(row["time"], float(row["value"])) for row in stored[:8760]] == [
                (r[0], float(r[column])) for r in rows
            ]
            assert [row["value"] for row in stored[8760:]] == [""] * gaps
            days = np.array([float(row[column]) for row in rows]).reshape(365, 24)
            bins = query(lab.folder / "store", pv, "--bin", "1d")
            assert [(row["time"], row["count"]) for row in bins] == [(row[0], "24") for row in rows[::24]]
            expected = {"mean": days.mean(1), "time_mean": days.mean(1), "min": days.min(1), "max": days.max(1)}
            for name, numbers in (expected | {"std": days.std(1), "first": days[:, 0], "last": days[:, -1]}).items():
                np.testing.assert_allclose([float(row[name]) for row in bins], numbers, rtol=1e-11)

    check(gaps=0)
    assert server.stop() == 0
    check(gaps=1)


EVERY_TYPE = """
ioc: types
records:
  real: {type: ao, val: 0.1, egu: µSv, prec: 3, high: 0, hopr: 9}
  long: {type: longout, val: -7}
  wide: {type: int64out, val: 9007199254740993}
  mode: {type: mbbo, states: [Off, On], val: On}
  text: {type: stringout, val: "=1+1, \\"Ω\\""}
  story: {type: lso, val: STORY}
  trace: {type: waveform, nelm: 5, val: [1.5, nan]}
  empty: {type: waveform, nelm: 5, ftvl: short, val: []}
  words: {type: waveform, nelm: 5, ftvl: string, val: [a, b]}
  masks: {type: waveform, nelm: 5, ftvl: uint64, val: [18446744073709551615]}
""".replace("STORY", "x" * 300)


@PROTOCOLS
def test_every_type_with_its_alarm_time_and_metadata(lab, protocol):
    lab.run(EVERY_TYPE)
    story = "story.VAL$" if protocol == "ca" else "story"
    expected = {"real": 0.1, "long": -7, "mode": 1, "text": '=1+1, "Ω"', story: "x" * 300, "trace": [1.5, math.nan]}
    expected |= {"empty": [], "words": ["a", "b"]}
    expected |= {"wide": 2**53 + 1, "masks": [2**64 - 1]} if protocol == "pva" else {"wide": 2.0**53}
    archiver(lab, *(f"{protocol}://{name}" for name in expected))
    for name, value in expected.items():
        (found,) = values(history(lab, name, 1))
        assert found == value or str(found) == str(value)
    real = history(lab, "real", 1)
    assert (real["severity"][0].as_py(), real["status"][0].as_py()) == (1, 4)
    assert real["time"][0].value == time_of(lab.ca().read("real"))
    archive = Archive(lab.folder / "store")
    (metadata,) = until(lambda: archive.metadata("real"))
    assert metadata.items() >= {"type": "float64", "egu": "µSv", "prec": 3, "high": 0, "hopr": 9}.items()
    assert "hihi" not in metadata
    assert archive.metadata("mode")[0]["states"] == ["Off", "On"]
    lab.ca().put("real.EGU", "mSv")
    until(lambda: [version["egu"] for version in archive.metadata("real")] == ["µSv", "mSv"])
    printed = query(lab.folder / "store", "long", "text", "words", "trace")
    assert [row["value"] for row in printed] == ["-7", '\'=1+1, "Ω"', '["a","b"]', "[1.5,NaN]"]


@PROTOCOLS
def test_a_c_ioc_through_outages_and_changes_of_type(lab, protocol):
    server = archiver(lab, f"{protocol}://x", env={"EPICS_CA_CONN_TMO": "1", "EPICS_PVA_CONN_TMO": "1"})
    ioc = lab.c_ioc('record(longin, "x") { field(VAL, "1") field(PINI, "YES") }')
    history(lab, "x", 1)
    for count, record in enumerate(
        (
            'record(ai, "x") { field(VAL, "2.5") field(PINI, "YES") field(EGU, "V") }',
            'record(stringin, "x") { field(VAL, "three") field(PINI, "YES") }',
            'record(waveform, "x") { field(FTVL, "LONG") field(NELM, "4") field(INP, [4, 4]) field(PINI, "YES") }',
        )
    ):
        ioc.stop()
        history(lab, "x", 2 * count + 2)
        lab.write("ioc1.db", record)
        ioc.start()
        history(lab, "x", 2 * count + 3)
    table = history(lab, "x", 7)
    assert values(table) == ["1", None, "2.5", None, "three", None, "[4,4]"]
    assert table["type"].to_pylist()[::2] == ["int32", "float64", "string", "int32[]"]
    assert [version.get("egu") for version in Archive(lab.folder / "store").metadata("x")][1] == "V"
    ca = connected(lab, server, 1)
    assert ca.alarm("ARCH:ioc:disconnected") == OK


@PROTOCOLS
def test_a_frozen_ioc_is_one_gap_and_then_one_subscription(lab, protocol):
    ioc = lab.run("{ioc: x, records: {x: {type: ao, val: 1}}}")
    server = archiver(lab, f"{protocol}://x", env={"EPICS_CA_CONN_TMO": "1", "EPICS_PVA_CONN_TMO": "2"})
    health = connected(lab, server, 1)
    ioc.send(signal.SIGSTOP)
    until(lambda: health.alarm("ARCH:ioc:disconnected") == ("MINOR", "HIGH"), 60)
    ioc.send(signal.SIGCONT)
    history(lab, "x", 3)
    lab.ca().put("x", 2)
    table = history(lab, "x", 4)
    assert values(table) == [1, None, 1, 2]
    assert table["flags"].to_pylist() == [0, Flag.GAP, Flag.RESUMED, 0]


def test_an_unchanged_value_is_unknown_only_while_the_archiver_is_down(lab):
    lab.run("{ioc: x, records: {x: {type: ao, val: 1}}}")
    server = archiver(lab, "x")
    history(lab, "x", 1)
    assert server.stop() == 0
    down = time.time_ns()
    server.start()
    history(lab, "x", 3)
    archive, up = Archive(lab.folder / "store"), time.time_ns()
    assert (values(archive.read("x", down, down)), values(archive.read("x", up, up))) == ([None], [1])
    lab.ca().put("x", 2)
    assert values(history(lab, "x", 4)) == [1, None, 1, 2]
    assert sum(archive.read("x", bin="1d")["count"].to_pylist()) == 2


RAMP = """
ioc: ramp
pollers: {fast: 2ms}
devices: {d: {driver: sim, prefix: "", records: {n: {type: ai, scan: fast, io: {signal: ramp, start: 1}}}}}
"""


def test_sigkill_costs_at_most_the_last_second(lab):
    lab.run(RAMP)
    server = archiver(lab, "n")
    history(lab, "n", 1000)
    killed = time.time_ns()
    server.stop(signal.SIGKILL)
    before = history(lab, "n", 1000)
    assert {b - a for a, b in pairwise(values(before))} == {1}
    assert killed - before["time"][-1].value < 10**9
    server.start()
    after = history(lab, "n", len(before) + 10)
    assert values(after)[: len(before)] == values(before)
    assert values(after).count(None) == 1


def test_a_full_disk_raises_an_alarm_and_loses_nothing(lab):
    lab.run(RAMP)
    server = archiver(lab, "n")
    health, process = connected(lab, server, 1), psutil.Process(server.process.pid)
    stored = len(history(lab, "n", 100))
    process.rlimit(resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
    until(lambda: health.alarm("ARCH:ioc:writable") == ("MAJOR", "STATE") and health.get("ARCH:ioc:pending") > 500)
    assert "cannot write to the store" in health.get("ARCH:ioc:error.VAL$")
    assert len(history(lab, "n", stored)) >= stored
    process.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
    until(lambda: health.alarm("ARCH:ioc:writable") == OK)
    assert {b - a for a, b in pairwise(values(history(lab, "n", stored + 500)))} == {1}
    assert server.output.count("cannot write") == 1


def test_bad_clocks_and_other_structures_from_a_foreign_server(lab):
    pv, table = SharedPV(nt=NTScalar("d")), SharedPV(nt=NTTable([("a", "i")]), initial=[{"a": 1}])
    now = int(time.time()) - 60
    stamps = [(now, 0), (631_152_000, 0), (now + 10**8, 0), (now + 10, 0), (now + 5, 0), (now + 5, 0), (now, 2 * 10**9)]
    pv.open(0.0, timestamp=stamps[0])
    with Server([{"x": pv, "t": table}], isolate=True) as foreign:
        address = f"127.0.0.1:{foreign.conf()['EPICS_PVAS_BROADCAST_PORT']}"
        server = archiver(lab, "pva://x", "pva://t", env={"EPICS_PVA_ADDR_LIST": address})
        health = connected(lab, server, 2)
        for number, (seconds, nanoseconds) in enumerate(stamps[1:], 1):
            pv.post({"value": number, "timeStamp": {"secondsPastEpoch": seconds, "nanoseconds": nanoseconds}})
        rows = history(lab, "x", 7)
        assert '"value":{"a":[1]}' in values(history(lab, "t", 1))[0]
        until(lambda: health.get("ARCH:ioc:flagged") == 6)
    assert values(rows) == [0, 4, 5, 3, 1, 2, 6]
    assert rows["flags"].to_pylist() == [0, Flag.LATE, Flag.REPEATED, 0, *[Flag.RESTAMPED] * 3]
    assert rows["stamped"][5].value == (now + 10**8) * 10**9
    assert rows["received"].is_valid().to_pylist() == [False, True, True, False, True, True, True]


def test_a_store_in_use_or_unwritable_gets_one_line(lab):
    server = archiver(lab, "x")
    lab.write("file", "")
    for store, message in (
        ("store", f"is already in use, by process {server.process.pid}"),
        ("file/store", "Not a directory"),
        ("file", "it is a file, not a folder"),
    ):
        done = stationioc("run", lab.write("b.yaml", f"{{archiver: b, store: {store}}}"), env=lab.env)
        assert (done.returncode, done.stdout) == (1, "")
        (line,) = done.stderr.splitlines()
        assert str(lab.folder / store) in line
        assert line.endswith(message)


@PROTOCOLS
def test_it_asks_for_archive_events_and_names_what_is_missing(lab, protocol):
    lab.c_ioc('record(ao, "x") { field(VAL, "0") field(PINI, "YES") field(MDEL, "10") field(ADEL, "1.5") }')
    server = archiver(lab, f"{protocol}://x", f"{protocol}://typo")
    health, ca = connected(lab, server, 1), lab.ca()
    for number in (1, 2, 3, 20):
        ca.put("x", number)
    assert values(history(lab, "x", 3)) == [0, 2, 20]
    until(lambda: health.get("ARCH:ioc:missing") == "typo" and server.said("1 PV is not connected: typo"))


@PROTOCOLS
def test_text_that_is_not_utf8_loses_no_sample(lab, protocol):
    lab.c_ioc(
        r"""
        record(ao, "t") {field(VAL, 21) field(EGU, "\xb0C") field(DESC, "K\xfchler") field(PINI, YES)}
        record(mbbo, "m") {field(ZRST, "zu \"\xe4\"") field(ONST, "\xf6ffen") field(VAL, 1) field(PINI, YES)}
        record(stringout, "s") {field(VAL, "5 \xb5m") field(PINI, YES)}
        record(waveform, "w") {field(FTVL, STRING) field(NELM, 3) field(PINI, YES)}
        """
    )
    lab.ca().put("w", [b"\xe4, \\", "é".encode(), b"\xfc"], 0)
    connected(lab, archiver(lab, *(f"{protocol}://{pv}" for pv in "tmsw")), 4)
    lab.tool("caput", "t", 22)
    assert values(history(lab, "t", 2)) == [21, 22]
    assert values(history(lab, "s", 1)) == ["5 µm"] and values(history(lab, "w", 1)) == [["ä, \\", "é", "ü"]]
    archive = Archive(lab.folder / "store")
    assert archive.metadata("t")[-1]["egu"] == "°C" and archive.metadata("m")[-1]["states"] == ['zu "ä"', "öffen"]


def test_a_ca_server_that_stops_reading_does_not_stop_the_event_loop(lab):
    server = lab.run("{ioc: x, records: {w: {type: waveform, nelm: 1000000, val: [1]}}}")
    longest = lab.script(f"""
        import asyncio, contextlib, os, signal, time, numpy
        from stationioc import StationError
        from stationioc.clients.clients import Clients

        async def main():
            clients, heard, longest = Clients(dict(os.environ)), asyncio.Event(), 0
            watch = clients.watch("ca://w", lambda _: heard.set())
            await heard.wait()
            os.kill({server.process.pid}, signal.SIGSTOP)
            for _ in range(5):
                start = time.monotonic()
                with contextlib.suppress(StationError):
                    await clients.put(watch, numpy.ones(1000000), 0.1)
                longest = max(longest, time.monotonic() - start)
            os.kill({server.process.pid}, signal.SIGCONT)
            await clients.close()
            print(longest)

        asyncio.run(main())
    """)
    assert longest < 15  # libca would wait for 30 s


def test_an_ioc_with_no_journal_is_monitored_until_it_has_one(lab):
    text = "{ioc: x, prefix: 'X:', state: state, records: {t: {type: ao, val: 5}, u: {type: ao, archive: false}}}"
    ioc = lab.run(text)
    server = lab.run("{archiver: a, prefix: 'ARCH:', store: store, groups: {g: {iocs: 'X:'}}}")
    health = connected(lab, server, 1)
    assert lab.ca(ioc).put("X:t", 6) and values(history(lab, "X:t", 2)) == [5, 6]
    assert server.said("gaps are possible") and "no journal" in health.get("ARCH:ioc:group:g:errors.VAL$")
    ioc.path.write_text(text.replace("false", "true"))
    assert lab.ca(ioc).put("X:ioc:reload", 1)
    until(lambda: [health.get(f"ARCH:ioc:{key}") for key in ("pvs", "connected", "disconnected")] == [2, 2, 0])
    ioc.stop()
    ioc.path.write_text(text.replace("state: state", "state: state, journal: {}"))
    ioc.start()
    assert lab.ca(ioc).put("X:t", 7)
    until(lambda: values(history(lab, "X:t", 2))[-1] == 7)
    assert values(history(lab, "X:t", 2)) == [5, 6, None, 6, 7]


def test_a_name_with_val_is_the_plain_name(lab):
    lab.run("{ioc: x, records: {t: {type: ao, val: 5}}}")
    port = free_port()
    lab.run(f"{{archiver: a, store: store, http: {port}, groups: {{g: {{pvs: [t.VAL]}}}}}}")
    assert values(history(lab, "t", 1)) == [5] and Archive(lab.folder / "store").pvs() == ["t"]
    for name in ("t", "t.VAL"):
        (reply,) = fetch_json(port, "/retrieval/data/getData.json", pv=name, start="2020-01-01T00:00:00Z")
        assert [point["val"] for point in reply["data"]] == [5]
        assert fetch_json(port, "/mgmt/bpl/getPVStatus", pv=name)[0]["status"] == "Being archived"
