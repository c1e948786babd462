"""One archiver's writing and reading, with two shards of ClickHouse and with a folder."""

import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
import pyarrow as pa

from stationioc.archive.flush import Flush
from stationioc.archive.importing import rows_of
from stationioc.archive.reader import Archive
from stationioc.archive.store import open_store
from stationioc.errors import StationError
from stationioc.layout.archiver import DEFAULT_SUMMARIES
from stationioc.layout.stores import StoreUrl, store_at
from stationioc.times import SECOND

from . import Result, Settings
from .cluster import Cluster

LENGTH = 300  # seconds of data, as between two compactions
FLUSH = 2


def measure(settings: Settings) -> Result:
    from stationioc.archive.clickhouse.server import Server

    count = max(settings.records // 10, 1)
    with TemporaryDirectory() as folder, closing(Cluster(Path(folder))) as cluster:
        url, store = store_at(cluster.new_url()), Path(folder, "store")
        assert isinstance(url, StoreUrl)
        figures = {"ClickHouse": _fill(url, count, [psutil.Process(each.pid) for each in cluster.processes.values()])}
        size = 0
        with closing(Server(url)) as server:
            for shard in server.on_each_shard(url.cluster):
                shard.rows("OPTIMIZE TABLE {db}.samples_local FINAL")
                size += shard.rows("SELECT sum(bytes_on_disk) FROM system.parts WHERE active")[0][0]
        figures["folder"] = _fill(store, count, [])
        for name, total in zip(figures, (size, sum(p.stat().st_size for p in store.rglob("*.parquet"))), strict=True):
            figures[name]["bytes a sample, with summaries"] = total / (count * LENGTH)
    return Result(f"{count:,} PVs at 1 Hz for {LENGTH} s, written and summarised as fast as possible", figures)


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
        return np.array([time.monotonic(), time.process_time(), sum(sum(each.cpu_times()[:2]) for each in servers)])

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
