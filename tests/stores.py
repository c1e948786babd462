"""Stores of either kind, and samples to fill them with."""

from stationioc.archive.store.backends import open_store
from stationioc.archive.store.flush import Flush
from stationioc.archive.store.samples import Row
from stationioc.archive.urls import store_at
from stationioc.times import SECOND, parse_time

NEW_YEAR = parse_time("2024-01-01")
GROUPS = {"a": "one", "b^+{/}": "one", "c": "two"}
PERIODS = {"": [60, 3600, 86_400]}


def opened(place):
    store = open_store(store_at(place), "main")
    store.append(Flush(groups=GROUPS))
    store.place = place
    return store


def sample(seconds, value, severity=0, pv="a"):
    return Row(pv, NEW_YEAR + round(seconds * SECOND), "float64", float(value), severity, severity)


def add(store, *rows, compact=True):
    store.append(Flush.of(rows, GROUPS))
    if compact:
        store.compact(PERIODS)
