"""Linked records, in the C IOC of EPICS base and in ours. docs/differences.md has what is not the same."""

import os
import random

import pytest
from random_database import Maker
from side_by_side import first_difference, play, start_both

FIRST, COUNT = map(int, os.environ.get("STATIONIOC_SEEDS", "0,12").split(","))
TRIALS = {seed: Maker(random.Random(seed), f"t{seed}:").trial() for seed in range(FIRST, FIRST + COUNT)}


@pytest.fixture(scope="module")
def both(module_lab):
    return start_both(module_lab, module_lab.write("random.db", "".join(trial.text for trial in TRIALS.values())))


@pytest.mark.parametrize("seed", TRIALS)
def test_random_databases(both, seed):
    text, *rest = TRIALS[seed]
    difference = first_difference(*(play(server, *rest) for server in both))
    assert not difference, f"{difference}\n{text}"
