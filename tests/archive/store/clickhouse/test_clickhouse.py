import shutil
import signal
import subprocess
import time
from contextlib import closing

import pytest
from stores import PERIODS, add, opened, sample

from stationioc import Archive
from stationioc.archive.model import Group
from stationioc.archive.store.backends import open_store
from stationioc.archive.store.clickhouse import tables
from stationioc.archive.store.clickhouse.hosts import Hosts
from stationioc.archive.store.clickhouse.server import SETTINGS, Server
from stationioc.archive.store.clickhouse.turns import LEASE
from stationioc.archive.store.flush import Flush
from stationioc.archive.store.folder.store import FolderStore
from stationioc.archive.store.samples import Row
from stationioc.archive.urls import store_at
from stationioc.errors import StationError
from stationioc.serve.loopback import PrivatePorts, free_port
from stationioc.times import DAY, parse_time
from stationioc.tools.benchmarks.cluster import CONFIG, PASSWORD, PROGRAM, listing
from support import fetch_json, need, printed, stationioc, until, verb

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
    FolderStore(lab.folder / "moving").close()
    assert "is running" in verb("import", url, lab.folder / "moving", "--archiver", "a")[2]
    assert "S:n1: " in printed("import", url, lab.folder / "state", "--archiver", "a")
    put(6)
    until(lambda: stored(1, 2, 3, 4, 5, 6), step=0.2)
    twin = stationioc("run", monitors.path, env=lab.env | PrivatePorts.free().settings(), cwd=lab.folder)
    assert twin.returncode == 1
    assert f"b is running already, as process {monitors.process.pid}" in twin.stderr
    assert monitors.stop() == 0
    assert sum(archive.read("p?", bin="1h")["count"].to_pylist()) == 24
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
        store.compact({"": [60, 3600, 86_400]})
        store.age("one", Group(retention="20d"), None, lambda: True)
        store.append(Flush.of(rows[-4:], groups))
    assert "--archiver" in verb("import", url, tmp_path)[2]
    for _ in range(2):
        printed("import", url, tmp_path, "--archiver", "main")
        for options in ([], ["--bin", "1d"], ["--bin", "2h"], ["--bin", "30min"]):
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
        (f"{url}&quorum=0", "needs a quorum from 1 to 9"),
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


@pytest.mark.parametrize(("option", "quorum"), [("", "2"), ("&quorum=3", "3")])
def test_the_server_is_asked_for_a_quorum_and_for_replicas_that_do_not_lag(cluster, option, quorum):
    with closing(Server(store_at(cluster.new_url() + option))) as server:
        settings = dict(server.rows("SELECT name, value FROM system.settings"))
    assert settings["insert_quorum"] == quorum
    assert settings["insert_deduplicate"] == settings["fallback_to_stale_replicas_for_distributed_queries"] == "0"
    assert settings["max_replica_delay_for_distributed_queries"] == "10"
    assert settings.get("async_insert", str(SETTINGS["async_insert"])) == "0"  # old servers have no such setting


def test_marks_and_rows_stay_until_every_replica_is_known_to_have_caught_up(cluster, monkeypatch):
    """Real replicas need ZooKeeper, and are tried by `bench stores`. Here a shard gains one that is away."""
    with closing(opened(cluster.new_url())) as store:
        add(store, sample(0, 1), sample(1, 2))
        add(store, sample(2, 3, pv="c"), compact=False)
        away = store.tending.url.at("127.0.0.1", free_port())
        shards = Hosts(store.tending, "two").shards()
        with monkeypatch.context() as patch:
            patch.setattr(Hosts, "shards", lambda _: shards | {2: [away, *shards[2]]})
            for action in (
                lambda: store.compact(PERIODS),
                lambda: store.age("one", Group(retention="1d"), None, lambda: True),
                lambda: store.erase("a"),
            ):
                with pytest.raises(StationError, match=f"wait for every replica: .*:{away.port}/"):
                    action()
        assert store.tending.rows("SELECT pv FROM {db}.pending") == [("c",)]
        assert Archive(store.place).read("a")["value"].to_pylist() == [1, 2]


