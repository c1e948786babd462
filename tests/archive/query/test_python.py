"""`Archive` as pandas' users meet it: on a folder, and on a running archiver's URL."""

import json
import socket
import threading
from contextlib import closing, contextmanager
from datetime import date, datetime, timedelta, timezone
from http.server import BaseHTTPRequestHandler, HTTPServer
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from stores import NEW_YEAR

from stationioc import Archive, StationError, Status
from stationioc.archive.importer import Importer, rows_of
from stationioc.archive.query import wire
from stationioc.archive.query.meanings import LAYOUT
from stationioc.archive.store.samples import Row, gap, to_table
from stationioc.serve.loopback import free_port
from stationioc.times import HOUR, SECOND
from support import fetch, printed, until, verb

TIMES = NEW_YEAR + np.arange(100_000) * 2 * SECOND + 1  # more than a frame holds
CHANNEL = {"kind": "Channel", "id": "big", "type": "intensity_muon", "energy_min": 400}
OTHERS = {
    "T:big": ("int64", [2**62 + 1, 2**62 + 2]),
    "T:text": ("string", ["=é", ""]),
    "T:wave": ("float64[]", [np.array([1.5, 2]), np.array([])]),
    f"T:{LAYOUT}": ("json", [json.dumps({"id": "1", "installation": "D", "entries": [CHANNEL]})]),
}


@pytest.fixture(scope="module")
def site(module_lab):
    lab = module_lab
    lab.store, lab.port = lab.folder / "store", free_port()
    lab.url = f"http://127.0.0.1:{lab.port}"
    with closing(Importer(lab.store, "old")) as importer:
        importer.add(rows_of("T:x", TIMES, np.arange(len(TIMES)) / 2), [("T:x", 0, {"type": "float64", "egu": "°C"})])
        for pv, (kind, values) in OTHERS.items():
            rows = [Row(pv, NEW_YEAR + (n + 1) * HOUR, kind, value, 0, 0) for n, value in enumerate(values)]
            importer.add(to_table([*rows, gap(pv, NEW_YEAR + 3 * HOUR, Status.COMM)]), [(pv, 0, {"type": kind})])
        importer.finish()
    lab.run(f"{{archiver: a, store: store, http: {lab.port}, groups: {{own: {{pvs: ['ioc:HEARTBEAT']}}}}}}")
    return lab


@pytest.mark.parametrize(
    ("start", "zone", "expected"),
    [
        (date(2024, 1, 2), None, "2024-01-02"),
        (datetime(2024, 1, 2), None, "2024-01-02"),
        (datetime(2024, 1, 2, 1, tzinfo=timezone(timedelta(hours=2))), None, "2024-01-01 23:00"),
        (pd.Timestamp("2024-01-02 01:00:00.000000001", tz="Europe/Berlin"), None, "2024-01-02 00:00:02"),
        (np.datetime64("2024-01-02"), None, "2024-01-02"),
        (np.datetime64("2024-01-02T00:00:00.000000001"), None, "2024-01-02 00:00:02"),
        (np.datetime64("9999-01-01"), None, "2024-01-03 07:33:20"),
        (date.max, None, "2024-01-03 07:33:20"),
        (date(2024, 1, 2), "America/Lima", "2024-01-02 05:00"),
        (np.datetime64("2024-01-02"), ZoneInfo("America/Lima"), "2024-01-02 05:00"),
        (pd.Timestamp("2024-01-02"), "America/Lima", "2024-01-02 05:00"),
    ],
)
def test_times_in_each_form(site, start, zone, expected):
    """A read of samples starts with the one in force, which is the one before unless the nanoseconds were kept."""
    times = Archive(site.store).read("T:x", start, start, zone and "day", zone=zone)["time"].to_pandas()
    before = pd.Timedelta(0 if zone else 2 * SECOND - 1)
    assert times.tolist() == [pd.Timestamp(expected, tz="UTC") - before]


@pytest.mark.parametrize("start", [pd.NaT, np.datetime64("NaT", "s"), 1.7e9])
def test_what_is_no_time(site, start):
    with pytest.raises(StationError, match="is not a time"):
        Archive(site.store).read("T:x", start)


def test_a_wide_table_is_a_frame_indexed_by_time(site):
    archive = Archive(site.store)
    frame = archive.read(["T:x", "T:big", "T:text"], end=date(2024, 1, 2), wide=True).to_pandas()
    assert (list(frame), str(frame.index.dtype)) == (["T:x", "T:big", "T:text"], "datetime64[ns, UTC]")
    assert frame.loc["2024-01-01 01:30"].iloc[0].tolist() == [1350, 2**62 + 1, "=é"]
    assert frame.loc["2024-01-01 03:00":, "T:big"].isna().all()
    days = archive.read("T:x", bin="day", zone="Asia/Kolkata", wide=True, statistic="count").to_pandas()
    assert (str(days.index[1]), days["T:x"].tolist()) == ("2024-01-02 00:00:00+05:30", [33_300, 43_200, 23_500])
    assert archive.read("T:x", "2020-01-01", "2020-01-02", wide=True).to_pandas().index.name == "time"


