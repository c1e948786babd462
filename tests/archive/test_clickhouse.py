import signal
from contextlib import closing

import pytest

from stationioc import Archive
from stationioc.archive.clickhouse.server import Server
from stationioc.archive.flush import Flush
from stationioc.archive.folder_store import FolderStore
from stationioc.archive.samples import Row
from stationioc.archive.store import open_store
from stationioc.layout.archiver import Group
from stationioc.layout.stores import store_at
from stationioc.serve.loopback import Ports, free_port
from stationioc.times import DAY, parse_time
from stationioc.tools.benchmarks.cluster import PASSWORD
from support import fetch_json, printed, stationioc, until, verb

STATION = """
ioc: s
prefix: "S:"
state: state
journal: {max_size: 10MB}
records:
  n{1..4}: {type: longout}
"""


def test_two_archivers_lose_and_repeat_nothing_when_a_shard_stops(lab, cluster):
    url, http = cluster.new_url(), free_port()
    station = lab.ca(lab.run(STATION))
    plain = lab.ca(lab.run("{ioc: p, records: {'p{1..4}': {type: longout}}}"))
    feed = lab.run(f"{{archiver: a, prefix: 'A:', store: '{url}', http: {http}, groups: {{all: {{iocs: 'S:'}}}}}}")
    monitors = lab.run(
        f"{{archiver: b, prefix: 'B:', store: '{url}', spool: {{folder: spool}},"
        " groups: {all: {pvs: 'p{1..4}'}}}"
    )
    health, archive = lab.ca(monitors), Archive(url)
    until(lambda: health.get("B:ioc:connected") == 4)

    def put(*values):
        for value in values:
            assert all(station.put(f"S:n{n}", value) and plain.put(f"p{n}", value) for n in range(1, 5))

    def stored(*values):
        found = archive.read(["S:n?", "p?"]).to_pylist() if archive.pvs("S:n?") else []
        return [row["value"] for row in found if row["value"]] == list(values) * 8

    put(1, 2)
    until(lambda: stored(1, 2), step=0.2)
    cluster.kill(1)
    try:
        put(3, 4)
        until(lambda: health.get("B:ioc:spooled") and not health.get("B:ioc:writable"))
        until(lambda: not health.get("B:ioc:pending"))
        code, _, error = verb("query", url, "p1")
        assert (code, len(error.splitlines())) == (1, 1)
        feed.stop(signal.SIGKILL)
    finally:
        cluster.start(1)
    feed.start()
    put(5)
    until(lambda: stored(1, 2, 3, 4, 5), step=0.2)
    (reply,) = fetch_json(http, "/retrieval/data/getData.json", pv="p3", start="2020-01-01T00:00:00Z")
    assert [event["val"] for event in reply["data"] if event["val"]] == [1, 2, 3, 4, 5]
    assert "is running" in verb("import", url, lab.folder / "state", "--archiver", "a")[2]
    twin = stationioc("run", monitors.path, env=lab.env | Ports.free().settings(), cwd=lab.folder)
    assert twin.returncode == 1
    assert f"b is running already, as process {monitors.process.pid}" in twin.stderr
    assert monitors.stop() == 0
    assert sum(archive.read("p?", bin="1h")["count"].to_pylist()) == 20
    for port in cluster.ports:
        with closing(Server(store_at(url).at("127.0.0.1", port))) as shard:
            assert shard.rows("SELECT 1 FROM {db}.samples_local LIMIT 1")
    assert PASSWORD not in feed.output + monitors.output


@pytest.mark.parametrize("name", ["two", ""])
def test_a_folder_store_moves_in_whole(tmp_path, cluster, name):
    url, start = cluster.new_url(name), parse_time("-40d")
    rows = [Row(pv, start + n * DAY // 5, "float64", float(n), 0, 0) for n in range(190) for pv in "ab"]
    with closing(FolderStore(tmp_path)) as store:
        flush = Flush.of(rows[:-4], groups := {"a": "one", "b": "two"}, [("a", start, {"type": "float64"})])
        flush.groups, flush.state = groups, {"changes": ["kept"]}
        store.append(flush)
        store.compact({"": [3600, 86_400]})
        store.age("one", Group(retention="20d"), None, lambda: True)
        store.append(Flush.of(rows[-4:], groups))
    assert "--archiver" in verb("import", url, tmp_path)[2]
    for _ in range(2):
        printed("import", url, tmp_path, "--archiver", "main")
        for options in ([], ["--bin", "1d"], ["--bin", "2h"]):
            assert printed("query", url, "*", *options) == printed("query", tmp_path, "*", *options)
    assert sum(Archive(url).read("a", bin="1d")["count"].to_pylist()) == 190 > len(Archive(url).read("a"))
    assert Archive(url).metadata("a") == [{"since": start, "type": "float64"}]
    with closing(open_store(store_at(url), "main")) as store:
        assert store.state("changes") == ["kept"]


def test_a_wrong_url_password_or_format_gets_one_line_without_the_password(lab, cluster):
    url, later = cluster.new_url(), cluster.new_url("")
    with closing(open_store(store_at(later), "a")) as store:
        store.tending.insert("format", {"version": [99], "cluster": [""]})
    port = f":{cluster.ports[0]}/"
    for wrong, message in [
        (url.replace(PASSWORD, f"{PASSWORD}!"), "refuses this user or password"),
        (url.replace(port, f":{free_port()}/"), "Connection refused"),
        (url.replace(port, ":port/"), "bad host or port"),
        (url.replace("@", "/"), "bad host or port"),
        (url.replace("clickhouse", "clickhous"), "not one of ClickHouse"),
        (url.replace("/db", "/d`b"), "needs a database"),
        (url.replace("cluster=", "password="), "no option but cluster"),
        (url, "is not an archive"),
        (later, "has format 99"),
    ]:
        code, _, error = verb("query", wrong, "a")
        assert (code, len(error.splitlines())) == (1, 1)
        assert message in error
        assert PASSWORD not in error
    for wrong in (url.replace(port, ":port/"), url.replace("cluster=", "clutter=")):
        code, _, error = verb("check", lab.write("a.yaml", f"{{archiver: a, prefix: 'A:', store: '{wrong}'}}"))
        assert code == 1
        assert "the URL" in error
        assert PASSWORD not in error
    table = lab.write("t.csv", "time,x\n2024-01-01,1\n")
    assert "no cluster three" in verb("import", cluster.new_url("three"), table, "--archiver", "a")[2]
    assert "for a folder store" in verb("verify", url)[2]
