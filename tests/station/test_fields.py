import numpy as np
import pytest

from support import OK, until, value_of, values_of

IOC = """
ioc: fields
pollers: {fast: 20ms}
records:
  temp: {type: ai, val: 5, egu: degC, high: 30, alias: [other, "LAB:T"]}
  mode: {type: mbbo, states: [Off, On], val: Off}
  level: {type: ao, val: 9, drvl: 0, drvh: 10}
  sum: {type: calc, calc: A+B, inpa: temp, b: 1}
  image: {type: waveform, nelm: 8388608}
devices:
  d:
    driver: box
    records:
      asked: {type: longin, scan: Passive}
      broken: {type: longin, scan: Passive, io: {does: raise}}
      out: {type: ao, drvl: 0, drvh: 10}
"""


@pytest.fixture
def ca(lab):
    lab.run(IOC)
    return lab.ca()


def test_property_events_come_for_properties_only(lab, ca):
    events, labels = ca.monitor("temp", 8, "control"), ca.monitor("mode", 8, "control")
    updates, choices = lab.pva_monitor("temp", "field()record[queueSize=200]"), lab.pva_monitor("mode")
    for number in range(100):
        ca.put("temp", number / 10)
    assert len(events) == 1
    for count, (field, value) in enumerate((("EGU", "K"), ("PREC", 3), ("HIGH", 7)), 2):
        assert ca.put(f"temp.{field}", value)
        assert len(events) == count
    metadata = events[-1].metadata
    assert (metadata.units, metadata.precision, metadata.upper_warning_limit) == (b"K", 3, 7)
    assert (value_of(ca.read("temp.SEVR", 0)), value_of(ca.read("temp.STAT", 0))) == ("MINOR", "HIGH")
    until(lambda: updates[-1]["alarm.severity"] == 1)
    assert [updates[-1][path] for path in ("display.units", "display.precision", "valueAlarm.highWarningLimit")] == [
        "K",
        3,
        7,
    ]
    lab.pva().put("mode.TWST", "Standby")
    until(lambda: len(labels) == 2 and choices[-1]["value.choices"] == ["Off", "On", "Standby"])
    assert ca.put("mode", "Standby")


def test_aliases_and_read_only_fields(lab, ca):
    events = ca.monitor("other")
    lab.pva().put("LAB:T", 6)
    until(lambda: values_of(events) == [5, 6])
    assert (ca.get("other.NAME"), ca.get("other.RTYP")) == ("temp", "ai")
    assert not any(ca.put(name, 1) for name in ("temp.SEVR", "image.NELM", "ioc:HEARTBEAT", "ioc:HEARTBEAT.HIGH"))
    assert not any(map(ca.has, ("temp.NELM", "temp.egu", "temp.VAL$", "temp.EGU.EGU")))


def test_disp_and_calc(ca):
    assert ca.put("sum.B", 10)
    assert ca.put("sum.CALC", "A*B")
    assert not ca.put("sum.CALC", "A*")
    assert (ca.get("sum"), ca.get("sum.A"), ca.get("sum.CALC")) == (50, 5, "A*B")
    assert ca.put("level.DISP", 1)
    assert not ca.put("level", 1)
    assert not ca.put("level.DRVH", 1)
    assert ca.put("level.DISP", 0)
    assert ca.put("level.DRVH", 4)
    assert ca.get("level") == 4


def test_proc_and_scan_reach_the_device(lab, ca):
    assert ca.alarm("d:asked") == ("INVALID", "UDF")
    assert ca.put("d:asked.PROC", 1)
    assert (ca.get("d:asked"), ca.alarm("d:asked")) == (1, OK)
    assert not ca.put("d:broken.PROC", 1)
    assert not ca.put("d:out.PROC", 1)
    assert all(ca.put(*put) for put in (("d:out", 8), ("d:out.HIGH", 3), ("d:out.PROC", 1), ("d:out.DRVH", 5)))
    assert (lab.folder / "box.log").read_text().splitlines()[1:] == ["out 8.0", "out 8.0", "out 5.0"]
    for scan in ("fast", ".1 second"):
        assert ca.put("d:asked.SCAN", scan)
        reached = ca.get("d:asked") + 3
        until(lambda reached=reached: ca.get("d:asked") > reached)
        assert value_of(ca.read("d:asked.SCAN", 0)) == scan


def test_an_array_of_64_mb_on_both_protocols(lab, ca):
    assert lab.script("""
        import asyncio, json, aioca, numpy
        async def main():
            data = numpy.arange(2**23, dtype=float)
            await aioca.caput("image", data, wait=True, timeout=60)
            return bool((await aioca.caget("image", timeout=60) == data).all())
        print(json.dumps(asyncio.run(main())))
    """)
    assert ca.get("image.NORD") == 2**23
    assert np.array_equal(lab.pva().get("image", timeout=60).value, np.arange(2**23))


def test_a_put_of_the_wrong_kind_changes_nothing(ca):
    events = ca.monitor("level", 7)
    for wrong in ("nine", [1.0, 2.0], [1.0] * 5000):
        assert not ca.put("level", wrong)
    assert (len(events), ca.get("level")) == (1, 9)
