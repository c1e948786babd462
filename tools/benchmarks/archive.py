"""A year of one PV at 1 Hz, reduced to 2,000 points: over HTTP, beside DuckDB binning the raw rows."""

import statistics
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import duckdb
import numpy as np
import psutil

from stationioc.archive.importer import Importer, rows_of
from stationioc.serve.loopback import free_port
from stationioc.times import DAY, SECOND, format_time, parse_time

from . import Parameters, Result
from .testbed import Testbed

POINTS = 2000
START = parse_time("2023-01-01")
REPEATS = 5

_BINNING = """
SELECT epoch_ns(time) // 1000000000 // ? AS bin, avg(value), stddev_samp(value), min(value), max(value), count(*)
FROM read_parquet(?) WHERE pv = 'year' GROUP BY bin ORDER BY bin
"""


def measure(settings: Parameters) -> Result:
    port = free_port()

    def fetch(pv: str, days: int) -> int:
        query = f"pv={pv}&from={format_time(START)}&to={format_time(START + days * DAY)}"
        with build_opener(ProxyHandler({})).open(
            f"http://127.0.0.1:{port}/retrieval/data/getData.raw?{query}"
        ) as reply:
            return sum(piece.count(b"\n") for piece in iter(lambda: reply.read(2**20), b"")) - 1

    with Testbed() as bed:
        _fill(bed.folder / "store", settings.days)
        file = bed.write("archiver.yaml", f"{{archiver: bench, store: store, http: {port}}}")
        with bed.serving("run", file, settings=bed.ports[0].settings()) as server:
            ours = _timed(lambda: fetch(f"optimized_{POINTS}(year)", settings.days))
            for days in sorted({min(5, settings.days), min(50, settings.days)}):
                fetch("year", days)
                ours[f"peak MB, after {days} days raw"] = _peak_memory(server.pid) / 1e6
        arguments = [settings.days * DAY // SECOND // POINTS + 1, str(bed.folder / "store/raw/*/*.parquet")]
        with closing(duckdb.connect()) as duck:
            theirs = _timed(lambda: len(duck.execute(_BINNING, arguments).fetchall()))
    title = f"{settings.days} days of one PV at 1 Hz, reduced to {POINTS:,} points"
    return Result(title, {"stationioc": ours, "DuckDB": theirs})


def _fill(folder: Path, days: int) -> None:
    random = np.random.default_rng(0)
    with closing(Importer(folder, "bench")) as importer:
        for day in range(days):
            times = START + day * DAY + np.arange(86_400) * SECOND
            values = np.round(680 + 5 * np.sin(times / (9 * DAY)) + random.normal(0, 0.05, len(times)), 2)
            importer.add(rows_of("year", times, values), [("year", START, {"type": "float64"})])
        importer.finish()


def _timed(query: Callable[[], int]) -> dict[str, float]:
    seconds = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        points = query()
        seconds.append(time.perf_counter() - start)
    return {"points": points, "first query, ms": seconds[0] * 1e3, "median query, ms": statistics.median(seconds) * 1e3}


def _peak_memory(pid: int) -> float:
    status = Path(f"/proc/{pid}/status")
    if not status.exists():
        return float(psutil.Process(pid).memory_info().rss)
    return next(1024 * float(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM"))
