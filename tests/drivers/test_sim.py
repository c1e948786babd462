import numpy as np

from support import until, values_of

IOC = """
ioc: sim
pollers: {fast: 5ms}
devices:
  d:
    driver: sim
    prefix: ""
    seed: 1
    records:
      ramp: {type: ai, scan: fast, io: {signal: ramp, start: 10, step: 2, stop: 16}}
      noise: {type: ai, scan: fast, io: {signal: noise, mean: 50, sigma: 2}}
      sine: {type: ai, scan: fast, io: {signal: sine, mean: 5, amplitude: 2, period: 300ms}}
      counts: {type: longin, scan: fast, mdel: -1, io: {signal: poisson, mean: 25}}
      wave: {type: waveform, nelm: 100, io: {signal: sine}}
      knob: {type: ao}
"""


def test_signals(lab):
    lab.run(IOC)
    ca = lab.ca()
    until(lambda: ca.get("wave"))
    events = {name: ca.monitor(name) for name in ("ramp", "noise", "sine", "counts")}
    until(lambda: len(events["counts"]) > 400)
    ramp, noise, sine, counts = (np.array(values_of(each)) for each in events.values())
    assert set(ramp) == {10, 12, 14}
    assert set(np.diff(ramp)) == {2, -4}
    assert abs(noise.mean() - 50) < 0.5
    assert abs(noise.std() - 2) < 0.4
    assert 3 <= sine.min() < 3.2
    assert 6.8 < sine.max() <= 7
    assert abs(counts.mean() - 25) < 1.5
    assert abs(counts.var() - 25) < 8
    assert abs(np.std(ca.get("wave")) - 0.5**0.5) < 1e-9
    assert ca.put("knob", 3)
    assert ca.get("knob") == 3
