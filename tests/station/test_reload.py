import json
import signal
from itertools import pairwise

import pytest

from support import OK, stationioc, until, values_of

IOC = """
ioc: live
prefix: "L:"
state: state
pollers: {fast: 50ms}
devices:
  ramp:
    driver: sim
    prefix: ""
    records:
      "n{0..999}": {type: ai, scan: fast, io: {signal: ramp, start: 1}}
  box:
    driver: box
    records:
      count: {type: longin, scan: fast}
records:
  kept: {type: ao, val: 1, high: 10, hihi: 20}
  retyped: {type: ao, val: 1}
  removed: {type: ao, val: 1}
  sum: {type: calc, calc: A+1, inpa: kept}
"""


@pytest.fixture
def ioc(lab):
    return lab.run(IOC)


def rewrite(ioc, *replacements):
    text = ioc.path.read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    ioc.path.write_text(text)


def test_a_thousand_live_monitors_miss_nothing(lab, ioc):
    ca, other = lab.ca(), lab.ca()
    until(lambda: ca.alarm("L:n0") == OK)
    with lab.watching("camonitor", "-t", "n", *(f"L:n{number}" for number in range(1000))) as lines:
        over_pva = lab.pva_monitor("L:n5", "field()record[queueSize=100]")
        until(lambda: len(lines) > 3000)
        rewrite(ioc, ("records:\n  kept", "records:\n  added: {type: ai, val: 4}\n  kept"))
        ioc.send(signal.SIGHUP)
        until(lambda: other.has("L:added"))
        rewrite(ioc, ("{0..999}", "{0..1099}"), ("start: 1}}", "start: 1}, egu: mm}"), ("fast: 50ms", "fast: 40ms"))
        assert stationioc("reload", "L:", env=lab.env).stdout == "reloaded\n"
        rewrite(ioc, ("  box:\n    driver: box", "  crate:\n    driver: box"))
        assert other.put("L:ioc:reload", 1)
        seen = len(lines)
        until(lambda: len(lines) > seen + 5000 and other.alarm("L:crate:count") == other.alarm("L:n1099") == OK)
    streams = {}
    for line in lines[:-1]:
        name, value = line.split()
        streams.setdefault(name, []).append(float(value))
    assert len(streams) == 1000
    for values in [*streams.values(), [update.value for update in over_pva if update.changed("value")]]:
        assert {b - a for a, b in pairwise(values)} == {1}
    assert (other.get("L:ioc:reloads"), other.get("L:n7.EGU"), other.has("L:box:count")) == (3, "mm", False)


def test_changed_and_removed_records(lab, ioc):
    ca, pva = lab.ca(), lab.pva()
    assert ca.put("L:kept", 8)
    assert ca.put("L:kept.HIHI", 30)
    events, properties = ca.monitor("L:kept"), ca.monitor("L:kept", 8, "control")
    assert ca.get("L:retyped") == ca.get("L:removed") == pva.get("L:retyped").value == 1
    assert isinstance(pva.get("L:later", throw=False, timeout=0.2), TimeoutError)
    rewrite(ioc, ("high: 10", "egu: kV, high: 5"), ("retyped: {type: ao", "retyped: {type: stringout"))
    rewrite(ioc, ("removed:", "later:"), ("A+1", "A+2"))
    assert ca.put("L:ioc:reload", 1)
    assert (ca.connected("L:kept"), ca.connected("L:retyped"), ca.connected("L:removed")) == (True, False, False)
    assert (values_of(events), ca.alarm("L:kept"), ca.get("L:kept.HIHI")) == ([8, 8], ("MINOR", "HIGH"), 30)
    assert [event.metadata.units for event in properties] == [b"", b"kV"]
    assert (ca.get("L:retyped"), ca.has("L:removed"), ca.get("L:sum")) == ("1", False, 10)
    assert lab.pva().get("L:later").value == 1
    until(lambda: pva.get("L:retyped").value == "1")
    assert (lab.folder / "box.log").read_text() == "open\n"


