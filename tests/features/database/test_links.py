"""Links in YAML, with devices and with other IOCs."""

import signal

import pytest

from stationioc.errors import StationError
from support import OK, until, values_of

LINK = ("INVALID", "LINK")
RACK = """
    ioc: rack
    prefix: "R:"
    devices:
      box:
        driver: box
        records:
          slow: {type: ao, io: {does: later}}
          broken: {type: ao, io: {does: raise}}
          coarse: {type: ao, io: {does: round}, flnk: rounded}
          rounded: {type: calc, calc: A, inpa: coarse NPP, pini: false}
          volts: {type: ao, linr: SLOPE, eslo: 0.5, eoff: 1, high: 100, oroc: 0}
          count: {type: ai, scan: Passive, linr: SLOPE, eslo: 10, flnk: seen}
          gated: {type: longin, scan: fast, sdis: hold, diss: MINOR}
      feed:
        driver: script
        records:
          x: {type: ai}
          word: {type: mbbiDirect, nobt: 4, shft: 4}
    records:
      hold: {type: bo, val: 1}
      seen: {type: calc, calc: VAL+1, pini: false}
      both: {type: dfanout, outa: "box:volts PP", outb: "box:slow PP"}
      doomed: {type: ao, out: "box:broken PP"}
      total: {type: calc, calc: VAL+A, inpa: "feed:x", flnk: after}
      after: {type: ai, inp: total MS}
      plain: {type: calc, calc: 2*A, inpa: after}
      working: {type: busy, flnk: seen}
      limit: {type: ao, out: "level.HIGH"}
      level: {type: ai, val: 5, high: 9}
"""


@pytest.fixture
def rack(lab):
    return lab.ca(lab.run(RACK))


def written(lab):
    return [line for line in (lab.folder / "box.log").read_text().splitlines() if line != "open"]


def test_a_put_with_completion_waits_for_the_devices_of_its_chain(lab, rack):
    outcome = rack.start_put("R:both", 3)
    until(lambda: (lab.folder / "box.log").exists() and written(lab) == ["volts 4.0", "slow 3.0"])
    until(lambda: (rack.get("R:box:slow.PACT"), rack.get("R:box:volts.PACT")) == (1, 0))
    assert len(rack._answers) == 1  # the put's own
    lab.write("box.finish", "")
    assert outcome()
    assert (rack.get("R:box:slow"), rack.get("R:box:slow.PACT"), rack.get("R:box:volts")) == (3, 0, 3)


def test_a_put_fails_if_a_device_of_its_chain_does(rack):
    assert not rack.put("R:doomed", 1)
    assert rack.alarm("R:box:broken") == ("INVALID", "WRITE")


def test_a_forward_link_sees_what_the_device_took(rack):
    assert rack.put("R:box:coarse", 2.6)
    assert (rack.get("R:box:coarse"), rack.get("R:box:rounded")) == (3, 3)


def test_a_changed_limit_moves_no_hardware(lab, rack):
    assert rack.put("R:box:volts", 3) and rack.put("R:box:volts.HIGH", 2)
    assert (written(lab), rack.alarm("R:box:volts")) == (["volts 4.0"], ("MINOR", "HIGH"))


def test_a_passive_input_asks_its_device_when_it_is_processed(rack):
    assert rack.put("R:box:count.PROC", 1) and rack.put("R:box:count.PROC", 1)
    assert (rack.get("R:box:count"), rack.get("R:seen")) == (20, 2)


def test_a_disabled_input_is_not_read(rack):
    until(lambda: rack.alarm("R:box:gated") == ("MINOR", "DISABLE"))
    events = rack.monitor("R:box:gated")
    assert rack.put("R:hold", 0)
    until(lambda: values_of(events)[:3] == [0, 1, 2])


