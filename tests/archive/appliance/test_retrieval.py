"""Replies are read with the clients' own decoders, never with ours."""

import json
import math
import socket
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from http.client import HTTPConnection
from urllib.parse import quote

import numpy as np
import pandas as pd
import pytest
from epicsarchiver.retrieval.client.archiver_retrieval import ArchiverRetrieval
from epicsarchiver.retrieval.pb import parse_pb_data
from stores import add, opened, sample

from stationioc import Archive, Status
from stationioc.archive.appliance.bins import FROM_SAMPLES, statistics, with_measure
from stationioc.archive.importer import Importer, rows_of
from stationioc.archive.model import Group
from stationioc.archive.query.reader import histories
from stationioc.archive.store.interface import gap
from stationioc.archive.store.samples import Row, to_table
from stationioc.cells import json_value
from stationioc.serve.loopback import free_port
from stationioc.times import DAY, SECOND, format_time, parse_time
from support import SHARED, fetch, fetch_json, printed, shared, time_of, until

NEW_YEAR = parse_time("2024-01-01")
TIMES = NEW_YEAR + np.arange(-86_400, 86_400, 10) * SECOND + 123_456_789
VALUES = np.random.default_rng(1).normal(size=len(TIMES)).round(3)
ALL = {"start": format_time(NEW_YEAR - DAY), "end": format_time(NEW_YEAR + DAY)}
# Seconds from the new year, value and severity.
FEW = [(-30 * 86_400, 7.0, 0), (11, 1.0, 0), (13, 3.0, 0), (17, 8.0, 1), (42, 4.0, 0), (44, 6.0, 0), (48, 20.0, 0)]
HUGE = [math.inf, -math.inf, 1e300, -1e300]
WAVES = [[], [], [1, 2], [], [3, 4]]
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
        rows += [Row("few", NEW_YEAR + at * SECOND, "float64", value, severity, 0) for at, value, severity in FEW]
        rows += [Row("huge", NEW_YEAR + n * SECOND, "float64", value, 0, 0) for n, value in enumerate(HUGE)]
        kinds += [(name, 0, {"type": "float64"}) for name in ("few", "huge")]
        rows += [Row("wave", NEW_YEAR + n * SECOND, "int32[]", np.array(each), 0, 0) for n, each in enumerate(WAVES)]
        kinds += [("wave", 0, {"type": "int32[]", "nelm": 2})]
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
    script = f"""
        import json, aa.pb, aa.js, aa.utils
        span = aa.utils.utc_datetime(2021, 1, 1), aa.utils.utc_datetime(2100, 1, 1)
        fetchers = aa.pb.PbFetcher("127.0.0.1", {site.port}), aa.js.JsonFetcher("127.0.0.1", {site.port})
        data = [fetcher.get_values(pv, *span) for fetcher in fetchers for pv in {list(expected)}]
        print(json.dumps([(each.timestamps.tolist(), each.values.ravel().tolist()) for each in data]))
    """
    found = site.script(script, afresh=True)  # protobuf reads that variable as it is imported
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
    moments = {"mean": parts.mean(1), "std": parts.std(1, ddof=1), "min": parts.min(1), "max": parts.max(1)}
    series = {name: raw(site, f"{name}_270(dense)")[1] for name in (*moments, "count")}
    assert len({tuple(event.timestamp_ns for event in events) for events in series.values()}) == 1
    for name, expected in (moments | {"count": np.full(len(parts), 27)}).items():
        np.testing.assert_allclose([event.val for event in series[name]][: len(parts)], expected, atol=1e-12)
    for name, index in (("firstSample", 0), ("lastSample", -1)):
        assert [event.val for event in raw(site, "dense", pp=f"{name}_270")[1]] == parts[:, index].tolist()


def window(site, pv, first, last, base="", field="val"):
    """A field of each event, by its seconds from the new year."""
    span = {"start": format_time(NEW_YEAR + first * SECOND), "end": format_time(NEW_YEAR + last * SECOND)}
    events = raw(site, pv, base, **span)[1]
    found = {(event.timestamp_ns - NEW_YEAR) / SECOND: getattr(event, field) for event in events}
    assert list(found) == sorted(found) and len(found) == len(events)
    return found


