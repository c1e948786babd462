import json
import math
import resource
import signal
from functools import partial

import psutil
import pytest
from recording import SUPPLY

from support import OK, ROOT, stationioc, until, value_of, values_of

IOC = """
ioc: saving
state: state
records:
  real: {type: ao, val: 1, hihi: 40, high: 30}
  unknown: {type: ao, val: 1}
  wide: {type: int64out}
  story: {type: lso}
  empty: {type: stringout, val: something}
  mode: {type: mbbo, states: [Off, On]}
  table: {type: waveform, nelm: 3, autosave: [VAL]}
  reading: {type: ai, val: 1}
  fleeting: {type: ao, val: 1, autosave: false}
  doubled: {type: calc, calc: 2*A, inpa: real}
"""
PUTS = {"real": 0.1 + 0.2, "story.VAL$": "Ω" * 400, "empty": "", "mode": 1, "table": [1.5, math.inf]}
PUTS |= {"real.HIHI": 50, "real.HIGH": 35, "real.EGU": "V", "reading.DESC": "mine", "reading.SCAN": 3}


def saved(lab):
    path = lab.folder / "state/saving/settings.copy.json"
    return json.loads(path.read_text())["records"] if path.exists() else {}


def test_settings_return_exactly_even_if_put_just_before_sigterm(lab):
    ioc = lab.run(IOC)
    lab.pva().put("wide", 2**53 + 1)
    ca = lab.ca()
    for name, value in (PUTS | {"unknown": math.nan, "reading": 2, "fleeting": 2, "fleeting.HIGH": 2}).items():
        assert ca.put(name, value)
    assert ioc.stop() == 0
    ioc.start()
    ca = lab.ca()
    assert {name: ca.get(name) for name in PUTS} == PUTS
    assert math.isnan(ca.get("unknown"))
    assert lab.pva().get("wide").value == 2**53 + 1
    assert [ca.get(name) for name in ("reading", "fleeting", "fleeting.HIGH", "doubled")] == [1, 1, 0, 2 * PUTS["real"]]
    assert ca.alarm("real") == ca.alarm("ioc:autosave") == OK


def test_a_changed_file_wins_and_stops_nothing_else(lab):
    ioc = lab.run(IOC)
    ca = lab.ca()
    assert all(ca.put(name, value) for name, value in PUTS.items())
    until(lambda: "SCAN" in saved(lab).get("reading", ()))
    ioc.stop(signal.SIGKILL)
    edited = IOC.replace("hihi: 40", "hihi: 45").replace("type: lso", "type: ao").replace("  empty:", "  gone:")
    ioc.path.write_text(edited.replace("[Off, On]", "[Off]"))
    ioc.start()
    ca = lab.ca()
    assert [ca.get(name) for name in ("real", "real.HIHI", "real.HIGH")] == [PUTS["real"], 45, 35]
    assert ca.alarm("story") == ca.alarm("mode") == ("INVALID", "UDF")
    ioc.stop()
    assert "empty" in saved(lab)


@pytest.mark.parametrize(
    "damage", [lambda text: "", lambda text: text[:-9], lambda text: "[1]", lambda text: "\0" * 99]
)
def test_a_damaged_file_is_kept_and_the_copy_is_used(lab, damage):
    ioc = lab.run(IOC)
    lab.ca().put("real", 7)
    ioc.stop()
    path = lab.folder / "state/saving/settings.json"
    path.write_text(bad := damage(path.read_text()))
    ioc.start()
    ca = lab.ca()
    assert (ca.get("real"), ca.alarm("ioc:autosave")[0]) == (7, "MAJOR")
    assert "restored the copy" in ca.get("ioc:error.VAL$")
    assert [kept.read_text() for kept in path.parent.glob("settings.json.bad-*")] == [bad]