def test_a_faulty_file_leaves_the_ioc_as_it_was(lab, ioc):
    ca = lab.ca()
    for old, new, message in (
        ("hihi", "hihii", ":17: records.kept.hihii: unknown key"),
        ('"L:"', '"M:"', "needs a restart"),
    ):
        ioc.path.write_text(IOC.replace("removed:", "added:").replace(old, new))
        done = stationioc("reload", "L:", env=lab.env)
        assert done.returncode == 1
        assert message in done.stderr
        assert not ca.put("L:ioc:reload", 1)
        assert message in ca.get("L:ioc:error.VAL$")
        assert (ca.alarm("L:ioc:error")[0], ca.has("L:removed"), ca.has("L:added")) == ("MAJOR", True, False)
    assert ca.get("L:ioc:config.VAL$") == IOC
    ioc.path.write_text(IOC)
    assert stationioc("reload", ioc.path, env=lab.env).returncode == 0
    assert ca.alarm("L:ioc:error") == OK


def test_restarting_one_driver(lab, ioc):
    ca = lab.ca()
    until(lambda: ca.alarm("L:box:count") == OK)
    assert ca.put("L:ioc:device:box:restart", 1)
    assert (lab.folder / "box.log").read_text() == "open\nopen\n"
    lab.write("box.fault", "cut")
    assert not ca.put("L:ioc:device:box:restart", 1)


REPLAY = """
ioc: live
state: state
devices:
  log:
    driver: replay
    file: log.csv
    rows_per_second: 50
    records:
      x: {type: ai, io: {column: x}}
"""


def test_a_clients_configuration_is_validated_applied_and_kept(lab):
    lab.write("log.csv", "time,x,y\n" + "".join(f"{1_700_000_000 + n},{n},0\n" for n in range(5000)))
    lab.write("secret.csv", "time,x\n1700000000,12345\n")
    ioc = lab.run(REPLAY, env={"SECRET": "hidden"})
    pva, ca, name = lab.pva(), lab.ca(), "ioc:device:log:config"
    config = json.loads(pva.get(name).value)
    assert config == {"driver": "replay", "file": "log.csv", "rows_per_second": 50}
    for wrong, message in (
        ({"rows_per_second": "fast"}, "configuration:1: devices.log.rows_per_second: expected a number"),
        ({"file": "secret.csv"}, "devices.log.file: only the file can set this"),
        ({"driver": "sim"}, "devices.log.driver: only the file"),
        ({"layout": "/etc/passwd"}, "devices.log.layout: only the file"),
        ({"link": "other"}, "devices.log.link: only the file"),
        ({"description": "$(SECRET)"}, "macro SECRET is not set"),
        ({"records": {"x": {"io": {"column": "y"}}}}, "only the file"),
    ):
        with pytest.raises(Exception, match=message):
            pva.put(name, {"value": json.dumps(config | wrong)})
    with pytest.raises(Exception, match="not valid YAML"):
        pva.put(name, {"value": "{"})
    assert json.loads(pva.get(name).value) == config

    until(lambda: ca.alarm("log:x") == OK)
    events = ca.monitor("log:x")
    ioc.path.write_text("half an edit")
    assert ca.put(f"{name}.VAL$", "records: {x: {EGU: mm}, twice: {type: calc, calc: 2*A, inpa: x}}")
    until(lambda: ca.alarm("log:twice") == OK)
    ioc.path.write_text(REPLAY.replace("      x:", "      y: {type: ai, io: {column: y}}\n      x:"))
    assert ca.put("ioc:reload", 1)
    until(lambda: ca.alarm("log:y") == OK)
    assert {b - a for a, b in pairwise(values_of(events))} == {1}

    assert ca.put(f"{name}.VAL$", json.dumps(json.loads(ca.get(f"{name}.VAL$")) | {"rows_per_second": 20}))
    ioc.stop(signal.SIGKILL)
    ioc.start()
    ca = lab.ca()
    assert (json.loads(ca.get(f"{name}.VAL$"))["rows_per_second"], ca.get("log:x.EGU")) == (20, "mm")
    ioc.stop()
    ioc.path.write_text(REPLAY.replace(" x: {", " z: {"))
    ioc.start()
    ca = lab.ca()
    assert "a saved configuration is not used" in ca.get("ioc:error.VAL$")
    assert ca.put(f"{name}.VAL$", "")
    assert ca.alarm("ioc:error") == OK
