import json

import numpy as np
import pytest
from mock_drivers import Script

from stationioc import Refused, Severity, Status
from stationioc.times import SECOND, parse_time
from support import ROOT, until, verb

NOON = parse_time("2024-03-14T12:00")
FILE = """
    ioc: t
    devices:
      d:
        driver: script
        integrate: {period: 10s, interval: 1s, correlations: [[a, b]]}
        detector: {id: D, geometry: {layers: {top: {sensors: {1: {}}}}}}
        records:
          a: {type: longin, integrate: sum, channel: {particle: muon, layer: top, sensor: 1}}
          b: {type: longin, integrate: sum, channel: {particle: neutron}}
          p: {type: ai, integrate: mean, calibration: {b: 2}, channel: {type: pressure}}
          total: {type: calc, sum: [a, b], channel: {particle: muon, role: total}}
"""


def send(ioc, seconds, lines):
    times = [NOON + second * SECOND for second in seconds for _ in range(3)]
    ioc.put(
        "d:send", json.dumps({"keys": ["a", "b", "p"] * len(lines), "values": np.ravel(lines).tolist(), "times": times})
    )


def test_sums_variances_and_correlations_equal_numpys_and_a_short_period_is_marked(start_ioc):
    ioc = start_ioc(FILE, drivers={"script": Script})
    a, b, p = (lines := np.random.default_rng(1).poisson([100, 40, 340], (10, 3))).T
    send(ioc, range(1, 11), lines)
    expected = [a.sum(), b.sum(), 2 * p.mean(), a.sum() + b.sum(), a.var(), b.var(), np.corrcoef(a, b)[0, 1]]
    assert ioc.wait("d:vector", len).tolist() == pytest.approx(expected, rel=1e-14)
    assert [ioc.get(f"d:{key}") for key in ("ch1", "a:var", "duration", "quality")] == [a.sum(), a.var(), 10, "Good"]
    assert ioc._client.get("d:total")["timeStamp.secondsPastEpoch"] * SECOND == NOON + 10 * SECOND
    with pytest.raises(Refused, match="read-only"):
        ioc.put("d:a:var", 1)

    send(ioc, [11, 12, 13, 15, 16, 17, 18, 19, 20], lines[:9])
    assert ioc.wait("d:quality", severity=Severity.MINOR) == "Incomplete: 9 of 10 intervals"
    assert ioc.get("d:duration") == 9 and ioc.alarm("d:p")[0] == Severity.MINOR
    assert {ioc.alarm(f"d:{key}")[0] for key in ("a", "total", "a:var", "corr:a:b", "vector")} == {Severity.INVALID}

    send(ioc, range(-3599, -3589), lines)  # the clock has gone back an hour
    ioc.wait("d:a", a.sum(), severity=Severity.NO_ALARM)
    send(ioc, range(-3589, -3580), lines[:9])  # and the last reading never comes
    ioc.wait("d:duration", 9)
    assert ioc.alarm("d:a") == (Severity.INVALID, Status.SOFT)


def test_a_polled_driver_and_a_simulated_station(start_ioc):
    records = "{n: {type: longin, scan: fast, integrate: sum, io: {signal: ramp, start: 3, step: 0}}}"
    ioc = start_ioc(f"{{ioc: t, devices: {{d: {{driver: sim, integrate: {{period: 500ms}}, records: {records}}}}}}}")
    ioc.wait("d:n", 15, severity=Severity.NO_ALARM)
    ioc = start_ioc(ROOT / "iocs/nor_amberd.yaml", macros={"PERIOD": "1s", "INTERVAL": "500ms"}, simulators=True)
    ioc.sim("set muon dir2-5 7")
    entries = [entry["id"] for entry in json.loads(ioc.get("NOR:muon:detector:layout"))["entries"]]
    until(lambda: ioc.get("NOR:muon:quality") == "Good" and ioc.get("NOR:muon:vector")[entries.index("dir2-5")] == 14)
    assert sum(name.startswith("dir") and ":" not in name for name in entries) == 36
    assert ioc.wait("NOR:nm:corrected") == pytest.approx(18 * 40, rel=0.3)


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("period: 10s", "period: 7s", "7s must divide a day"),
        (", interval: 1s", "", "say what each reading covers"),
        ("[[a, b]]", "[[a, c]]", "unknown integrated record 'c'"),
        ("layer: top", "layer: tip", "unknown layer 'tip'"),
        ("{type: pressure}", "{}", "either a particle or a type"),
        ("sum: [a, b]", "sum: 'a{1..30}'", "a sum has up to 21"),
    ],
)
def test_faults(lab, monkeypatch, old, new, fault):
    monkeypatch.syspath_prepend(lab.folder)
    code, _, errors = verb("check", lab.write("t.yaml", FILE.replace(old, new)))
    assert code == 1 and fault in errors
