"""The changes of alarm among an archive's samples, for a console."""

import time
from collections import deque
from fnmatch import fnmatchcase

import numpy as np

from stationioc.archive.query.reader import Archive, histories
from stationioc.archive.query.trends import time_range
from stationioc.archive.store.backends import open_view
from stationioc.archive.store.history import History
from stationioc.archive.store.samples import column, is_unset
from stationioc.cells import Json, json_value
from stationioc.epics import status_name
from stationioc.layout.names import plain_name
from stationioc.records.batch import Flag
from stationioc.times import DAY, EARLIEST

LOOK_BACK = 7 * DAY  # for the last sample of an alarm that clears within the range
MAX_PVS = 1000
MAX_CHANGES = 501  # of one PV: a page of them, and the one before
LONGEST = 10.0


def changes(archive: Archive, question: Json) -> Json:
    """Each PV's are led by the state from before the range. `unread` counts the PVs for which there was no time."""
    (first, last), deadline = time_range(question), time.monotonic() + LONGEST
    with open_view(archive.path) as view:
        alarmed = view.alarmed(max(first - LOOK_BACK, EARLIEST), last)
    latest_first = dict.fromkeys(map(plain_name, sorted(alarmed, key=alarmed.__getitem__, reverse=True)))
    names = [name for name in latest_first if fnmatchcase(name.lower(), question["pattern"])]
    found, unread = [], len(names)
    with histories(archive, sorted(names[:MAX_PVS]), globs=False) as chosen:
        for history in chosen:
            if time.monotonic() < deadline:
                found += _changes(history, first, last)
                unread -= 1
    return {"changes": found, "unread": unread}


def _changes(history: History, first: int, last: int) -> list[Json]:
    about, before, found = history.latest_metadata(), -1, deque[Json](maxlen=MAX_CHANGES)
    labels = dict(enumerate(about.get("states", ())))
    for table in history.samples(first, last):
        times, values, severity, status, flags = (
            column(table, key) for key in ("time", "value", "severity", "status", "flags")
        )
        rows = np.flatnonzero((flags & Flag.GAP == 0) & ~is_unset(table))
        states = (severity[rows].astype(int) << 8 | status[rows]) * (severity[rows] > 0)
        for row in rows[np.diff(states, prepend=before) != 0][-MAX_CHANGES:].tolist():
            value = values.item(row)
            found.append(
                {"pv": history.pv, "time": times.item(row), "value": labels.get(value) or json_value(value)}
                | {"severity": severity.item(row), "status": status_name(status.item(row))}
                | {"egu": about.get("egu", ""), "prec": about.get("prec", 0)}
            )
        before = states[-1] if len(states) else before
    return list(found)
