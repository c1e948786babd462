"""What the first release stored opens whole. recording.py has the steps by which that release wrote these files."""

import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from recording import ARCHIVER, STATION

from stationioc import Archive
from stationioc.serve.loopback import free_port
from support import OK, printed, until

RECORDED = {"start": "2026-12-24T16:45:00", "end": "2026-12-24T16:46:45"}
STORED = {
    "T:hv": [5, 10.5, 20.5],
    "T:mode": [0, 1],
    "T:big": [0, 2**53 + 1],
    "T:note": ["first", "5 µm"],
    "T:trace": [[0], [1, -2]],
    "x": [1, 2, None, 2, 3],
}


@pytest.fixture(autouse=True)
def files(lab):
    shutil.copytree(Path(__file__).with_name("files"), lab.folder, dirs_exist_ok=True)


def values(store, pv):
    """Up to the last one that the release knew."""
    span = [word for pair in zip(("--from", "--to"), RECORDED.values(), strict=True) for word in pair]
    found = [row["value"] for row in json.loads(printed("query", store, pv, "--format", "json", *span))]
    return found[:-1] if found[-1] is None else found


def test_a_store_with_its_files_its_log_and_its_summaries(lab):
    store = lab.folder / "store"
    assert {pv: values(store, pv) for pv in STORED} == STORED
    archive = Archive(store)
    assert archive.read("x")["time"][0].value == 1_798_130_736_212_078_963
    assert (archive.metadata("x")[-1]["egu"], archive.metadata("T:mode")[-1]["states"][1]) == ("K", "Standby")
    (hour,) = archive.read("T:hv", "2026-12-24T16:00", "2026-12-24T17:00", bin="1h").to_pylist()
    assert [hour[key] for key in ("count", "min", "mean", "max")] == [3, 5, 12, 20.5]
    printed("verify", store)


def test_a_journal_is_imported(lab):
    printed("import", store := lab.folder / "new", lab.folder / "state/top")
    expected = {pv: found for pv, found in STORED.items() if pv != "x"} | {"T:hv": [5, 10.5, 20.5, 1500]}
    assert {pv: values(store, pv) for pv in expected} == expected


def test_an_archiver_stores_what_was_spooled_and_goes_on_from_its_place_in_the_journal(lab):
    lab.run(STATION, "-m", f"PORT={free_port()}")
    archiver, store = lab.run(ARCHIVER), lab.folder / "store"
    until(lambda: 1500 in values(store, "T:hv"))
    assert archiver.stop() == 0 and not list(lab.folder.glob("spool/*.spool"))
    expected = STORED | {"T:hv": [5, 10.5, 20.5, 1500], "x": [1, 2, None, 2, 3, 4]}
    assert {pv: values(store, pv) for pv in STORED} == expected
    printed("verify", store)


def test_an_ioc_restores_its_settings_and_sends_the_news_that_waited(lab):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            news.append(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["message"])
            self.send_response(200)
            self.end_headers()

    news = []
    with HTTPServer(("127.0.0.1", free_port()), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        lab.run(STATION, "-m", f"PORT={server.server_port}")
        until(lambda: news)
        server.shutdown()
    assert news == ["2026-12-24T16:46:43Z hot raised: hv is 1500, above 1000"]
    ca = lab.ca()
    settings = {"hv": 1500, "hv.HIHI": 2000, "mode": 1, "note": "5 µm", "trace": [1, -2], "alert:hot": 1}
    assert {name: ca.get(f"T:{name}") for name in settings} == settings
    assert lab.pva().get("T:big").value == 2**53 + 1
    assert ca.alarm("T:ioc:autosave") == OK
