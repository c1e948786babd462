"""The `epics` driver, against the C IOC of EPICS base."""

import signal
import sys

import pytest

from stationioc import StationError
from support import OK, alarm_of, time_of, until, values_of

AWAY = ("INVALID", "COMM")
DATABASE = """
    record(ai, "OLD:temp") {
        field(VAL, 20) field(PINI, YES) field(EGU, K) field(PREC, 2) field(HOPR, 300) field(DESC, "The cold head")
        field(HIGH, 30) field(HSV, MAJOR)
    }
    record(ao, "OLD:set") { field(VAL, 1) field(PINI, YES) field(DRVH, 10) field(DRVL, -10) }
    record(longout, "OLD:whole") { field(VAL, 3) field(PINI, YES) field(HOPR, 10) }
    record(mbbo, "OLD:mode") { field(ZRST, Off) field(ONST, Warm) field(TWST, Cold) field(VAL, 1) field(PINI, YES) }
    record(waveform, "OLD:trace") { field(FTVL, SHORT) field(NELM, 4) }
    record(calcout, "OLD:slow") { field(CALC, A) field(ODLY, 0.3) field(OUT, "OLD:done PP") }
    record(calcout, "OLD:stuck") { field(CALC, A) field(ODLY, 1000) }
    record(ao, "OLD:done") {}
"""
STATION = """
    ioc: m
    devices:
      d:
        driver: epics
        timeout: 3s
        put_timeout: 1s
        records:
          temp: {type: ai, prec: 4, io: {pv: "$(P)OLD:temp"}}
          set: {type: ao, io: {pv: "$(P)OLD:set"}}
          whole: {type: ao, io: {pv: "$(P)OLD:whole"}}
          mode: {type: mbbo, io: {pv: "$(P)OLD:mode"}}
          label: {type: stringin, io: {pv: "$(P)OLD:mode"}}
          trace: {type: waveform, ftvl: short, nelm: 4, io: {pv: "$(P)OLD:trace"}}
          slow: {type: ao, io: {pv: "$(P)OLD:slow.A"}}
          stuck: {type: ao, io: {pv: "$(P)OLD:stuck.A"}}
          none: {type: ao, io: {pv: "$(P)OLD:none"}}
"""