@pytest.mark.parametrize(
    "arguments",
    [
        {"pvs": "T:x"},
        {"pvs": ["T:[tw]*", "T:big"], "start": date(2024, 1, 1)},
        {"pvs": "T:*", "start": "2024-01-01T00:59", "end": "2024-01-01T03:01", "wide": True},
        {"pvs": "T:*", "bin": np.timedelta64(5, "h"), "median": True},
        {"pvs": "T:*", "bin": "day", "zone": "-03:30", "wide": True, "statistic": "max"},
        {"pvs": "T:x", "bin": "month", "zone": ZoneInfo("Europe/Berlin"), "start": "1970-01-02"},
        {"where": "particle=muon,above=350"},
        {"where": {"above": np.int64(350)}, "end": "2000-01-01"},
    ],
)
def test_a_url_reads_as_the_folder_does(site, arguments):
    assert Archive(site.url).read(**arguments).equals(Archive(site.store).read(**arguments), check_metadata=True)


@pytest.mark.parametrize("form", ["http://{}/", "pbraw://{}/retrieval", " HTTP://{}/gaps/retrieval/bpl/x?pv=a"])
def test_names_metadata_and_meanings_by_a_url_as_it_is_pasted(site, form):
    archive = Archive(form.format(f"127.0.0.1:{site.port}"))
    assert (archive.pvs("T:?"), archive.select(above=350), archive.select(above=500)) == (["T:x"], ["T:big"], [])
    assert archive.metadata("T:x") == [{"since": 0, "type": "float64", "egu": "°C"}]


def test_the_command_takes_a_url(site, tmp_path):
    for options in (["--flags"], ["--wide", "--format", "json"], ["--bin", "1h", "--median", "--format", "parquet"]):
        asked = "T:*", "--from", "2024-01-01T01:59", "--to", "2024-01-01T02:01", *options
        assert printed("query", site.url, *asked) == printed("query", site.store, *asked)
    for name, place in (("url.png", site.url), ("folder.png", site.store)):
        printed("query", place, "T:x", "T:big", "--plot", tmp_path / name)
    assert (tmp_path / "url.png").read_bytes() == (tmp_path / "folder.png").read_bytes()
    assert verb("query", site.url, "T:y")[2].startswith(f"{site.url}: unknown PV 'T:y' (did you mean 'T:x'?)")
    assert "this needs the store itself" in verb("export", site.url, "D")[2]


@pytest.mark.parametrize("body", [b"[[", {"period": 1}, {"median": True}, {"first": 2**63}, {"colour": 1}])
def test_a_bad_call_is_refused(site, body):
    assert fetch(site.port, wire.ROUTE + "scans", body)[0] == 400


@contextmanager
def server(answer):
    """Gives the URL of one that sends the bytes that `answer` makes of a path and a body, and then hangs up."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.wfile.write(answer(self.path, self.rfile.read(int(self.headers.get("Content-Length", 0)))))

        do_GET = do_POST

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{http.server_port}"
        finally:
            http.shutdown()


def reply(status, body=b"", kind="text/plain"):
    return f"HTTP/1.0 {status} Said\r\nContent-Type: {kind}\r\n\r\n".encode() + body


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (reply(200, b"<html>", "text/html"), "this is not a stationioc archiver"),
        (reply(404), "this is not a stationioc archiver"),
        (b"SSH-2.0-OpenSSH\r\n", "does not speak HTTP"),
        (b"", "closed the connection without a reply"),
        (reply(503, b"too busy"), r"refused \(503\): too busy"),
        (reply(200, b"T\0\0\0\1?", wire.CONTENT_TYPE), "its reply is damaged"),
    ],
)
def test_what_is_not_an_archiver(answer, message):
    with server(lambda *_: answer) as url, pytest.raises(StationError, match=f"^{url}: .*{message}"):
        Archive(url)


def test_a_host_that_is_dead_or_silent():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(StationError, match=r"no answer for 0\.05 s"):
            Archive(url, timeout=0.05)
    assert verb("query", url, "a")[2].startswith(f"{url}: cannot connect (Connection refused); is its archiver running")
    assert verb("query", url.removeprefix("http://"), "a")[2].endswith(f"for an archiver, write {url}\n")
    for bad in ("http://", "http://me:secret@127.0.0.1", "pbraw://127.0.0.1:port"):
        with pytest.raises(StationError, match=r"^write an archiver's URL as http://HOST:PORT, with no user or \w+$"):
            Archive(bad)


def test_an_older_archiver(site):
    def older(path, body):
        return reply(404) if path.startswith(wire.ROUTE) else reply(*fetch(site.port, path))

    with server(older) as url, pytest.raises(StationError, match="too old to be read by its URL"):
        Archive(url)


@pytest.mark.parametrize("missing", [1, len(wire.json_frame(None)), 100])
def test_a_reply_that_is_cut_short_gives_no_table(site, missing):
    def cut(path, body):
        whole = reply(*fetch(site.port, path, body), wire.CONTENT_TYPE)
        return whole[:-missing] if path.endswith("scans") else whole

    with server(cut) as url, pytest.raises(StationError, match="its reply was cut short"):
        Archive(url).read("T:big")


def test_pandas_alone_reads_an_archiver_that_has_just_started(site):
    until(lambda: list(site.store.glob("raw/own/*.parquet")))
    raw = pd.read_parquet(site.store / "raw", filters=[("pv", "==", "ioc:HEARTBEAT")]).sort_values("time")
    assert len(raw) > 0 and raw["value"].tolist() == Archive(site.url).read("ioc:*")["value"].to_pylist()[: len(raw)]
