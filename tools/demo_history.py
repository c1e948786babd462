"""A made-up day of history for the demo, which leads up to the values that its simulators give now."""

import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from stationioc.archive.importer import Importer
from stationioc.archive.query.reader import Archive, histories
from stationioc.archive.store import samples
from stationioc.archive.store.samples import column
from stationioc.epics import Severity, Status
from stationioc.errors import StationError
from stationioc.layout.values import Array
from stationioc.records.batch import Flag, PvMetadata
from stationioc.times import DAY, SECOND

AWAITED = ("ARAGATS:nm:corrected", "HUT:rack:temp1", "HUT:cryo:temp_a")  # the slowest to get a first value
LONGEST_WAIT = 30.0
STEP = 60 * SECOND
SWINGS = {"degC": 2.5, "mbar": 1.2}  # from night to day, by unit
LIMITS = {"high": (1, Status.HIGH), "low": (1, Status.LOW), "hihi": (2, Status.HIHI), "lolo": (2, Status.LOLO)}


def add_history(store: Path, started: int) -> None:
    """For each number that has none in the day before the demo `started`. Raises `StationError`."""
    archive = _with_first_values(store, started)
    times = np.arange(started - DAY - 60 * STEP, started, STEP)
    tables, described, random = [], [], np.random.default_rng(1)
    with histories(archive, archive.pvs()) as found:
        for history in found:
            about, table = history.latest_metadata(), samples.tidy(list(history.inside(int(times[0]), time.time_ns())))
            values = samples.valid_values(table)
            if not np.isnan(values).all() and column(table, "time")[~np.isnan(values)][0] > times[-1]:
                made = _made_up(history.pv, about, float(np.nanmedian(values)), (started - times) / 3600e9, random)
                tables.append(_rows(history.pv, about, times, made, (started - times) / 3600e9))
                described.append((history.pv, int(times[0]), {k: v for k, v in about.items() if k != "since"}))
    if tables:
        with closing(Importer(store, "imported")) as importer:
            importer.add(pa.concat_tables(tables), described)
            importer.finish()


def _with_first_values(store: Path, started: int) -> Archive:
    deadline = time.monotonic() + LONGEST_WAIT
    while time.monotonic() < deadline:
        with suppress(StationError), histories(archive := Archive(store), AWAITED) as found:
            pieces = [list(history.inside(started, time.time_ns())) for history in found]
            if all(any(np.isfinite(samples.valid_values(table)).any() for table in each) for each in pieces):
                return archive
        time.sleep(0.5)
    raise StationError(f"the archive has had no readings in {LONGEST_WAIT:g} s")


def _made_up(pv: str, about: PvMetadata, level: float, hours_ago: Array, random: np.random.Generator) -> Array:
    wave, noise, unit = np.sin(hours_ago * np.pi / 12), random.normal(size=len(hours_ago)), about.get("egu", "")
    if pv == "HUT:dewar:level":  # it was filled in the night, just after its alarm
        return np.asarray(np.where(hours_ago < 19, level + (100 - level) * hours_ago / 19, 16 + 4 * (hours_ago - 19)))
    if pv == "HUT:vacuum:pressure":  # it has been pumped down
        return np.asarray(level * (1 + 0.02 * noise) * 10 ** (5 * (hours_ago / 25) ** 3))
    if pv == "HUT:mode":  # it was off, and then calibrated
        return np.select([hours_ago > 21, hours_ago > 20], [0.0, 1.0], level)
    if unit == "counts" and "corrected" not in pv:  # more get through thinner air
        return np.asarray(random.poisson(max(level, 0) * (1 - 0.009 * wave)), float)
    if unit == "counts":
        return np.asarray(level + noise * abs(level) ** 0.5)
    if unit in SWINGS:
        return np.asarray(level + SWINGS[unit] * (wave + 0.05 * noise))
    if unit == "K" and "temp" in pv:
        return np.asarray(level + min(level / 100, 1) * (wave + 0.4 * noise))
    return np.full(len(hours_ago), level)


def _rows(pv: str, about: PvMetadata, times: Array, values: Array, hours_ago: Array) -> pa.Table:
    """The hut was once without power, and once the cryostat's controller did not answer."""
    severity, status, flags = np.zeros((3, len(times)), np.uint8)
    for key, alarm in LIMITS.items():
        if isinstance(limit := about.get(key), int | float) and about.get("low") != about.get("high"):
            beyond = values >= limit if key.startswith("h") else values <= limit
            severity[beyond], status[beyond] = alarm
    if pv.startswith("HUT:cryo:temp"):
        silent = (hours_ago > 3) & (hours_ago < 3.3)
        severity[silent], status[silent] = Severity.INVALID, Status.TIMEOUT
    gap = (hours_ago > 9) & (hours_ago < 9.7) & pv.startswith("HUT:")
    severity[gap], status[gap], flags[gap] = Severity.INVALID, Status.COMM, Flag.GAP
    kind = about.get("type", "float64")
    values = np.where(gap, -np.inf, values if kind.startswith("float") else values.round())
    given = {
        "pv": pa.repeat(pv, len(times)),
        "time": pa.array(times, samples.TIME),
        "value": pa.array(values, mask=gap),
        "type": pa.array([kind] * len(times), mask=gap),
        "severity": severity,
        "status": status,
        "flags": flags,
    }
    changed = np.append(True, values[1:] != values[:-1])
    return samples.from_columns(given, len(times)).filter(changed)