# Worked out from the source of the appliance's post-processors, but for the empty bins of statistics.
@pytest.mark.parametrize(
    ("operator", "first", "last", "expected"),
    [
        ("firstFill_10", 0, 65, {-5: 7, 5: 7, 15: 1, 25: 1, 35: 1, 45: 4, 55: 4, 65: 4}),
        ("lastFill_10", 0, 65, {-5: 7, 5: 7, 15: 8, 25: 8, 35: 8, 45: 20, 55: 20, 65: 20}),
        ("firstFill_10", 14, 45, {15: 3, 25: 3, 35: 3, 45: 4}),
        ("lastFill_10", 14, 45, {15: 8, 25: 8, 35: 8, 45: 6}),
        ("lastFill_5", 100, 109, {97: 20, 102: 20, 107: 20}),
        ("firstFill_1", -600, -1, dict.fromkeys(range(-601, 0), 7)),
        ("firstSample_10", 0, 65, {-30 * 86_400: 7, 11: 1, 42: 4}),
        ("lastSample_10", 0, 45, {-30 * 86_400: 7, 17: 8, 44: 6}),
        ("nth_2", 12, 65, {13: 3, 42: 4, 48: 20}),
        ("ncount", 13, 44, {13: 4}),
        ("mean_10", 0, 59, {-5: 7, 5: 7, 15: 4, 25: 8, 35: 8, 45: 10, 55: 20}),
        ("mean_10", 12, 45, {5: 1, 15: 5.5, 25: 8, 35: 8, 45: 5}),
        ("median_10", 0, 59, {-5: 7, 5: 7, 15: 3, 25: 8, 35: 8, 45: 6, 55: 20}),
        ("medianSample_100", 12, 45, {-50: 1, 50: 5}),
        ("mean_5", 100, 104, {97.5: 20, 102.5: 20}),
        ("count_10", 12, 45, {5: 1, 15: 2, 25: 0, 35: 0, 45: 2}),
        ("minSample_10", 12, 45, {5: 1, 15: 3, 45: 4}),
        ("max_86400", 12, 45, {-43_200: 1, 43_200: 8}),
        ("max_86400", 20, 30, {-43_200: 8, 43_200: 8}),
        ("varianceSample_10", 0, 45, {-5: 0, 15: 13, 45: 2}),
        ("popvariance_10", 10, 45, {5: 0, 15: 26 / 3, 25: 0, 35: 0, 45: 1}),
        ("flyers_10_1", 0, 65, {17: 8, 48: 20}),
        ("ignoreflyers_10_0.5", 0, 65, {-30 * 86_400: 7, 13: 3, 44: 6}),
    ],
)
def test_an_operator_answers_for_the_window_that_was_asked_for(site, operator, first, last, expected):
    assert window(site, f"{operator}(few)", first, last) == pytest.approx(expected)


def test_operators_with_alarms_outages_and_extremes(site):
    for operator in ("mean_10", "lastFill_10"):
        assert window(site, f"{operator}(few)", 10, 49, field="severity") == {5: 0, 15: 1, 25: 1, 35: 1, 45: 0}
    severities = window(site, f"firstFill_200({ODD})", 2200, 3100, "/gaps", "severity")
    assert severities == {2100: 3, 2300: 3, 2500: 4, 2700: 4, 2900: 4, 3100: 3}
    assert str(window(site, "varianceSample_1(huge)", 0, 3)) == "{0.5: nan, 1.5: nan, 2.5: 0.0, 3.5: 0.0}"
    assert window(site, "count_2(huge)", 0, 3) == {1: 2, 3: 2}
    assert [event.val for event in raw(site, "nth(dense)")[1]] == VALUES[::900].tolist()


def test_a_bin_whose_samples_have_expired_is_given_whole(tmp_path):
    def means():
        with histories(Archive(tmp_path), ["a"]) as (history,):
            return [row.mean for row in statistics(history, DAY, NEW_YEAR + 30 * SECOND, NEW_YEAR + 90 * SECOND)]

    with closing(opened(tmp_path)) as store:
        add(store, sample(0, 1), sample(60, 2), sample(120, 6), sample(40 * 86_400, 9))
        assert means() == [1, 2]
        for _ in range(2):
            store.age("one", Group(retention="10d"), None, lambda: True)
        assert means() == [3]


