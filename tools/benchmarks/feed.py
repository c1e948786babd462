"""Catching up after an outage by the journal feed, beside what a Python client takes from CA monitors."""

import json
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from stationioc.archive.store.folder import catalogue
from stationioc.archive.store.folder.compaction import AT_ONCE
from stationioc.batchlog import BatchLog, Frame, new_run
from stationioc.errors import StationError
from stationioc.features.journal.codec import Catalogue, JournalBatch
from stationioc.serve.loopback import PrivatePorts
from stationioc.times import SECOND

from . import Parameters, Result
from .archiving import best_rate, peer_rate
from .relay import Relay
from .testbed import Testbed, wait_for

RECORDS = 1000
OUTAGE = 4 * 3600  # seconds
LONGEST = 1200.0
CA_BYTES = 40  # a header and a DBR_TIME_DOUBLE


def measure(settings: Parameters) -> Result:
    monitors = best_rate(partial(peer_rate, "aioca"), settings.seconds).rate
    outage = round(OUTAGE * settings.seconds / 10)
    seconds, filed, sent = _catch_up(outage)
    ours = {
        "samples a second": RECORDS * outage / seconds,
        "the same, until compacted": RECORDS * outage / filed,
        "bytes a sample on the wire": sent / RECORDS / outage,
        "outage over time to catch up": outage / seconds,
    }
    theirs = dict.fromkeys(("samples a second", "the same, until compacted"), monitors)
    theirs["bytes a sample on the wire"] = CA_BYTES
    return Result(f"An outage of {outage:,} s, for {RECORDS:,} records at 1 Hz", {"feed": ours, "aioca": theirs})


def _catch_up(outage: int) -> tuple[float, float, int]:
    """Seconds from the link's first byte until all is in the store, and until it is in Parquet files; and bytes."""
    with Testbed(servers=0) as bed, closing(Relay(ports := PrivatePorts.free())) as relay:
        folder = bed.folder
        run = _write_journal(folder / "summit/journal", outage)
        station = bed.write("station.yaml", "{ioc: summit, prefix: 'TOP:', state: ., journal: {max_size: 100GB}}")
        archiver = bed.write("archiver.yaml", "{archiver: valley, store: store, groups: {summit: {iocs: ['TOP:']}}}")
        with bed.serving("run", station, settings=ports.settings()):
            relay.cut()
            with (
                bed.serving("run", archiver, settings=PrivatePorts.free().settings() | relay.settings),
                closing(catalogue.connect(folder / "store", write=False)) as db,
            ):
                relay.heal()
                _wait(lambda: relay.passed > 0)
                start = time.monotonic()
                _wait(lambda: run in json.loads(catalogue.get_state(db, "feed TOP:") or "{}").get("done", ()))
                stored = time.monotonic() - start
                _wait(lambda: db.execute("SELECT total(size) FROM batch").fetchone()[0] <= AT_ONCE)
            seconds = time.monotonic() - start  # a stop compacts what is left of the log
        with closing(catalogue.connect(folder / "store", write=False)) as db:
            filed = db.execute("SELECT total(rows) FROM file WHERE period = 0").fetchone()[0]
        if filed < RECORDS * outage:
            raise StationError(f"only {filed:,.0f} samples of {RECORDS * outage:,} were in files after the stop")
        return stored, seconds, relay.passed


def _write_journal(folder: Path, outage: int) -> str:
    """As a station would have: 16-bit readings with noise, each record with a calibration of its own."""
    log, run, random = BatchLog(folder, "journal"), new_run(), np.random.default_rng(0)
    start, rows, zeros = time.time_ns() - outage * SECOND, np.arange(RECORDS), np.zeros(RECORDS, np.uint8)
    names = [f"TOP:adc{row}" for row in rows]
    preamble = Catalogue("TOP:", rows.tolist(), names, [0] * RECORDS, [{"type": "float64", "since": start}]).encode()
    levels, gains = random.uniform(1000, 60_000, RECORDS), random.uniform(0.001, 0.01, RECORDS)
    for first in range(0, outage, 2000):
        frames = []
        for number in range(first, min(first + 2000, outage)):
            now = start + number * SECOND + int(random.integers(10**6))
            values = np.rint(random.normal(levels, 3)) * gains
            entries = JournalBatch(rows, np.full(RECORDS, now), values, zeros, zeros, zeros, {}, {}, {})
            frames.append(Frame(number, now, False, entries.encode()))
        log.append(run, frames, preamble, fresh=True)
    return run


def _wait(condition: Callable[[], bool]) -> None:
    if not wait_for(condition, LONGEST, 0.02):
        raise StationError(f"the archiver had not caught up after {LONGEST:g} s")