def test_marks_take_few_partitions_however_many_rounds_there_are(cluster):
    with closing(opened(cluster.new_url(""))) as store:
        store.tending.insert_rows(
            "pending", ("pv", "owner", "archiver", "round"), [("a", "main/one", "main", 2**60)], 1
        )
        rounds = set()
        for number in range(4):
            add(store, sample(number, number), compact=False)
            store.compact(PERIODS, lambda go_on=number > 0: go_on)
            rounds |= {*store.tending.rows("SELECT round FROM {db}.pending")}
            add(store, sample(number + 0.5, number), compact=False)
            rounds |= {*store.tending.rows("SELECT round FROM {db}.pending")}
        store.compact(PERIODS)
        assert rounds == {(2**60,), (0,), (1,), (2,)}
        assert not store.tending.rows("SELECT 1 FROM {db}.pending")
        assert Archive(store.place).read("a", bin="1h")["count"].to_pylist() == [8]


def test_an_import_that_dies_leaves_its_marks_and_its_turn_until_they_lapse(cluster, monkeypatch):
    with closing(opened(cluster.new_url(""))) as store:
        guest = open_store(store_at(store.place), "main", guest=True)
        add(guest, sample(0, 1), compact=False)
        add(store, sample(60, 3))
        assert guest._claim.take() and not store._claim.take()
        assert store.tending.rows("SELECT archiver FROM {db}.pending") == [("main/import",)]
        assert Archive(store.place).read("a", bin="1d")["mean"].to_pylist() == [2]
        with monkeypatch.context() as patch:
            patch.setattr(time, "time_ns", lambda now=time.time_ns: now() + LEASE)
            store.compact(PERIODS)
        assert not store.tending.rows("SELECT 1 FROM {db}.pending")
        assert Archive(store.place).read("a", bin="1d")["mean"].to_pylist() == [2]
        guest.close()


def test_no_empty_replica_is_put_beside_tables_that_are_not_replicated(cluster):
    url = store_at(cluster.new_url("copies"))
    with closing(Server(url.at(url.host, cluster.ports[1]))) as host:
        tables._create_on(host, "copies", None)  # as when it was its shard's only host
    with pytest.raises(StationError, match="its tables are not replicated"):
        open_store(url, "main")
    with closing(Server(url)) as host:
        assert not host.rows("SELECT 1 FROM system.databases WHERE name = %(name)s", name=url.database)


def test_tls_reaches_shards_whichever_of_their_ports_the_cluster_lists(tmp_path, monkeypatch):
    need(PROGRAM.exists() and shutil.which("openssl"), "Debian's clickhouse-server and openssl")
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key -out certificate"
    names = "subjectAltName=IP:127.0.0.1,IP:127.0.0.2"
    subprocess.run(["openssl", *request.split(), "-addext", names], cwd=tmp_path, check=True, capture_output=True)
    plain, secure = free_port(), free_port()
    clusters = (
        listing("plain", [("127.0.0.1", plain)], [("127.0.0.2", plain)])
        + listing("secure", [("127.0.0.2", secure)])
        + listing("crowded", [("127.0.0.1", plain)], [("127.0.0.1", free_port())])
    )
    more = (
        f"<listen_host>127.0.0.2</listen_host><tcp_port_secure>{secure}</tcp_port_secure><openSSL><server>"
        "<certificateFile>certificate</certificateFile><privateKeyFile>key</privateKeyFile>"
        "<verificationMode>none</verificationMode></server></openSSL>"
    )
    config = CONFIG.format(port=plain, folder=tmp_path, password=PASSWORD, clusters=clusters, more=more)
    (tmp_path / "config.xml").write_text(config)
    url = f"clickhouses://default:{PASSWORD}@127.0.0.1:{secure}/db"
    with subprocess.Popen([PROGRAM, "--config-file=config.xml"], cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        try:
            until(lambda: "CERTIFICATE_VERIFY_FAILED" in verb("query", url, "a")[2])
            monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "certificate"))
            with closing(opened(f"{url}?cluster=plain")) as store:
                add(store, sample(0, 1))
                assert set(Archive(url).read("a")["value"].to_pylist()) == {1}
                assert Hosts(store.tending, "secure").shards() == {1: [store.tending.url.at("127.0.0.2", secure)]}
                with pytest.raises(StationError, match="list their secure ports"):
                    Hosts(store.tending, "crowded").shards()
        finally:
            process.kill()
    assert store_at("clickhouses://host/db").port == 9440
