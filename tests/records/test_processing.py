import math

import pytest

from support import OK, alarm_of, time_of, until, value_of, values_of

T = 1_700_000_000_123_456_789

IOC = """
ioc: records
records:
  deadband: {type: ai, val: 0, mdel: 1, adel: 5, high: 6.5}
  hysteresis: {type: ai, high: 10, hyst: 1}
  unset: {type: ai}
  clamped: {type: ao, drvl: -1, drvh: 5}
  count: {type: longout}
  wide: {type: int64out}
  mode: {type: mbbo, states: [Off, {label: Hot, severity: MAJOR}, On], val: On}
  clock: {type: calc, calc: VAL+1, scan: fast}
  constant: {type: calc, calc: A*B, inpa: 3, b: 4}
devices:
  d:
    driver: script
    records:
      "x{0..39}": {type: ai}
      a: {type: ai, high: 100, mdel: -1}
      b: {type: ai, mdel: -1}
      whole: {type: longin}
      big: {type: int64in}
      bit: {type: bi}
      coded: {type: mbbi, states: [{label: Low, code: 4}, {label: High, code: 8}]}
      text: {type: stringin}
      trace: {type: waveform, nelm: 3}
      twice: {type: calc, calc: A+B, inpa: sum, inpb: a, mdel: -1}
      sum: {type: calc, calc: A+B, inpa: a, inpb: b, mdel: -1}
      severe: {type: calc, calc: A, inpa: a MS}
      immune: {type: calc, calc: A, inpa: a NMS}
      idle: {type: calc, calc: A, inpa: a NPP}
      tally: {type: calc, calc: "B:=B+1;B", inpa: whole NMS}
      "y{0..39}": {type: calc, calc: 2*A, inpa: x$(N)}
"""


@pytest.fixture(scope="module")
def lab(module_lab):
    module_lab.run(IOC)
    return module_lab


@pytest.fixture
def ca(lab):
    return lab.ca()


def test_a_record_is_undefined_until_it_has_a_value_and_zero_is_one(ca):
    assert ca.alarm("unset") == ("INVALID", "UDF")
    assert ca.read("unset").metadata.stamp.secondsSinceEpoch == 0
    assert (ca.get("mode"), ca.alarm("mode")) == (2, OK)
    ca.put("unset", 0)
    assert ca.alarm("unset") == OK
    ca.put("unset", math.nan)
    assert ca.alarm("unset") == ("INVALID", "UDF")


def test_each_mask_has_its_own_deadband(lab, ca):
    value, archive, alarm = (ca.monitor("deadband", mask) for mask in (1, 2, 4))
    over_pva = lab.pva_monitor("deadband")
    for number in (0.5, 1.5, 6, 6.6, math.nan, math.nan):
        ca.put("deadband", number)
    assert str(values_of(value)) == "[0.0, 1.5, 6.0, nan]"
    assert str(values_of(archive)) == "[0.0, 6.0, nan]"
    assert str(values_of(alarm)) == "[0.0, 6.6, nan]"
    until(lambda: math.isnan(over_pva[-1].value))
    assert str([update.value for update in over_pva]) == "[0.0, 1.5, 6.0, 6.6, nan]"


def test_hysteresis_and_limits_that_are_not_set(ca):
    events = ca.monitor("hysteresis")
    for number in (-5, 10.5, 9.5, 8.5):
        ca.put("hysteresis", number)
    assert [alarm_of(event) for event in events[1:]] == [OK, ("MINOR", "HIGH"), ("MINOR", "HIGH"), OK]
    limits = ca.read("hysteresis", "control").metadata
    assert limits.upper_warning_limit == 10
    assert all(map(math.isnan, (limits.upper_alarm_limit, limits.lower_warning_limit, limits.lower_alarm_limit)))


def test_drive_limits_clamp(ca):
    assert [ca.put("clamped", number) and ca.get("clamped") for number in (9, -9, 2)] == [5, -1, 2]


def test_integers_never_wrap(lab, ca):
    pva = lab.pva()
    ca.put("count", 7)
    assert not ca.put("count", 2.0**31, data_type=6)
    assert ca.get("count") == 7
    pva.put("wide", 2**53)
    updates = lab.pva_monitor("wide")
    pva.put("wide", 2**53 + 1)
    until(lambda: updates[-1].value == 2**53 + 1)
    ca.publish("d", ["whole", "big"], [5, 5])
    ca.publish("d", ["whole", "big"], [0xFFFFFFFF, 0xFFFFFFFF])
    assert (ca.get("d:whole"), ca.alarm("d:whole")) == (5, ("INVALID", "HWLIMIT"))
    assert (ca.get("d:big"), ca.alarm("d:big")) == (0xFFFFFFFF, OK)