def test_a_linked_calc_sees_every_reading_of_a_batch(rack):
    events = rack.monitor("R:plain")
    rack.publish("R:feed", ["x"] * 4 + ["word"], [1, 2, 3, 4, 0x1A5])
    until(lambda: values_of(events)[1:] == [2, 6, 12, 20])
    assert [rack.get(f"R:feed:word{field}") for field in ("", ".B0", ".B1", ".RVAL")] == [0xA, 0, 1, 0xA0]


def test_a_busy_record_holds_its_put(lab, rack):
    outcome = rack.start_put("R:working", 1)
    until(lambda: rack.get("R:working") == 1)
    assert (len(rack._answers), rack.get("R:seen")) == (1, 0)
    lab.pva().put("R:working", {"value.index": 1})  # with no completion
    assert lab.ca().put("R:working", 0) and outcome()
    assert rack.get("R:seen") == 1


def test_a_record_with_no_links_of_its_own_is_put_to(rack):
    assert (rack.alarm("R:level"), rack.get("R:limit.OUT")) == (OK, "level.HIGH NPP NMS")
    assert rack.put("R:limit", 4)
    assert (rack.get("R:level.HIGH"), rack.alarm("R:level")) == (4, OK)  # NPP
    assert rack.put("R:level.PROC", 1)
    assert rack.alarm("R:level") == ("MINOR", "HIGH")


def test_a_chain_that_is_longer_than_python_s_stack(lab):
    chain = 'record(calc, "c{0}") {{ field(INPA, "c{1}") field(CALC, "A+1") field(FLNK, "c{2}") }}\n'
    text = "".join(chain.format(n, max(n - 1, 0), (n + 1) % 10_000) for n in range(10_000))
    ca = lab.ca(lab.run(lab.write("long.db", text)))
    assert ca.put("c0.PROC", 1)
    assert (ca.get("c0"), ca.get("c9999"), ca.get("c0.PACT")) == (1, 10_000, 0)


def test_a_loop_of_monitors_leaves_clients_their_turn(lab):
    ca = lab.ca(lab.run(lab.write("loop.db", 'record(calc, "x") { field(INPA, "x CP") field(CALC, "A+1") }')))
    first = ca.get("x")
    until(lambda: ca.get("x") > first + 100)


FAR = """
    record(ao, "FAR:temp") { field(VAL, "20") field(PINI, "YES") field(HIGH, "30") field(HSV, "MINOR") }
    record(ao, "FAR:heater") { field(VAL, "5") field(PINI, "YES") }
    record(mbbo, "FAR:mode") { field(ZRST, "Run") field(ONST, "Safe") field(VAL, "0") field(PINI, "YES") }
    record(calc, "FAR:count") { field(CALC, "VAL+1") }
"""


@pytest.mark.parametrize("word", ["CA", "PVA"])
def test_links_to_another_ioc(lab, word):
    far = lab.c_ioc(FAR)
    near = lab.run(f"""
        ioc: near
        records:
          kelvin: {{type: calc, calc: A+273, inpa: "FAR:temp {word} MS"}}
          mode: {{type: stringin, inp: "FAR:mode CP {word}"}}
          power: {{type: ao, out: "FAR:heater {word}", flnk: "FAR:count.PROC {word}"}}
        sequences:
          cool: {{steps: [{{ramp: "FAR:heater {word}", to: 1, time: 20ms, every: 10ms}}]}}
        interlocks:
          hot:
            when: A>50
            inpa: "{word.lower()}://FAR:temp"
            invalid: ignore
            steps: [{{put: "FAR:mode {word}", value: Safe}}]
    """)
    theirs, ours = lab.ca(far), lab.ca(near)
    until(lambda: (ours.get("kelvin"), ours.get("mode"), ours.get("ioc:unconnected")) == (293, "Run", 0))
    assert ours.put("power", 7)
    until(lambda: (theirs.get("FAR:heater"), theirs.get("FAR:count"), ours.get("from:FAR:heater")) == (7, 1, 7))
    assert ours.put("cool:start", 1) and theirs.get("FAR:heater") == 1
    assert not ours.writable("to:FAR:heater")
    assert theirs.put("FAR:temp", 60)
    until(lambda: (ours.get("kelvin"), ours.alarm("kelvin"), ours.get("mode")) == (333, ("MINOR", "LINK"), "Safe"))

    far.stop()
    until(lambda: ours.alarm("kelvin") == ours.alarm("mode") == LINK and ours.alarm("ioc:unconnected")[0] == "MAJOR")
    assert not ours.put("power", 1) and not ours.put("cool:start", 1)
    if word == "CA":
        far.start()
        until(lambda: (ours.get("kelvin"), ours.alarm("kelvin")) == (293, OK))


