"""Channel filters, and the options of PVAccess, beside the C IOC."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from p4p.client.thread import RemoteError
from side_by_side import first_difference, play, start_both

from stationioc.records.filters import parse_filters
from support import until

DATABASE = """
record(ai, "x") { field(HIGH, "8") field(HSV, "MINOR") field(DESC, "0123456789") }
record(waveform, "w") { field(FTVL, "LONG") field(NELM, "10") }
record(waveform, "part") { field(FTVL, "LONG") field(NELM, "4") field(INP, "w.[2:3]") }
record(calc, "n") { field(CALC, "VAL+1") field(SCAN, "Event") }
record(ao, "y") { field(FLNK, "count") }
record(calc, "count") { field(CALC, "VAL+1") }
"""
SLICES = [
    "[2:4]",
    "[3]",
    "[-3:]",
    "[:2]",
    "[1:2:-2]",
    "[::3]",
    "[7:20]",
    "[-20:1]",
    "{arr:{s:1,i:4}}",
    "[1:8]{arr:{e:2}}",
]
EVENTS = ['{"dbnd":{"abs":1.5}}', "{dbnd:{m:'rel',d:50}}", "{dec:{n:3}}", "{dec:{n:2},dbnd:{d:1}}", "{}", "VAL{ts:{}}"]
BAD = ["[", "[]", "[1:2:3:4]", "[a]", "{", "{no:{}}", "{dec:{}}", "{dec:{n:0}}", "{arr:{x:1}}", "{ts:{num:'x'}}", "{}x"]


@pytest.fixture(scope="module")
def both(module_lab):
    return start_both(module_lab, module_lab.write("filters.db", DATABASE))


def test_events(both):
    chance = random.Random(3)
    puts = [("x", chance.randint(1, 20) / 2) for _ in range(25)]
    seen = [play(server, [f"x.{text}" for text in EVENTS], ["x"], puts, in_order=False) for server in both]
    assert not first_difference(*seen), first_difference(*seen)
    assert 3 < sum("x.{dec:{n:3}} 7" in step for step in seen[1]) < 12


def test_parts_of_an_array(module_lab, both):
    names = [*(f"w.{text}" for text in SLICES), "x.DESC$[2:4]", "x.[1:2]", "part"]
    puts = [("w", list(range(10))), ("part.PROC", 1), ("w", [9, 8, 7, 6]), ("w.[1:2]", [4, 5])]
    seen = [play(server, [], names, puts) for server in both]
    assert not first_difference(*seen), first_difference(*seen)
    theirs, ours = map(module_lab.ca, both)
    assert [ours.channel(pv).native_data_count for pv in names] == [
        theirs.channel(pv).native_data_count for pv in names
    ]
    assert [ca.has(f"w.{text}") for ca in (theirs, ours) for text in BAD] == [False] * 2 * len(BAD)


@pytest.mark.parametrize("server", [0, 1])
def test_times_as_values(module_lab, both, server):
    ca = module_lab.ca(both[server])
    assert ca.put("x", 1)
    stamp = ca.read("x").metadata.stamp
    seconds, nanoseconds = stamp.secondsSinceEpoch, stamp.nanoSeconds
    assert list(ca.read("x.{ts:{num:'ts'}}", count=2).data) == [seconds, nanoseconds]
    assert ca.get("x.{ts:{num:'sec',epoch:'unix'}}") == seconds + 631_152_000
    assert ca.get("x.{ts:{num:'dbl'}}") == pytest.approx(seconds + nanoseconds / 1e9, abs=1e-6)
    assert abs(int(ca.get("x.{ts:{str:'epics'}}")[-6:]) - nanoseconds / 1000) <= 1
    assert ca.read("x.{ts:{}}").metadata.timestamp > ca.read("x").metadata.timestamp


def test_over_pvaccess(lab):
    """Of records with no links, which are processed in batches."""
    records = "{'x{0..19}': {type: ai}, w: {type: waveform, nelm: 9}}"
    ca = lab.ca(lab.run(f"{{ioc: f, devices: {{d: {{driver: script, records: {records}}}}}}}"))
    keys = [f"x{n}" for n in range(20)]
    ca.publish("d", [*keys, "w"], [*[0] * 20, [1, 2, 3, 4]])
    updates, events = lab.pva_monitor("d:x3.{dbnd:{abs:2.5}}"), ca.monitor("d:x3.{dec:{n:4}}")
    for value in range(1, 10):
        ca.publish("d", keys, [value] * 20)
    until(lambda: [update.value for update in updates] == [0, 3, 6, 9] and len(events) == 3)
    assert np.array_equal(lab.pva().get("d:w.[1:2]").value, [2, 3])
    listed = lab.tool("pvlist", f"127.0.0.1:{lab.servers[0].ports.pva}").split()
    assert {"d:x19", "ioc:HEARTBEAT"} < set(listed)
    lab.write(lab.servers[0].path.name, "{ioc: f, records: {z: {type: ao}}}")
    assert ca.put("ioc:reload", 1)
    listed = lab.tool("pvlist", f"127.0.0.1:{lab.servers[0].ports.pva}").split()
    assert "z" in listed and "d:x19" not in listed
    with pytest.raises(RemoteError, match="only a linked record"):
        lab.pva().put("z", 1, process="false")


@pytest.mark.parametrize("server", [0, 1])
def test_a_put_says_whether_to_process(lab, server):
    path = lab.write("options.db", DATABASE)
    ca, pva = lab.ca(lab.run(path) if server else lab.c_ioc(DATABASE)), lab.pva()
    for pv, value, process in [("y", 1, "false"), ("y", 2, "passive"), ("n", 5, "passive"), ("n.A", 1, "true")]:
        pva.put(pv, value, process=process, wait=False)
    assert [ca.get(pv) for pv in ("y", "count", "n")] == [2, 1, 6]


@given(
    st.lists(st.sampled_from([*"[]{}:,'\"-+. 0179", *"arr dbnd dec ts s n abs num 1e999 nan 0x".split()]), max_size=14)
)
def test_any_text_is_a_filter_or_refused(pieces):
    try:
        filters = parse_filters("".join(pieces))
    except ValueError:
        return
    assert len(filters) <= pieces.count("{") + pieces.count("[")
