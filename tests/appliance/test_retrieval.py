"""Replies are read with the clients' own decoders, never with ours."""

import json
import math
import socket
import time
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest
from epicsarchiver.retrieval.client.archiver_retrieval import ArchiverRetrieval
from epicsarchiver.retrieval.pb import parse_pb_data

from stationioc import Archive, Status
from stationioc.archive.importing import Importer, rows_of
from stationioc.archive.samples import Row, to_table
from stationioc.archive.store import gap
from stationioc.serve.loopback import free_port
from stationioc.times import DAY, SECOND, format_time, parse_time
from support import SHARED, fetch, fetch_json, printed, shared, time_of, until

NEW_YEAR = parse_time("2024-01-01")
TIMES = NEW_YEAR + np.arange(-86_400, 86_400, 10) * SECOND + 123_456_789
VALUES = np.random.default_rng(1).normal(size=len(TIMES)).round(3)
ALL = {"start": format_time(NEW_YEAR - DAY), "end": format_time(NEW_YEAR + DAY)}
ODD = "a^+{b}/c"
GAUGE = "BL13I-VA-GAUGE-28:P"
DATA = "/retrieval/data/getData."


@pytest.fixture(scope="module")
def site(module_lab):
    lab, store = module_lab, module_lab.folder / "store"
    with closing(Importer(store, "old")) as importer:
        limits = {"type": "float64", "egu": "mbar", "prec": 3, "high": 2.5}
        importer.add(rows_of("dense", TIMES, VALUES), [("dense", 0, limits)])
        rows = [Row("mode", NEW_YEAR + n * SECOND, "enum", n % 2, 0, 0) for n in range(100)]
        odd = (1.0, math.nan, math.inf, 2.0)
        rows += [Row(ODD, NEW_YEAR + n * 1000 * SECOND, "float64", value, 3, 9) for n, value in enumerate(odd)]
        rows += [gap(ODD, NEW_YEAR + 2500 * SECOND, Status.COMM)]
        kinds = [("mode", 0, {"type": "enum", "states": ["Off", "On"]}), (ODD, 0, {"type": "float64"})]
        importer.add(to_table(rows), kinds)
        importer.finish()
    if (SHARED / "data").exists():
        printed("import", store, SHARED / "data/diamond_vacuum_gauge_2021.pb")
    lab.run("{ioc: x, records: {live: {type: ao, val: 0.1, egu: V}, words: {type: stringout, val: a}}}")
    lab.port = free_port()
    lab.run(f"{{archiver: a, store: store, http: {lab.port}, groups: {{g: {{pvs: [live, words, absent]}}}}}}")
    until(lambda: len(Archive(store).read(["live", "words"])) == 2)
    return lab


def raw(site, pv, base="", **parameters):
    status, body = fetch(site.port, f"{base}{DATA}raw", pv=pv, **(ALL | parameters))
    assert status == 200, body
    headers, events = parse_pb_data(body)
    return next(iter(headers.values())), events


def headers_of(header):
    return {field.name: field.value for field in header.headers}


