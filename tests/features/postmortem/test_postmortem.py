import csv
from pathlib import Path

from support import until, verb

FILE = """
    ioc: pm
    pollers: {fast: 20ms}
    postmortem: {scans: 5, trigger: trip}
    devices:
      d:
        driver: sim
        records:
          x: {type: ai, scan: fast, mdel: 1e9, adel: 1e9, calibration: {b: 2}, io: {signal: ramp}}
    records:
      trip: {type: ao, hihi: 10}
"""


def test_a_command_or_an_alarm_dumps_the_last_scans(start_ioc, tmp_path):
    ioc = start_ioc(FILE, state=tmp_path)
    ioc.wait("d:x", lambda value: value > 20)
    ioc.put("ioc:postmortem:dump", 1)
    first = ioc.get("ioc:postmortem:file")
    rows = list(csv.DictReader(Path(first).read_text().splitlines()))
    raw = [float(row["raw"]) for row in rows]
    assert raw == [raw[0] + step for step in range(5)]
    assert [float(row["value"]) for row in rows] == [2 * value for value in raw]
    assert {(row["poller"], row["pv"]) for row in rows} == {("fast", "d:x")}
    ioc.put("trip", 11)
    until(lambda: ioc.get("ioc:postmortem:file") != first)
    assert len(list((tmp_path / "pm/postmortem").iterdir())) == 2


def test_an_unknown_trigger_is_a_fault(lab):
    code, _, errors = verb("check", lab.write("pm.yaml", FILE.replace("trigger: trip", "trigger: trap")))
    assert code == 1 and "pm.yaml:4: postmortem.trigger: unknown record 'trap' (did you mean 'trip'?)" in errors
