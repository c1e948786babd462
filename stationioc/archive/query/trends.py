"""A PV's history for a console: as points to draw, or as CSV a page at a time."""

import numpy as np
import pyarrow as pa

from stationioc.archive.query.reader import Archive, histories
from stationioc.archive.query.reduction import bin_for
from stationioc.archive.store import samples
from stationioc.archive.store.history import History
from stationioc.archive.store.samples import column
from stationioc.cells import Json, csv_cell, csv_lines, json_value
from stationioc.epics import Severity
from stationioc.errors import Refused
from stationioc.layout.names import matcher
from stationioc.layout.values import Array
from stationioc.records.batch import Flag
from stationioc.records.spectrum import spectrum
from stationioc.times import EARLIEST, LATEST, SECOND, format_time

MAX_POINTS = 4000
MAX_NAMES = 100
CSV_ROWS = 20_000
CSV_BYTES = 2**22
GAP, INVALID = 1, 2  # what may be amiss from a point until the next; in a bin, for any part of it


def time_range(question: Json) -> tuple[int, int]:
    first, last = int(question["from"]), int(question["to"])
    if not EARLIEST < first <= last < LATEST:
        raise Refused("that is not a range of time")
    return first, last


def names(archive: Archive, question: Json) -> Json:
    """Those that a search finds, for PVs of other IOCs, which no process of ours could list."""
    matches, ours = matcher(question["text"]), tuple(question["besides"])
    found = [name for name in archive.pvs() if not name.startswith(ours) and matches(name, "")]
    return {"pvs": found[:MAX_NAMES], "more": len(found) > MAX_NAMES}


def points(archive: Archive, question: Json) -> Json | None:
    """Times are seconds. A value holds until the next time; null is a gap."""
    first, last = time_range(question)
    with histories(archive, [question["pv"]], globs=False) as found:
        if not found:
            return None
        history, about = found[0], found[0].latest_metadata()
        kind = about.get("type", "")
        if kind.endswith("[]") or kind in ("string", "json"):
            result = _points({"time": np.zeros(0), "mean": np.zeros(0)}, 0) | _last_spectrum(history, last)
        elif period := bin_for(history, first, last, min(max(int(question["points"]), 10), MAX_POINTS)):
            result = _points(_bins(history, period, first, last, is_state=kind == "enum"), period)
        else:
            result = _points(_samples(samples.tidy(list(history.samples(first, last)))), 0)
    return result | {"egu": about.get("egu", ""), "about": {key: json_value(value) for key, value in about.items()}}


def _points(series: dict[str, Array], period: int) -> Json:
    series["time"] = series["time"] / SECOND
    return {key: json_value(values.tolist()) for key, values in series.items()} | {"bin": period / SECOND}


def _samples(table: pa.Table) -> dict[str, Array]:
    is_gap, is_invalid = column(table, "flags") & Flag.GAP > 0, column(table, "severity") == Severity.INVALID
    amiss = np.where(is_gap | samples.is_unset(table), GAP, is_invalid * INVALID)
    return {"time": column(table, "time"), "mean": samples.valid_values(table), "amiss": amiss}


def _bins(history: History, period: int, first: int, last: int, is_state: bool) -> dict[str, Array]:
    table = history.all_bins(period, first, last + 1)
    series = {key: column(table, key) for key in ("time", "mean", "min", "max")}
    if is_state:  # the mean of states is none of them
        series["mean"] = column(table, "last")
    series["amiss"] = amiss = np.isnan(series["mean"]) * GAP
    if len(table):
        parts = history.summaries(period, int(series["time"][0]), int(series["time"][-1]) + period - 1)
        starts, held = column(parts, "time"), column(parts, "held")
        invalid = column(parts, "samples") > column(parts, "count")
        broken = np.isnan(held) | (column(parts, "covered") < column(parts, "end") - column(parts, "begin"))
        own = np.searchsorted(series["time"], starts, "right") - 1
        kinds = np.where(invalid, INVALID, broken * GAP)
        np.maximum.at(amiss, own, kinds)
        # What a summary ends in lasts until the next one's first row.
        untils = np.append(column(parts, "begin")[1:], last)
        for index in np.flatnonzero(np.isnan(held)).tolist():
            following = amiss[own[index] + 1 : np.searchsorted(series["time"], untils[index])]
            np.maximum(following, kinds[index], out=following)
    return series


def _last_spectrum(history: History, at: int) -> Json:
    for when, value, severity, _ in reversed(list(samples.timed_values(history.samples(at, at)))):
        if isinstance(value, list) and not (value and isinstance(value[0], str)):
            return {"spectrum": spectrum(np.array(value, float)) | {"time": when / SECOND, "severity": severity}}
    return {}


def csv_page(archive: Archive, question: Json) -> Json | None:
    """`next` is where the following page starts, if there is one."""
    first, last = time_range(question)
    lines: list[str] = []
    with histories(archive, [question["pv"]], globs=False) as found:
        if not found:
            return None
        size, before = 0, None
        for time, value, *alarm in samples.timed_values(found[0].samples(first, last)):
            if time != before and (len(lines) >= CSV_ROWS or size > CSV_BYTES):
                return {"text": "".join(lines), "next": time}
            lines.append(csv_lines([(csv_cell(found[0].pv), format_time(time), csv_cell(value), *alarm)]))
            size, before = size + len(lines[-1]), time
    return {"text": "".join(lines), "next": None}
