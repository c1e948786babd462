"""The column path and the plain path must be indistinguishable."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stationioc.layout.record import Record
from stationioc.layout.record_types import RECORD_TYPES
from stationioc.records.batch import Batch
from stationioc.records.table import FEWEST_FOR_COLUMNS, Table

SMALL = st.integers(-4, 4)
SEVERITY = st.sampled_from(["NO_ALARM", "MINOR", "MAJOR", "INVALID"])
LIMITS = dict.fromkeys(("hihi", "high", "low", "lolo", "hyst", "mdel", "adel"), SMALL)
LIMITS |= dict.fromkeys(("hhsv", "hsv", "lsv", "llsv"), SEVERITY)
RECORDS = st.one_of(
    st.fixed_dictionaries({"type": st.sampled_from(["ai", "ai", "longin", "int64in"])}, optional=LIMITS),
    st.fixed_dictionaries(
        {"type": st.sampled_from(["bi", "mbbi"]), "states": st.just(["a", "b"])}, optional={"cosv": SEVERITY}
    ),
)
VALUES = [*np.arange(-5, 5.5, 0.5), math.nan, math.inf, -math.inf, 3e9, 1e308]


class Log:
    def __init__(self):
        self.events = []
        self.in_columns = 0

    def post(self, row, field, mask, sample):
        self.events.append((row, mask, repr(float(sample.value)), *sample[1:]))

    def post_many(self, events):
        self.in_columns += len(events.rows)
        for row, mask, value, *others in zip(*(column.tolist() for column in events), strict=True):
            self.events.append((row, mask, repr(value), *others))


def table_of(definitions):
    table, log = Table(), Log()
    fields = [RECORD_TYPES[definition["type"]].model_validate(definition) for definition in definitions]
    table.update({str(n): Record(str(n), str(n), fields[n % len(fields)]) for n in range(2 * FEWEST_FOR_COLUMNS)}, {})
    table.listeners.append(log)
    return table, log


@given(st.lists(RECORDS, min_size=1, max_size=5), st.integers(0, 1000))
def test_a_batch_gives_the_events_of_its_readings_one_by_one(definitions, seed):
    (together, batched), (apart, single) = (table_of([{"type": "ai"}, *definitions]) for _ in range(2))
    random, size = np.random.default_rng(seed), 2 * FEWEST_FOR_COLUMNS
    for time in range(12):
        rows = random.permutation(size) if time % 2 else np.arange(size)
        values = random.choice(VALUES, size).astype(object if time % 3 == 0 else float)
        severity = random.choice([0, 0, 0, 0, 1, 3], size).astype(np.uint8)
        batch = Batch(rows, values, np.full(size, time), severity, (severity > 0) * np.uint8(9))
        together.process(batch)
        for index in range(size):
            apart.process(batch.select(slice(index, index + 1)))
    assert batched.in_columns
    assert not single.in_columns
    assert sorted(batched.events) == sorted(single.events)
