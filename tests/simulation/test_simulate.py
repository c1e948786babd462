import numpy as np

from support import alarm_of, until, values_of

IOC = """
ioc: x
state: state
pollers: {fast: 5ms}
devices:
  d:
    driver: box
    prefix: ""
    records:
      volts: {type: ai, scan: fast, mdel: -1, normal: 500, high: 520, calibration: {b: 1e-6}}
      between: {type: ai, low: 10, high: 20}
      state: {type: mbbi, states: [{label: Off, code: 4}, {label: On, code: 8}], normal: On}
      name: {type: stringin}
      trace: {type: waveform, nelm: 8, ftvl: long, normal: 1000}
      set: {type: ao, restore: push, val: 3}
      half: {type: calc, calc: A/2, inpa: volts}
"""
MARK = ("MINOR", "SIMM")


def test_simulate_touches_no_hardware_and_marks_every_value(lab):
    ioc = lab.run(IOC, "--simulate")
    ca = lab.ca()
    until(lambda: all(ca.alarm(name) == MARK for name in ("volts", "between", "state", "name", "trace", "half")))
    events = ca.monitor("volts")
    until(lambda: len(events) > 100)
    assert abs(np.mean(values_of(events)) - 500) < 1
    assert 1 < np.std(values_of(events)) < 3
    assert (10 < ca.get("between") < 20, ca.get("state"), ca.get("ioc:simulated")) == (True, 1, 1)
    assert all(900 < element < 1100 for element in ca.get("trace"))
    assert ca.put("set", 7)
    assert (ca.get("set"), ca.alarm("set")) == (7, MARK)
    assert ioc.stop() == 0
    assert not (lab.folder / "box.log").exists()
    assert not (lab.folder / "state").exists()


def test_fault_rate_fails_that_share_of_calls(lab):
    lab.run(IOC, "--simulate", "--fault-rate", "0.3")
    ca = lab.ca()
    events = ca.monitor("volts")
    puts = [answer() for answer in [ca.start_put("set", 1.0) for _ in range(500)]]
    until(lambda: len(events) > 500)
    assert 0.2 < puts.count(False) / 500 < 0.4
    assert 0.2 < [alarm_of(event) for event in events[:500]].count(("INVALID", "READ")) / 500 < 0.4