def test_states(ca):
    assert ca.put("mode", "Hot")
    assert (ca.get("mode"), ca.alarm("mode")) == (1, ("MAJOR", "STATE"))
    assert [ca.put("mode", wrong) for wrong in ("Tepid", 3, "3")] == [False] * 3
    assert ca.get("mode") == 1
    ca.publish("d", ["coded", "bit"], [8, 7])
    assert (value_of(ca.read("d:coded", 0)), ca.get("d:bit")) == ("High", 1)
    ca.publish("d", ["coded"], [5])
    assert (ca.get("d:coded"), ca.alarm("d:coded")) == (1, ("INVALID", "STATE"))


def test_a_missing_reading_is_invalid_and_never_zero(ca):
    ca.publish("d", ["b", "whole", "text"], [3.0, 3, "three"])
    ca.publish("d", ["b", "whole", "text"], [None, None, None])
    assert math.isnan(ca.get("d:b"))
    assert (ca.get("d:whole"), ca.get("d:text")) == (3, "three")
    assert {ca.alarm(name)[0] for name in ("d:b", "d:whole", "d:text")} == {"INVALID"}


def test_a_drivers_alarm_stands_and_touches_no_other_record(ca):
    ca.publish("d", ["b"], [1.0])
    neighbour = ca.monitor("d:b", 7)
    for _ in range(3):
        ca.publish("d", ["a"], [200.0], status=9)
        assert ca.alarm("d:a") == ("INVALID", "COMM")
    assert not ca.put("d:a", 1)
    assert len(neighbour) == 1


def test_a_reading_that_is_too_long_is_cut_with_an_alarm(ca):
    ca.publish("d", ["text", "trace"], ["é" * 30, [1, 2, 3, 4]])
    assert (ca.get("d:text"), ca.get("d:trace")) == ("é" * 19, [1, 2, 3])
    assert ca.alarm("d:text") == ca.alarm("d:trace") == ("MINOR", "HWLIMIT")


def test_every_update_in_a_batch_arrives_with_its_own_nanosecond(lab, ca):
    over_ca, over_pva = ca.monitor("d:x7"), lab.pva_monitor("d:x7", "field()record[queueSize=100]")
    keys = [f"x{n}" for n in range(40)] * 20
    ca.publish("d", keys, [100.0 + n // 40 for n in range(800)], times=[T + n // 40 for n in range(800)])
    expected = [(100.0 + n, T + n) for n in range(20)]
    assert [(value_of(event), time_of(event)) for event in over_ca[1:]] == expected
    until(lambda: over_pva[-1].value == 119)
    stamps = [(u.value, u["timeStamp.secondsPastEpoch"] * 10**9 + u["timeStamp.nanoseconds"]) for u in over_pva[1:]]
    assert stamps == expected
    assert (ca.get("d:y7"), time_of(ca.read("d:y7"))) == (238, T + 19)


def test_a_calc_runs_once_after_its_inputs_with_their_time(ca):
    total, twice = ca.monitor("d:sum"), ca.monitor("d:twice")
    ca.publish("d", ["a", "b", "a", "a", "b"], [1.0, 10.0, 2.0, 3.0, 30.0], times=[T, T + 1, T + 2, T + 4, T + 3])
    assert [(value_of(event), time_of(event) - T) for event in total[1:]] == [(11, 1), (12, 2), (33, 4)]
    assert values_of(twice[1:]) == [12, 14, 36]


def test_a_calc_inherits_alarms_as_its_links_say(ca):
    names = ("d:sum", "d:severe", "d:immune")
    ca.publish("d", ["a", "b"], [200.0, 0.0])
    assert [ca.alarm(name) for name in names] == [OK, ("MINOR", "LINK"), OK]
    ca.publish("d", ["a"], [5.0], status=9)
    assert [ca.alarm(name) for name in names] == [("INVALID", "LINK"), ("INVALID", "LINK"), OK]
    assert ca.alarm("d:idle") == ("INVALID", "UDF")


def test_calcs_with_constants_memory_and_a_poller(ca):
    assert (ca.get("constant"), ca.alarm("constant")) == (12, OK)
    before = ca.get("d:tally")
    ca.publish("d", ["whole"] * 3, [1, 2, 3])
    assert ca.get("d:tally") == before + 3
    ticks = ca.monitor("clock")
    until(lambda: len(ticks) > 3)
    first, *others = values_of(ticks)
    assert others == [first + n + 1 for n in range(len(others))]
