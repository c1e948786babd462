"""Numbers that go through the buffer, and mostly in columns, are stored as if each had been given to its inlet."""

import random
import struct
import time
from collections import defaultdict

import pytest

from stationioc.archive.collect import intake as intake_module
from stationioc.archive.collect import sieve as sieve_module
from stationioc.archive.collect.inlet import Inlet
from stationioc.archive.collect.intake import ROW_SIZE, Intake
from stationioc.archive.collect.sieve import Sieve
from stationioc.archive.model import Group
from stationioc.archive.store.flush import unpack
from stationioc.clients.lanes import AS_DOUBLE, CA_FORMS, DOUBLE_FORMS, RECORD
from stationioc.epics import EPOCH, Status
from stationioc.times import SECOND

GROUPS = {"a": Group(), "b": Group(), "dead": Group(deadband=3), "scan": Group(mode="scan")}
# DBR_TIME_*, as db_access.h lays them out, after the alarm and the time.
CA_VALUES = {"int16": "2xh", "float32": "f", "enum": "2xH", "uint8": "3xB", "int32": "i", "float64": "4xd"}
START = 1_700_000_000 * SECOND


def story(seed):
    """What happens, as (when, PV, what, details)."""
    rng, now = random.Random(seed), START
    kinds = [rng.choice(list(DOUBLE_FORMS)) for _ in range(8)]
    stamps = [now] * len(kinds)
    for _ in range(800):
        now += rng.randrange(1, 10**7)
        pv, roll = rng.randrange(len(kinds)), rng.random()
        if roll < 0.04:
            what = rng.choice(["lost", "join", "take_sample", "text", "flush", "behind", "replace"])
            yield now, pv, what, rng.choice(["a", "a", "b", *GROUPS])
            continue
        if roll > 0.07:  # or else it repeats the time
            stamps[pv] = max(stamps[pv] + 1, now - rng.randrange(10**6))
        stamp = stamps[pv]
        if roll > 0.96:
            stamp = rng.choice([stamp - SECOND, EPOCH, now + 3600 * SECOND, now + 60 * SECOND])
        seconds, nanoseconds = divmod(stamp, SECOND)
        nanoseconds += SECOND * (rng.random() < 0.005)
        value = rng.randrange(10) - 5 * kinds[pv].startswith(("int", "float"))
        if kinds[pv].startswith("float"):
            value = rng.choice([value / 4, value / 4, float("inf"), float("nan")])
        alarm = rng.choice([(0, 0)] * 4 + [(1, 4), (3, int(Status.UDF))])
        yield now, pv, rng.choice(["ca", "pva"]), (kinds[pv], value, seconds, nanoseconds, *alarm)


def record(lane, protocol, now, kind, value, seconds, nanoseconds, severity, status):
    head = status, severity, seconds - EPOCH // SECOND, nanoseconds
    if protocol == "ca" and kind in CA_VALUES:
        return RECORD.pack(struct.pack(f"=HHII{CA_VALUES[kind]}", *head, value), lane.tag(CA_FORMS[kind]), now)
    return AS_DOUBLE.pack(*head, value, lane.tag(DOUBLE_FORMS[kind]), now)


def archive(seed, buffered, monkeypatch):
    intake = Intake({}, capacity=ROW_SIZE * (100 if seed % 4 == 0 else 10_000))
    sieve, rows, gaps, in_columns = Sieve(intake), defaultdict(list), {}, []
    inlets = [Inlet(sieve, f"pv{number}", "a", Group()) for number in range(8)]
    add_plain = intake.add_plain
    intake.add_plain = lambda plain: (in_columns.append(len(plain.keys)), add_plain(plain))

    def flush():
        while intake.has_news:
            with intake.oldest() as taken:
                gaps.update(taken.gaps)
                for _, _, data in taken.batches:
                    table = unpack(data)
                    columns = [c.cast("int64") if str(c.type).startswith("timestamp") else c for c in table.columns]
                    for row in zip(*(column.to_pylist() for column in columns), strict=True):
                        rows[row[0]].append(repr(row))

    for now, pv, what, details in story(seed):
        monkeypatch.setattr(time, "time_ns", lambda now=now: now)
        inlet = inlets[pv]
        if what in ("ca", "pva") and buffered:
            inlet.lane.buffer.extend(record(inlet.lane, what, now, *details))
        elif what in ("ca", "pva"):
            inlet.sample(*details)
        elif what == "text":
            inlet.lane.drain()
            inlet.sample("string", details, *divmod(now, SECOND), 0, 0)
        elif what == "join":
            flush()  # or the rows that wait would be in two groups' batches, whose order says nothing
            inlet.join(details, GROUPS[details])
        elif what == "replace":
            inlet.lost(Status.DISABLE)
            flush()
            inlets[pv] = Inlet(sieve, inlet.name, details, GROUPS[details])
        elif what == "behind":
            intake.gather()
            intake.in_step = now + SECOND // 5, now + 2 * SECOND
        else:
            flush() if what == "flush" else getattr(inlet, what)()
    flush()
    tallies = {name: (tally.received, tally.dropped) for name, tally in intake.tallies.items()}
    states = [(inlet.connected, inlet.last_time) for inlet in inlets]
    return (rows, gaps, +intake.counts, tallies, states), sum(in_columns)


@pytest.mark.parametrize("first", [0, 5])
def test_columns_and_single_samples_are_stored_alike(first, monkeypatch):
    monkeypatch.setattr(sieve_module, "FEWEST", 4)
    monkeypatch.setattr(intake_module, "AT_ONCE", 200 * ROW_SIZE)
    passed = 0
    for seed in range(first, first + 5):
        (expected, _), (found, in_columns) = (archive(seed, buffered, monkeypatch) for buffered in (False, True))
        assert found == expected, seed
        passed += in_columns
    assert passed > 500