@pytest.mark.parametrize("protocol", ["ca://", "pva://"])
def test_values_metadata_puts_a_reload_and_an_absence(lab, protocol):
    old = lab.c_ioc(DATABASE)
    search = f"    search: ['ca://127.0.0.1:{old.ports.ca}', 'pva://127.0.0.1:{old.ports.pva_search}']\n"
    station = lab.run(
        STATION + search, "-m", f"P={protocol}", env={"EPICS_CA_ADDR_LIST": "", "EPICS_PVA_ADDR_LIST": ""}
    )
    there, here = lab.ca(old), lab.ca(station)
    until(lambda: here.get("d:temp.EGU") == "K" and here.get("d:mode.TWST") == "Cold" and here.get("d:set.DRVH"))
    assert (here.get("d:temp"), time_of(here.read("d:temp"))) == (20, time_of(there.read("OLD:temp")))
    about = here.read("d:temp", "control").metadata
    assert (about.precision, about.upper_disp_limit, about.upper_warning_limit) == (4, 300, 30)
    assert here.get("d:temp.DESC") == "The cold head" * (protocol == "pva://")
    assert here.alarm("d:whole") == OK and here.alarm("d:trace") == ("INVALID", "UDF")
    until(lambda: here.alarm("d:none") == AWAY and station.said("OLD:none"))

    events = here.monitor("d:temp")
    assert there.put("OLD:temp", 31) and there.put("OLD:trace", [1, -2, 3]) and there.put("OLD:temp.EGU", "mK")
    until(lambda: here.get("d:trace") == [1, -2, 3] and here.get("d:temp.EGU") == "mK")
    assert (values_of(events), alarm_of(events[-1])) == ([20, 31], ("MAJOR", "HIGH"))

    assert here.put("d:slow", 7) and there.get("OLD:done") == 7
    assert here.put("d:mode", "Cold") and (there.get("OLD:mode"), here.get("d:mode")) == (2, 2)
    until(lambda: here.get("d:label") == "Cold")
    for _ in range(2):  # the second changes nothing there, and so has no event
        assert here.put("d:whole", 50.7) and (there.get("OLD:whole"), here.get("d:whole")) == (50, 50)
    assert there.put("OLD:set.DISP", [1]) and not here.put("d:set", 5) and not here.put("d:none", 5)
    assert (there.get("OLD:set"), here.get("d:set"), here.alarm("d:set")) == (1, 1, OK)

    assert here.put("d:temp.HOPR", 77) and here.put("ioc:reload", 1)
    until(lambda: here.get("d:temp.EGU") == "mK")
    station.path.write_text(station.path.read_text().replace("prec: 4", "egu: mine").replace("none:", "other:"))
    station.path.write_text(station.path.read_text().replace("label:", "renamed:"))  # it shares a channel with mode
    modes = here.monitor("d:mode")
    reloaded = here.start_put("ioc:reload", 1)
    for value in range(100, 300):
        assert there.put("OLD:temp", value)
    assert reloaded()
    until(lambda: here.get("d:temp.PREC") == 2 and values_of(events)[-1] == 299)
    assert [value for value in dict.fromkeys(values_of(events)) if value >= 100] == list(range(100, 300))
    assert (here.get("d:temp.EGU"), here.get("d:temp.HOPR")) == ("mine", 77)
    assert there.put("OLD:mode", 0)
    until(lambda: values_of(modes)[-1] == 0, timeout=4)  # before a lost subscription would be renewed
    assert set(map(alarm_of, modes)) == {OK}

    until(lambda: here.get("ioc:device:d:connected") and here.put("d:whole", 4))
    unanswered = here.start_put("d:stuck", 9)
    until(lambda: there.get("OLD:stuck.A") == 9)
    old.stop(signal.SIGKILL)
    assert not unanswered()
    until(lambda: here.alarm("d:temp") == here.alarm("d:set") == AWAY and not here.get("ioc:device:d:connected"))
    assert "not connected" in here.get("ioc:device:d:error.VAL$") and not here.put("d:set", 2)
    old.start()
    until(lambda: here.alarm("d:temp") == here.alarm("d:set") == OK and here.get("ioc:device:d:connected"))
    assert here.get("d:temp") == 20 and lab.ca(old).get("OLD:stuck.A") == 0
    until(lambda: here.alarm("d:other") == AWAY)


def test_a_limit_that_its_server_does_not_apply_raises_no_alarm(lab):
    server = lab.write(
        "plain.py",
        """
        import sys
        from p4p.nt import NTScalar
        from p4p.server import Server
        from p4p.server.thread import SharedPV

        pv = SharedPV(nt=NTScalar("d", valueAlarm=True), initial={"value": 50, "valueAlarm.highWarningLimit": 30})
        with Server([{"plain": pv}]):
            print("ready", flush=True)
            sys.stdin.read()
        """,
    )
    lab.serve([sys.executable, str(server)], "ready")
    here = lab.ca(lab.run("{ioc: m, devices: {d: {driver: epics, records: {x: {type: ai, io: {pv: 'pva://plain'}}}}}}"))
    until(lambda: here.get("d:x.HIGH") == 30)
    assert here.put("d:x.PROC", [1]) and (here.get("d:x"), here.alarm("d:x")) == (50, OK)


def test_it_does_not_mirror_its_own_ioc(lab, plan):
    text = "{ioc: m, records: {x: {type: ao, val: 1}}, devices: {d: {driver: epics, records: {y: {type: ao, io: %s}}}}}"
    for pv, message in (("pva://d:y.VAL", "could make a loop"), ("a{1..3}", "one PV"), ("http://a", "protocol")):
        with pytest.raises(StationError, match=f"ioc.yaml:1: .*pv: .*{message}"):
            plan(text % f"{{pv: '{pv}'}}")
    here = lab.ca(lab.run(text % "{pv: x}"))
    until(lambda: "could make a loop" in here.get("ioc:device:d:error.VAL$"))
    assert here.alarm("d:y")[0] == "INVALID" and not here.put("d:y", 2) and here.get("x") == 1


def test_a_simulation_needs_no_other_ioc(lab):
    here = lab.ca(lab.run(STATION + "    journal: {pvs: 'OLD:count'}", "--simulate", "-m", "P=ca://"))
    until(lambda: here.alarm("d:temp") == ("MINOR", "SIMM"))
    assert here.put("d:set", 2) and here.get("ioc:journal:pvs") == 0