def test_a_skewness_needs_three_samples_and_all_of_them(tmp_path):
    def skews():
        with histories(Archive(tmp_path), ["a"]) as (history,):
            rows = with_measure(FROM_SAMPLES["skewness"], history, DAY, NEW_YEAR, NEW_YEAR + 2 * DAY - 1)
            return [(str(round(row.measure, 9)), row.severity) for row in rows]

    with closing(opened(tmp_path)) as store:
        add(store, sample(0, 1), sample(1, 1), sample(2, 4), sample(86_400, 1), sample(86_401, 2), sample(1e7, 9))
        assert skews() == [(str(round(3**0.5, 9)), 0), ("nan", 0)]
        store.age("one", Group(retention="10d"), None, lambda: True)
        assert skews() == [("nan", 3), ("nan", 0)]


def test_a_fill_starts_at_the_first_sample_and_stops_at_the_present(site):
    _, events = raw(site, "lastFill_60(words)", start="1970-01-02", end="2100-01-01")
    assert 1 <= len(events) < 10


@pytest.mark.parametrize(
    ("pv", "reason"),
    [
        ("flyers_60(words)", "flyers is for numbers"),
        ("loess_60(dense)", "there is no operator 'loess' here; there are raw, ncount"),
        ("mean_3600(words)", "mean is for numbers, and words holds text"),
        ("lastFill_1(few)", "bins, and the most is 10,000,000"),
        ("countSample_1(few)", "bins, and the most is 10,000,000"),
    ],
)
def test_a_request_is_refused_before_any_of_its_reply(site, pv, reason):
    span = {"start": "2023-12-31", "end": "2100-01-01"}
    status, body = fetch(site.port, "/retrieval/data/getDataForPVs.json", pv=["dense", pv], **span)
    assert status == 400 and reason in body.decode()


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
        (DATA + "raw", {"pv": "dense", "pp": "unheard_5"}, 400),
        ("/retrieval/bpl/getMatchingPVs", {"regex": "("}, 400),
        ("/retrieval/bpl/getMatchingPVs", {"regex": "(.*.*)*" * 50 + "!"}, 200),
        ("/retrieval/bpl/getMatchingPVs", {"pv": "*?" * 400 + "!"}, 200),
        ("/retrieval/bpl/getMatchingPVs", {"pv": "x" * 1001}, 400),
        ("/retrieval/data/getDataAtTime", {"body": b"[[["}, 400),
    ],
)
def test_bad_requests(site, path, parameters, status):
    assert fetch(site.port, path, **parameters)[0] == status


def test_a_reader_that_stalls_on_a_long_reply_delays_no_other(site):
    with (
        socket.create_connection(("127.0.0.1", site.port)) as stalled,
        socket.create_connection(stalled.getpeername()) as junk,
    ):
        request = f"GET {DATA}json?pv=mean_1(dense)&from=2024-01-01&to=2024-04-01 HTTP/1.1"
        stalled.sendall(f"{request}\r\nHost: x\r\n\r\n".encode())
        junk.sendall(b"\x16\x03\x01 not HTTP\r\n\r\n")
        assert (b" 200 " in stalled.recv(20), b" 400 " in junk.recv(20)) == (True, True)
        assert json.loads(fetch(site.port, DATA + "json", pv="words")[1])[0]["data"][0]["val"] == "a"


