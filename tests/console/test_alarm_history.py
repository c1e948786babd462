"""The alarm history, as the console's page asks for it."""

import json
import sqlite3
import time
from contextlib import closing
from urllib.request import urlopen

import pytest

from stationioc.serve.loopback import free_port
from support import PATIENCE, printed, stationioc, until

IOC = """
    ioc: hut
    prefix: "H:"
    journal: {}
    devices:
      d:
        driver: script
        records:
          "t{1..40}": {type: ai, high: 5, hihi: 9, archive: false, io: {}}
    records:
      kept: {type: ao, val: 0, high: 5}
      door: {type: bo, states: [Shut, Open], osv: MAJOR, val: 0, archive: false}
"""
MANY = [f"t{number}" for number in range(1, 41)]


def console(lab, *arguments, iocs="['H:', 'A:']"):
    port = free_port()
    server = lab.run(f"{{console: web, prefix: 'W:', http: {port}, iocs: {iocs}}}", *arguments)

    def ask(text):
        with urlopen(
            f"http://127.0.0.1:{port}/api/alarms?text={text}&from=0&to={time.time() + 9}", timeout=PATIENCE
        ) as reply:
            return json.load(reply)

    server.ask = ask
    server.events = lambda text: [(each["event"], each.get("value")) for each in ask(text)["events"][::-1]]
    return server


def test_no_alarm_is_missed_for_being_short_or_told_twice(lab):
    ioc = lab.run(IOC)
    lab.run("{archiver: a, prefix: 'A:', store: store, groups: {g: {iocs: ['H:']}}}")
    ca = lab.ca()
    for value in (6, 1):
        ca.put("H:kept", value)
    until(lambda: ",1.0,0,0" in stationioc("query", lab.folder / "store", "H:kept").stdout)
    ioc.stop()
    ioc.start()  # so that only the archive knows of that
    web, ca = console(lab), lab.ca()
    for value in (7, 2):
        ca.put("H:kept", value)
    for value in (1, 0):
        ca.put("H:door", value)
    until(lambda: web.events("door") == [("raised", "Open"), ("cleared", "Shut")])
    until(lambda: ",2.0,0,0" in printed("query", lab.folder / "store", "H:kept"))
    until(lambda: not web.ask("kept")["lacks"] and len(web.events("kept")) >= 4)
    assert web.events("kept") == [("raised", 6), ("cleared", 1), ("raised", 7), ("cleared", 2)]

    web.stop()
    for value in (1.0, 6.0, 10.0, 1.0):  # in batches, while the console is away
        ca.publish("H:d", MANY, [value] * len(MANY))
    ca.put("H:door", 1)
    web.start()
    until(lambda: len(web.events("H:d:*")) == 3 * len(MANY))
    assert web.events("*:t7") == [("raised", 6), ("changed", 10), ("cleared", 1)]

    ioc.stop()
    until(lambda: web.events("H:ioc:HEART") == [("raised", "Silent")])
    ioc.start()  # with its door shut, which it does not know to be a change
    until(lambda: web.events("door")[2:] == [("raised", "Open"), ("cleared", None)])
    assert web.events("H:ioc:HEART") == [("raised", "Silent"), ("cleared", "Answering")]


def test_changes_that_come_too_fast_are_counted(lab):
    lab.run("""
        ioc: hut
        prefix: "H:"
        devices:
          d: {driver: script, records: {"t{1..1500}": {type: ai, high: 5, io: {}}}}
    """)
    ca, names = lab.ca(), [f"t{number}" for number in range(1, 1501)]
    for value in (6.0, 1.0) * 7:
        for start in range(0, len(names), 500):
            ca.publish("H:d", names[start : start + 500], [value] * 500)
    until(lambda: ca.get("H:d:t1500") == 1)
    web = console(lab, iocs="['H:']")
    assert until(lambda: [each["lost"] for each in web.ask("H:?")["events"]]) == [14 * 1500 - 20_000]


@pytest.mark.parametrize("fault", ["has format 2", "not a database"])
def test_a_history_that_cannot_be_used_is_left_as_it_is(lab, fault):
    path = lab.write("state/web/alarms.sqlite", "" if "format" in fault else "Something else altogether. " * 9)
    if "format" in fault:
        with closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA user_version = 2")
    before, web = path.read_bytes(), console(lab, "--state", "state")
    assert fault in lab.ca().get("W:ioc:error.VAL$") and web.events("*") == [] and path.read_bytes() == before


@pytest.mark.parametrize(
    ("panel", "fault"),
    [
        ("{values: A, trend: B}", "this has values and trend"),
        ("{title: Empty}", "under one of values, states, setpoints, trend"),
        ("{values: A, span: 1h}", "span is only for a trend"),
        ("{trend: A, axes: {K: {log: true, min: 0}}}", "must be above zero"),
        ("{trend: A, axes: {K: {min: 2, max: 1}}}", "must be below max"),
        ("{values: 'A*'}", "is a pattern"),
    ],
)
def test_a_faulty_dashboard_is_refused_with_its_line(plan, panel, fault):
    with pytest.raises(Exception, match=f"ioc.yaml:5.*{fault}"):
        plan(f"console: web\ndashboards:\n  d:\n    panels:\n      - {panel}\n")
