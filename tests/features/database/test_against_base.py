"""Linked records, in the C IOC of EPICS base and in ours. docs/explanation/differences.md has what is not the same."""

import os
import random

import pytest
from random_database import Maker
from side_by_side import first_difference, play, start_both

from support import shared, time_of, until, values_of

FIRST, COUNT = map(int, os.environ.get("STATIONIOC_SEEDS", "0,9").split(","))
TRIALS = {seed: Maker(random.Random(seed), f"t{seed}:").trial() for seed in range(FIRST, FIRST + COUNT)}


@pytest.fixture(scope="module")
def both(module_lab):
    return start_both(module_lab, module_lab.write("random.db", "".join(trial.text for trial in TRIALS.values())))


@pytest.mark.parametrize("seed", TRIALS)
def test_random_databases(both, seed):
    text, *rest = TRIALS[seed]
    difference = first_difference(*(play(server, *rest) for server in both))
    assert not difference, f"{difference}\n{text}"


def test_the_example_of_a_thermostat(lab):
    names = [f"LNK:{key}" for key in "raw temp spread target limits manual decide heater switchings recent".split()]
    chance = random.Random(1)
    choices = {"raw": range(300, 700, 25), "target": range(15, 45, 5), "manual": (0, 0, 1), "heater": (0, 1)}
    puts = [(f"LNK:{key}", chance.choice(choices[key])) for key in chance.choices(list(choices), (6, 2, 1, 1), k=40)]
    servers = start_both(lab, shared("examples/linked.db"), "P=LNK:")
    theirs, ours = (play(server, names, [*names, "LNK:temp.LOW"], puts, in_order=False) for server in servers)
    assert not first_difference(theirs, ours), first_difference(theirs, ours)
    assert float(ours[-1]["LNK:switchings"][0][0]) > 5


TIMED = r"""
record(bo, "pulse") { field(HIGH, "0.05") field(FLNK, "pulses") }
record(calc, "pulses") { field(CALC, "VAL+1") }
record(calcout, "late") { field(CALC, "A") field(ODLY, "0.05") field(OUT, "stage PP") field(OEVT, "bell") }
record(seq, "stage") { field(DLY1, "0.05") field(DOL1, "late") field(LNK1, "end PP MS") field(FLNK, "after") }
record(ao, "end") { field(HIGH, "5") field(HSV, "MINOR") alias("other") }
record(ai, "after") { field(INP, "text CA MS") field(TSEL, "end.TIME") }
record(calc, "rung") { field(SCAN, "Event") field(EVNT, "bell") field(CALC, "VAL+1") }
record(calc, "passive") { field(INPA, "other CPP MSS") field(CALC, "A") }
record(stringin, "named") { field(INP, "end.SEVR CP") }
record(ao, "async") { field(DTYP, "Async Soft Channel") field(OUT, "late.A CA") }
record(ai, "slow") { field(SIMM, "YES") field(SIOL, "end") field(SDLY, "0.02") field(SIMS, "MINOR") }
record(ai, "lost") { field(INP, "nobody:has:this CP MS") field(FLNK, "nor:this.PROC") }
record(ao, "unheard") { field(OUT, "nobody:has:this PP") }
record(mbbi, "text") { field(INP, {const: 2}) field(TWST, "Two") field(FLNK, "lost MS") field(PINI, "RUNNING") }
record(waveform, "list") { field(FTVL, "STRING") field(NELM, "3") field(INP, ["a", "b"]) field(PINI, "YES") }
record(ai, "long") { field(EGU, "counts a second") field(PREC, "020") field(HOPR, "0x10") field(DISP, "1") }
"""


def test_delays_events_and_links_by_channel_access(lab):
    servers = start_both(lab, lab.write("timed.db", TIMED))
    names = "pulses late stage end rung passive async slow lost unheard text".split()
    read = [
        *names,
        *"named list long.EGU long.PREC long.HOPR after.INP after.TSEL late.OUT text.FLNK stage.DOL1".split(),
    ]
    puts = [("late.A", 3), ("late.A", 7), ("async", 2), ("slow.PROC", 1), ("lost.PROC", 1), ("unheard", 1), ("long", 1)]
    theirs, ours = (play(server, names, read, puts, in_order=False) for server in servers)
    assert not first_difference(theirs, ours), first_difference(theirs, ours)
    for ca in map(lab.ca, servers):
        pulse = ca.monitor("pulse")
        assert ca.put("pulse", 1)
        until(lambda pulse=pulse: values_of(pulse) == [0, 1, 0])
        until(lambda ca=ca: ca.get("pulses") == 2)
        assert time_of(ca.read("after")) == time_of(ca.read("end"))
        assert ca.read("long", "control").metadata.units == b"counts "


def test_alarms_are_acknowledged_as_in_base(lab):
    database = 'record(ai, "x") { field(HIGH, "1") field(HSV, "MINOR") field(HIHI, "2") field(HHSV, "MAJOR") }'
    seen = []
    for ca in map(lab.ca, start_both(lab, lab.write("alarms.db", database))):
        seen.append([])
        for value, dbr_type in [(2, 6), (0, 6), (1, 36), (2, 36), (2, 6), (1, 6), (0, 35), (0, 6), (1, 35), (1, 6)]:
            assert ca.put("x", value, dbr_type)
            head = ca.read("x", 37).metadata
            seen[-1].append((head.severity, head.ackt, head.acks, ca.get("x.ACKS"), ca.get("x.ACKT")))
    assert seen[1] == seen[0]
    assert len(set(seen[0])) > 4