def test_a_full_disk_a_second_process_and_a_later_format(lab):
    ioc = lab.run(IOC)
    ca, process = lab.ca(), psutil.Process(ioc.process.pid)
    assert "is already in use" in stationioc("run", ioc.path, env=lab.env).stderr
    process.rlimit(resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
    assert ca.put("real", 7)
    until(lambda: value_of(ca.read("ioc:autosave", 0)) == "Failing")
    process.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
    until(lambda: ca.alarm("ioc:autosave") == OK and saved(lab)["real"]["VAL"]["value"] == 7)
    ioc.stop()
    lab.write("state/saving/settings.json", '{"format": 2}')
    assert "has format 2" in stationioc("run", ioc.path, env=lab.env).stderr


HARDWARE = """
ioc: saving
pollers: {fast: 20ms}
devices:
  d:
    driver: box
    prefix: ""
    records:
      alive: {type: longin, scan: fast}
      adopted: {type: ao, restore: adopt}
      pushed: {type: ao, restore: push}
      once: {type: ao, restore: push, reconnect: adopt}
      blind: {type: ao}
      fire: {type: bo, command: true}
"""
OUTPUTS = ("adopted", "pushed", "once", "blind")


def test_who_wins_at_start_and_on_reconnection(lab):
    lab.write("box.value", "3")
    ioc = lab.run(HARDWARE, "--state", "state")
    ca = lab.ca()
    until(lambda: ca.get("adopted") == 3)
    assert all(ca.put(name, 5) for name in OUTPUTS)
    assert ca.put("fire", 1)
    ioc.stop()

    lab.write("box.fault", "cut")
    ioc.start()
    ca = lab.ca()
    until(lambda: ca.alarm("pushed") == ("INVALID", "COMM"))
    assert [ca.get(name) for name in (*OUTPUTS, "fire")] == [5, 5, 5, 5, 0]
    ioc.stop()
    assert {name: entry["VAL"]["value"] for name, entry in saved(lab).items()} == dict.fromkeys(OUTPUTS, 5)

    log = lab.write("box.log", "")
    lab.write("box.fault", "")
    ioc.start()
    ca = lab.ca()
    events = ca.monitor("pushed")
    until(lambda: ca.get("adopted") == 3 and ca.alarm("pushed") == ca.alarm("once") == OK)
    assert log.read_text().splitlines() == ["open", "pushed 5.0", "once 5.0"]
    assert (ca.get("blind"), ca.alarm("blind")) == (5, ("MINOR", "UDF"))

    lab.write("box.fault", "cut")
    until(lambda: ca.alarm("pushed") == ("INVALID", "COMM"))
    lab.write("box.log", "")
    lab.write("box.fault", "")
    until(lambda: ca.get("once") == 3)
    assert log.read_text().splitlines() == ["open", "pushed 5.0"]
    assert set(values_of(events)) == {5}


FIRST_RELEASE = (ROOT / "tests/release/files/state/saving/settings.json").read_text()


def restart(lab, ioc, text):
    ioc.stop()
    ioc.path.write_text(text)
    lab.write("box.log", "")
    ioc.start()
    return lab.ca()


def written(lab, ca):
    until(lambda: ca.get("ioc:device:d:connected"))
    return [line for line in (lab.folder / "box.log").read_text().splitlines() if line != "open"]


def test_the_first_release_s_settings_open_and_then_follow_their_states(lab):
    lab.write("state/saving/settings.json", FIRST_RELEASE)
    ioc = lab.run(SUPPLY)
    ca = lab.ca()
    until(lambda: written(lab, ca) == ["mode 1", "hv 1500.0"])
    assert (ca.get("soft"), ca.get("hv.HIGH"), ca.alarm("ioc:autosave")) == (1, 1800, OK)
    moved = SUPPLY.replace("[Off, Standby", "[Off, Boost, Standby").replace("[Out, In]", "[In, Out]")
    ca = restart(lab, ioc, moved)
    until(lambda: written(lab, ca) == ["mode 2", "hv 1500.0"])
    assert [value_of(ca.read(pv, 0)) for pv in ("mode", "soft")] == ["Standby", "In"]
    ioc.path.write_text(SUPPLY)
    assert ca.put("ioc:reload", 1)
    assert [value_of(ca.read(pv, 0)) for pv in ("mode", "soft")] == ["Standby", "In"]
    ioc.path.write_text(SUPPLY.replace("Standby, ", ""))
    assert ca.put("ioc:reload", 1)
    assert ca.alarm("mode") == ("INVALID", "UDF") and not ca.put("mode.PROC", 1)


@pytest.mark.parametrize(
    ("old", "new", "pv", "cause"),
    [
        ("Standby, ", "", "mode", "no longer a state 'Standby'"),
        ("egu: V", "egu: kV", "hv", "from V to kV"),
        ("type: ao", "type: longout", "hv", "from ao to longout"),
    ],
)
def test_a_value_that_cannot_mean_the_same_is_not_written(lab, old, new, pv, cause):
    ioc = lab.run(SUPPLY)
    assert lab.ca().put("mode", "Standby") and lab.ca().put("hv", 1500)
    for _ in range(2):
        ca = restart(lab, ioc, SUPPLY.replace(old, new))
        assert until(partial(written, lab, ca)) == ["hv 1500.0" if pv == "mode" else "mode 1"]
        assert ca.alarm(pv) == ("INVALID", "UDF") and ca.alarm("ioc:autosave")[0] == "MAJOR"
        assert cause in ca.get("ioc:error.VAL$")
    assert ca.put(pv, 1)
    until(lambda: ca.alarm("ioc:autosave") == ca.alarm(pv) == OK)