def test_both_python_clients_read_the_gauge_and_live_data_exactly(site):
    lines = [line.split() for line in shared("data/diamond_vacuum_gauge_2021.txt").read_text().splitlines()[2:]]
    expected = {GAUGE: [(parse_time("2021-01-01") + int(s) * SECOND + int(ns), float(v)) for *_, s, ns, v in lines]}
    assert len(expected[GAUGE]) == 10_000
    ca = site.ca()
    expected["live"] = [(time_of(ca.read("live")), 0.1)]
    for value in (1e-300, 10.0, 1 / 3):
        ca.put("live", value)
        expected["live"].append((time_of(ca.read("live")), value))
    until(lambda: len(Archive(site.folder / "store").read("live")) == 4)
    client, span = (
        ArchiverRetrieval("127.0.0.1", site.port),
        [datetime(year, 1, 1, tzinfo=UTC) for year in (2021, 2100)],
    )
    for pv, samples in expected.items():
        assert [(event.timestamp_ns, event.val) for event in client.get_events(pv, *span)[1]] == samples
    assert client.search("BL13.*") == [GAUGE]
    site.env["PROTOCOL_BUFFERS_PYTHON_IMPLEMENTATION"] = "python"
    found = site.script(f"""
        import json, aa.pb, aa.js, aa.utils
        span = aa.utils.utc_datetime(2021, 1, 1), aa.utils.utc_datetime(2100, 1, 1)
        fetchers = aa.pb.PbFetcher("127.0.0.1", {site.port}), aa.js.JsonFetcher("127.0.0.1", {site.port})
        data = [fetcher.get_values(pv, *span) for fetcher in fetchers for pv in {list(expected)}]
        print(json.dumps([(each.timestamps.tolist(), each.values.ravel().tolist()) for each in data]))
    """)
    for (times, values), samples in zip(found, 2 * list(expected.values()), strict=True):
        assert values == [value for _, value in samples]
        assert times == pytest.approx([at / SECOND for at, _ in samples], abs=1e-6, rel=0)  # it keeps floats


def test_the_gauge_takes_a_third_of_its_file_at_most(site):
    original = shared("data/diamond_vacuum_gauge_2021.pb").stat().st_size
    assert 0 < sum(path.stat().st_size for path in site.folder.glob("store/raw/imported/*")) <= original / 3


def test_phoebus_searches_probes_and_asks_for_an_optimized_plot(site):
    upgrade = {"Upgrade": "h2c", "Connection": "Upgrade, HTTP2-Settings", "HTTP2-Settings": "AAEAAEAA"}
    assert fetch(site.port, "/retrieval/bpl/searchForPVsRegex", None, upgrade, regex=".*d.*s.*e.*") == (200, b"dense\n")
    header, (probe,) = raw(site, "dense", start=ALL["end"])
    assert (probe.timestamp_ns, probe.val) == (TIMES[-1], VALUES[-1])
    assert headers_of(header) == {"EGU": "mbar", "PREC": "3", "HIGH": "2.5"}
    _, bins = raw(site, "optimized_48(dense)", fetchLatestMetadata="true")
    hours = VALUES.reshape(48, -1)
    expected = np.column_stack([hours.mean(1), hours.std(1, ddof=1), hours.min(1), hours.max(1), np.full(48, 360)])
    np.testing.assert_allclose([event.val for event in bins[:48]], expected, atol=1e-12)
    assert [event.timestamp_ns for event in bins[:48]] == [
        NEW_YEAR + (1800 + 3600 * n) * SECOND for n in range(-24, 24)
    ]
    _, few = raw(site, "optimized_20000(dense)")
    assert [(event.timestamp_ns, event.val) for event in few] == list(zip(TIMES.tolist(), VALUES.tolist(), strict=True))


def test_phoebus_thins_a_state_and_falls_back_to_five_statistics(site):
    header, _ = raw(site, "mode", start=ALL["end"])
    assert headers_of(header) == {"ENUM_0": "Off", "ENUM_1": "On"}
    assert [event.val for event in raw(site, "ncount(mode)")[1]] == [100]
    assert [event.secondsintoyear for event in raw(site, "nth_33(mode)")[1]] == [0, 33, 66, 99]
    parts = VALUES.reshape(-1, 27)  # 270 s, which no stored period is
    statistics = {"mean": parts.mean(1), "std": parts.std(1, ddof=1), "min": parts.min(1), "max": parts.max(1)}
    series = {name: raw(site, f"{name}_270(dense)")[1] for name in (*statistics, "count")}
    assert len({tuple(event.timestamp_ns for event in events) for events in series.values()}) == 1
    for name, expected in (statistics | {"count": np.full(len(parts), 27)}).items():
        np.testing.assert_allclose([event.val for event in series[name]][: len(parts)], expected, atol=1e-12)
    for name, index in (("firstSample", 0), ("lastSample", -1)):
        assert [event.val for event in raw(site, "dense", pp=f"{name}_270")[1]] == parts[:, index].tolist()


