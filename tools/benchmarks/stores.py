"""One archiver's writing and reading, with two shards of ClickHouse, a folder, and three replicas that then fail."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
import pyarrow as pa

from stationioc.archive.importer import rows_of
from stationioc.archive.model import DEFAULT_SUMMARIES, Group
from stationioc.archive.query.reader import Archive
from stationioc.archive.store.backends import open_store
from stationioc.archive.store.flush import Flush
from stationioc.archive.store.interface import Store
from stationioc.archive.store.samples import Row
from stationioc.archive.urls import StoreUrl, store_at
from stationioc.errors import StationError
from stationioc.times import DAY, SECOND

from . import Parameters, Result
from .cluster import ZOOKEEPER, Cluster
from .testbed import cpu_seconds, wait_for

LENGTH = 300  # seconds of data, as between two compactions
FLUSH = 2


def measure(settings: Parameters) -> Result:
    from stationioc.archive.store.clickhouse.hosts import Hosts
    from stationioc.archive.store.clickhouse.server import Server

    count = max(settings.records // 10, 1)
    with TemporaryDirectory() as folder, closing(Cluster(Path(folder))) as cluster:
        url, store = store_at(cluster.new_url()), Path(folder, "store")
        assert isinstance(url, StoreUrl)
        figures = {"ClickHouse": _fill(url, count, _processes(cluster))}
        size = 0
        with closing(Server(url)) as server:
            for shard in Hosts(server, url.cluster).leaders("samples"):
                shard.rows("OPTIMIZE TABLE {db}.samples_local FINAL")
                size += shard.rows("SELECT sum(bytes_on_disk) FROM system.parts WHERE active")[0][0]
        figures["folder"] = _fill(store, count, [])
        for name, total in zip(figures, (size, sum(p.stat().st_size for p in store.rglob("*.parquet"))), strict=True):
            figures[name]["bytes a sample, with summaries"] = total / (count * LENGTH)
    title = f"{count:,} PVs at 1 Hz for {LENGTH} s, written and summarised as fast as possible"
    if not ZOOKEEPER.exists():
        return Result(f"{title}; replicas are left out, for want of {ZOOKEEPER}", figures)
    with TemporaryDirectory() as folder, closing(Cluster(Path(folder), replicated=True)) as cluster:
        figures["3 replicas"] = _fill(store_at(cluster.new_url("copies")), count, _processes(cluster))
        _fail_replicas(cluster)
    return Result(title, figures)


def _processes(cluster: Cluster) -> list[psutil.Process]:
    return [psutil.Process(each.pid) for each in cluster.processes.values()]


def _fill(place: Path | StoreUrl, count: int, servers: list[psutil.Process]) -> dict[str, float]:
    dice, first = np.random.default_rng(1), time.time_ns() - LENGTH * SECOND
    names = [f"B:{number}" for number in range(count)]
    flushes = []
    for second in range(0, LENGTH, FLUSH):
        times = first + np.repeat(np.arange(second, second + FLUSH) * SECOND + dice.integers(0, 10**6, FLUSH), count)
        table = rows_of("", times, dice.normal(500, 1, len(times)).round(2))
        flushes.append(flush := Flush(groups={} if second else dict.fromkeys(names, "bench")))
        flush.add_table("bench", table.set_column(0, table.field(0), pa.array(names * FLUSH)))

    def clocks() -> np.ndarray:
        return np.array([time.monotonic(), time.process_time(), sum(map(cpu_seconds, servers))])

    with closing(open_store(place, "bench")) as store:
        start = clocks()
        for flush in flushes:
            store.append(flush)
        store.compact({"": DEFAULT_SUMMARIES})
        seconds, own, theirs = (clocks() - start) / (count * LENGTH)
    archive, start = Archive(place), clocks()
    if len(archive.read(names[-1])) != LENGTH or sum(archive.read(names[0], bin=60)["count"].to_pylist()) != LENGTH:
        raise StationError(f"{place} does not hold what was written")
    return {
        "samples a second": 1 / seconds,
        "archiver's CPU a sample, us": own * 1e6,
        "servers' CPU a sample, us": theirs * 1e6,
        "a query, ms": (clocks() - start)[0] * 500,
    }


def _fail_replicas(cluster: Cluster) -> None:
    """Raises unless what was acknowledged outlives replicas that lag and die. The archiver talks to the first."""
    from stationioc.archive.store.clickhouse.server import LONGEST_LAG, Server

    url, start = store_at(cluster.new_url("copies")), time.time_ns() - 40 * DAY
    assert isinstance(url, StoreUrl)
    urls = [url.at(url.host, port) for port in cluster.ports]

    def on(replica: int, sql: str) -> list[tuple[int]]:
        with closing(Server(urls[replica])) as host:
            return host.rows(sql)

    def fetches(order: str, *replicas: int) -> None:
        for replica in replicas:
            on(replica, f"SYSTEM {order} FETCHES {{db}}.samples_local")

    def stored(replica: int) -> int:
        return on(replica, "SELECT uniqExact(time) FROM {db}.samples_local WHERE pv = 'a'")[0][0]

    def summarised(replica: int) -> int:
        return sum(Archive(urls[replica]).read("a", bin="1h")["count"].to_pylist())

    def write(store: Store, *seconds: int, pv: str = "a") -> None:
        for second in seconds:
            flush = Flush.of([Row(pv, start + second * SECOND, "float64", 1.0, 0, 0)], {pv: "all"})
            flush.groups, flush.state = {pv: "all"}, {"last": second}
            store.append(flush)

    with closing(open_store(url, "one")) as store, closing(open_store(urls[1], "other")) as other:

        def compact() -> None:
            store.compact({"": DEFAULT_SUMMARIES})

        def expire() -> None:
            store.age("all", Group.model_validate({"retention": "20d"}), None, lambda: True)

        with ThreadPoolExecutor() as pool:
            beside = pool.submit(write, other, *range(10), pv="b")
            write(store, *range(10))
            beside.result()
        compact()

        fetches("STOP", 0)
        with closing(open_store(urls[1], "one")) as moved:
            write(moved, 10)
        restart = threading.Timer(3, fetches, ("START", 0))
        restart.start()
        _eventually(compact)
        restart.join()
        _expect(
            [summarised(n) for n in range(3)] == [11] * 3, "a summary was made by a replica that had just fallen behind"
        )

        fetches("STOP", 0)
        with closing(open_store(urls[1], "one")) as moved:
            write(moved, 11)
        time.sleep(LONGEST_LAG + 1)
        _expect(not _works(compact), "summaries were made while a replica lagged")
        _expect(not _works(expire) and not _works(lambda: store.erase("a")), "rows were deleted while a replica lagged")
        _expect((stored(0), summarised(0)) == (11, 12), "a query was answered by a replica that lagged")
        fetches("START", 0)
        _eventually(compact)
        _expect([summarised(replica) for replica in range(3)] == [12] * 3, "a summary lacks a sample")

        fetches("STOP", 1, 2)
        _expect(not _works(lambda: write(store, 12)), "a write was acknowledged with one copy")
        fetches("START", 1, 2)
        _eventually(lambda: write(store, 12))
        _eventually(compact)

        cluster.kill(2)
        _eventually(lambda: write(store, 13))
        _expect(not _works(compact), "summaries were made while a replica was away")
        cluster.kill(0)
        _expect(summarised(1) == 14, "an acknowledged sample went with its replica")
        with closing(open_store(urls[1], "one")) as moved:
            _expect(moved.state("last") == 13, "the archiver's state went with its replica")
        cluster.start(0)
        cluster.start(2)
        _eventually(compact)

        expire()
        _expect([(stored(n), summarised(n)) for n in range(3)] == [(1, 14)] * 3, "retention left the wrong rows")
        store.erase("a")
        _expect(not any(map(stored, range(3))), "an erased PV is still on a replica")


def _works(action: Callable[[], None]) -> bool:
    try:
        action()
    except StationError:
        return False
    return True


def _eventually(action: Callable[[], None]) -> None:
    if not wait_for(lambda: _works(action), 90, 0.5):
        action()


def _expect(holds: bool, fault: str) -> None:
    if not holds:
        raise StationError(f"with three replicas, {fault}")