def test_a_reload_keeps_state_and_follows_new_links(lab):
    text = """
        ioc: x
        records:
          a: {type: ao, flnk: n}
          n: {type: calc, calc: VAL+A, inpa: 1, flnk: b, pini: false}
          b: {type: ai, val: 3}
          copy: {type: ai, val: 7}
    """
    ca = lab.ca(server := lab.run(text))
    copies = ca.monitor("copy")
    assert ca.put("a", 1) and ca.put("a", 2)
    changed = text.replace("inpa: 1, flnk: b", "inpa: 10, flnk: copy").replace("val: 7", "val: 7, inp: n, high: 5")
    lab.write(server.path.name, changed)
    assert ca.put("ioc:reload", 1)
    assert (ca.get("a"), ca.get("n"), ca.get("copy"), ca.get("n.FLNK")) == (2, 2, 7, "copy")
    assert ca.put("a", 3)
    assert (ca.get("copy"), ca.alarm("copy")) == (12, ("MINOR", "HIGH"))
    lab.write(server.path.name, text)
    assert ca.put("ioc:reload", 1) and ca.put("copy", 7) and ca.put("a", 4)
    assert ca.get("n") == 13
    assert [value for value in values_of(copies) if value != 12][-1] == 7


def test_a_linked_setpoint_is_saved_however_it_was_changed(lab):
    text = "{ioc: x, records: {a: {type: ao, out: b PP}, b: {type: ao, out: c PP}, c: {type: ai}}}"
    server = lab.run(text, "--state", "state")
    assert lab.ca().put("a", 4)
    assert server.stop(signal.SIGTERM) == 0
    server.start()
    ca = lab.ca()
    assert (ca.get("a"), ca.get("b"), ca.alarm("b"), ca.alarm("c")) == (4, 4, OK, ("INVALID", "UDF"))


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("{type: ai, inp: nothere}", r":4: records.x.inp: unknown record 'nothere'"),
        ("{type: ai, inp: 'FAR:temp'}", "for another's PV, add CA or PVA"),
        ("{type: ai, inp: y.NOPE}", "y has no field NOPE"),
        ("{type: ai, inp: y PPP}", "unknown link option 'PPP'"),
        ("{type: ai, inp: '@x'}", "a hardware address needs a driver's `io`"),
        ("{type: ai, inp: {calc: 1}}", "only const and pva"),
        ("{type: ai, out: y}", "unknown key 'out'"),
        ("{type: calcout, oopt: Sometimes}", "unknown choice 'Sometimes'"),
        ("{type: calc, calc: A+B, inpa: y PP}", "B has no value"),
        ("{type: fanot}", "did you mean 'fanout'"),
    ],
)
def test_faults(plan, record, message):
    with pytest.raises(StationError, match=message):
        plan(f"ioc: x\nrecords:\n  y: {{type: ao}}\n  x: {record}\n")


def test_a_scan_goes_by_phase(lab):
    """Each is one more than the one before it only if they are processed from the last to the first."""
    record = 'record(calc, p{}) {{ field(SCAN, ".1 second") field(PHAS, {}) field(INPA, p{}) field(CALC, "A+1") }}\n'
    text = "".join(record.format(n, -n, (n + 1) % 150) for n in range(150))
    events = lab.ca(lab.run(lab.write("phases.db", text))).monitor("p0")
    until(lambda: len(events) > 2)
    assert {value % 150 for value in values_of(events)} == {0}