def test_a_pv_with_no_data_still_has_a_header(site):
    header, events = raw(site, "absent")
    assert (header.pv_name, events) == ("absent", [])


def test_odd_names_odd_numbers_and_outages(site):
    _, events = raw(site, f"pva://{ODD}.VAL")
    assert (str([event.val for event in events]), events[-1].status) == ("[1.0, nan, inf, 2.0]", 9)
    assert events[-1].field_values_dict["cnxlostepsecs"] == str(NEW_YEAR // SECOND + 2500)
    assert [event.severity for event in raw(site, ODD, "/gaps")[1]] == [3, 3, 3, 4, 3]
    (reply,) = fetch_json(site.port, DATA + "json", pv=ODD, **ALL)
    assert (reply["meta"]["name"], [event["val"] for event in reply["data"]]) == (ODD, [1.0, None, None, 2.0])
    at = format_time(NEW_YEAR + SECOND)
    assert fetch(site.port, DATA + "csv", pv="mode", start=at, end=at) == (200, b"1704067201,1,0,0,0\n")


def test_the_value_at_a_time_is_right_to_the_nanosecond(site):
    def at(time, *names):
        found = fetch_json(site.port, "/retrieval/data/getDataAtTime", names, at=format_time(int(time)))
        return {name: event["val"] for name, event in found.items()}

    assert [at(TIMES[9] + step, "dense", "nothing") for step in (-1, 0, 1)] == [{"dense": VALUES[n]} for n in (8, 9, 9)]
    assert at(NEW_YEAR + 900 * DAY, "mode") == {"mode": 1}
    assert at(NEW_YEAR + 2600 * SECOND, ODD) == {}


@pytest.mark.parametrize(
    ("path", "parameters", "status"),
    [
        (DATA + "raw", {}, 400),
        (DATA + "raw", {"pv": "nothing"}, 404),
        (DATA + "raw", {"pv": "' OR 1=1 --\0"}, 404),
        (DATA + "raw", {"pv": "*"}, 404),
        (DATA + "raw", {"pv": "mean_0(dense)"}, 404),
        (DATA + "raw", {"pv": "dense", "start": "soon"}, 400),
        (DATA + "raw", {"pv": "dense", "start": ALL["end"], "end": ALL["start"]}, 400),
        (DATA + "raw", {"pv": "unheard_5(dense)"}, 200),
        ("/retrieval/bpl/getMatchingPVs", {"regex": "("}, 400),
        ("/retrieval/bpl/getMatchingPVs", {"regex": "(.*.*)*" * 50 + "!"}, 200),
        ("/retrieval/bpl/getMatchingPVs", {"pv": "*?" * 400 + "!"}, 200),
        ("/retrieval/bpl/getMatchingPVs", {"pv": "x" * 1001}, 400),
        ("/retrieval/data/getDataAtTime", {"body": b"[[["}, 400),
    ],
)
def test_bad_requests(site, path, parameters, status):
    assert fetch(site.port, path, **parameters)[0] == status


def test_a_reader_that_stalls_on_an_endless_reply_delays_no_other(site):
    with (
        socket.create_connection(("127.0.0.1", site.port)) as stalled,
        socket.create_connection(stalled.getpeername()) as junk,
    ):
        request = f"GET {DATA}json?pv=mean_1(dense)&from=2024-01-01&to={format_time(time.time_ns())} HTTP/1.1"
        stalled.sendall(f"{request}\r\nHost: x\r\n\r\n".encode())
        junk.sendall(b"\x16\x03\x01 not HTTP\r\n\r\n")
        assert (b" 200 " in stalled.recv(20), b" 400 " in junk.recv(20)) == (True, True)
        assert json.loads(fetch(site.port, DATA + "json", pv="words")[1])[0]["data"][0]["val"] == "a"


def test_metrics(site):
    until(lambda: b"\nstationioc_connected 2\n" in fetch(site.port, "/metrics")[1])
    text = fetch(site.port, "/metrics")[1].decode()
    assert 'stationioc_group_disconnected{group="g"} 1\n' in text
    assert "# TYPE stationioc_stored_total counter\n" in text
