"""A PV's history for a console: as points to draw, or as CSV a page at a time."""

from stationioc.archive.query.reader import Archive, histories
from stationioc.archive.query.reduction import bin_for
from stationioc.archive.store import samples
from stationioc.archive.store.samples import column
from stationioc.cells import Json, csv_cell, csv_lines, json_value
from stationioc.errors import Refused
from stationioc.times import EARLIEST, LATEST, SECOND, format_time

MAX_POINTS = 4000
CSV_ROWS = 20_000
CSV_BYTES = 2**22


def _range(question: Json) -> tuple[int, int]:
    first, last = int(question["from"]), int(question["to"])
    if not EARLIEST < first <= last < LATEST:
        raise Refused("that is not a range of time")
    return first, last


def points(archive: Archive, question: Json) -> Json | None:
    """Times are seconds. A value holds until the next time; null is a gap."""
    first, last = _range(question)
    with histories(archive, [question["pv"]], globs=False) as found:
        if not found:
            return None
        if period := bin_for(found[0], first, last, min(max(int(question["points"]), 10), MAX_POINTS)):
            table = found[0].all_bins(period, first, last + 1)
            series = {key: column(table, key) for key in ("mean", "min", "max")}
        else:
            table = samples.tidy(list(found[0].samples(first, last)))
            series = {"mean": samples.valid_values(table)}
        units = found[0].latest_metadata().get("egu", "")
    result = {key: json_value(values.tolist()) for key, values in series.items()}
    return result | {"time": (column(table, "time") / SECOND).tolist(), "bin": period / SECOND, "egu": units}


def csv_page(archive: Archive, question: Json) -> Json | None:
    """`next` is where the following page starts, if there is one."""
    first, last = _range(question)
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