def grafana(site, pv, first="2023-12-31T00:00:00.000", last="2024-01-01T23:59:59.999", base=""):
    """The request of its plugin's front end, and that of its back end. Gives `meta` and the points of the first."""
    name, headers = quote(pv, safe="()"), {"Content-Type": "application/json"}
    with closing(HTTPConnection("127.0.0.1", site.port)) as http:
        http.request("GET", f"{base}{DATA}qw?pv={name}&from={first}Z&to={last}Z", headers=headers)
        (series,) = json.load(http.getresponse(), parse_constant=pytest.fail)
        first, last, name = (quote(text, safe="") for text in (f"{first}+00:00", f"{last}+00:00", pv))
        http.request("GET", f"{base}{DATA}raw?donotchunk=&from={first}&pv={name}&to={last}")
        events = parse_pb_data(http.getresponse().read())[1]
    points = [(point["millis"], point["val"]) for point in series["data"]]
    assert points == [(event.timestamp_ns // 10**6, json_value(event.val)) for event in events]
    return series["meta"], points


def test_grafana_tests_the_source_and_searches(site):
    assert fetch_json(site.port, "/retrieval/bpl/getVersion")["version"] == printed("--version").strip()
    searches = {
        ".*e.*s.*": ["dense"],
        "(?i)FEW": ["few"],
        r"a\^\+\{b\}\/c": [ODD],
        "ens": [],
        "[d-h].*": ["dense", "few"],
    }
    for regex, names in searches.items():
        assert fetch_json(site.port, "/retrieval/bpl/getMatchingPVs", limit=2, regex=regex) == names


def test_grafana_has_each_operator_in_its_list(site):
    samples = pd.Series(VALUES, TIMES // 10**6)
    bins = samples.groupby(samples.index // 2_700_000 * 2_700_000 + 1_350_000)
    outside = (samples - bins.transform("mean")).abs() > 3 * bins.transform("std")
    expected = {
        **{name: bins.agg(name) for name in ("mean", "min", "max", "count", "median", "std")},
        "firstSample": bins.head(1),
        "lastSample": bins.tail(1),
        "firstFill": bins.first(),
        "lastFill": bins.last(),
        "variance": bins.var(),
        "popvariance": bins.var(ddof=0),
        "jitter": bins.std() / bins.mean(),
        "skewness": bins.skew(),
        "kurtosis": bins.apply(pd.Series.kurt),
        "flyers": samples[outside],
        "nth": samples.iloc[::2700],
        "ncount": pd.Series([len(samples)], [(NEW_YEAR - DAY) // 10**6]),
    }
    for operator, series in expected.items():
        meta, points = grafana(site, f"{operator}_2700(dense)")
        times, values = zip(*points, strict=True)
        assert (meta["name"], meta["waveform"], meta["EGU"], list(times)) == ("dense", False, "mbar", [*series.index])
        np.testing.assert_allclose(values, series, rtol=1e-9, atol=1e-12, err_msg=operator)
    end = (NEW_YEAR - DAY + 27_000 * SECOND) // 10**6
    kept = samples[~outside & (samples.index < end)]
    assert len(kept) < 2700 and grafana(site, "ignoreflyers_2700(dense)", last="2023-12-31T07:30:00.000")[1] == [
        *kept.items()
    ]
    assert grafana(site, "dense", *["2024-06-01T00:00:00.000"] * 2)[1] == [*samples.tail(1).items()]  # `last`


def test_grafana_with_text_arrays_and_outages(site):
    meta, points = grafana(site, "words", last="2100-01-01T00:00:00.000")
    assert (meta["waveform"], [value for _, value in points]) == (False, ["a"])
    meta, points = grafana(site, "wave")
    assert (meta["waveform"], [value for _, value in points]) == (True, WAVES[2:])  # Phoebus reads the second reply
    assert grafana(site, "wave", last="2024-01-01T00:00:01.000") == ({"name": "wave", "waveform": False}, [])
    assert [event["val"] for event in fetch_json(site.port, DATA + "json", pv="wave", **ALL)[0]["data"]] == WAVES
    assert [value for _, value in grafana(site, ODD, base="/gaps")[1]] == [1, None, None, None, 2]


def test_a_panel_may_ask_for_a_hundred_pvs_at_once(site):
    with ExitStack() as stack:
        clients = [stack.enter_context(closing(HTTPConnection("127.0.0.1", site.port))) for _ in range(100)]
        for http in clients:
            http.request("GET", f"{DATA}qw?pv=words")
        assert {http.getresponse().status for http in clients} == {200}


def test_metrics(site):
    until(lambda: b"\nstationioc_connected 2\n" in fetch(site.port, "/metrics")[1])
    text = fetch(site.port, "/metrics")[1].decode()
    assert 'stationioc_group_disconnected{group="g"} 1\n' in text
    assert "# TYPE stationioc_stored_total counter\n" in text
