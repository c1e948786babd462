from itertools import pairwise

import pytest

from support import OK, alarm_of, until, values_of

IOC = """
ioc: polled
pollers: {fast: 20ms, slow: 100ms, late: 10ms}
devices:
  a:
    driver: box
    name: a
    put_timeout: 1s
    records:
      "in{1..3}": {type: longin, scan: fast}
      out: {type: ao}
      round: {type: ao, io: {does: round}}
      later: {type: ao, io: {does: later}}
      broken: {type: ao, val: 1, io: {does: raise}}
      picky: {type: ao, io: {does: refuse}}
  b:
    driver: box
    name: b
    records:
      good: {type: longin, scan: fast}
      bad: {type: longin, io: {does: raise}}
      mute: {type: longin, io: {does: silent}}
      other: {type: longin}
  c:
    driver: box
    name: c
    delay: 0.03
    records:
      tardy: {type: longin, scan: late}
"""


@pytest.fixture
def ca(lab):
    lab.run(IOC)
    ca = lab.ca()
    until(lambda: ca.alarm("a:in1") == OK)
    return ca


def log(lab):
    return (lab.folder / "a.log").read_text().splitlines()


def keeps_counting(ca, name):
    events = ca.monitor(name)
    until(lambda: len(events) > 5)
    return {b - a for a, b in pairwise(values_of(events))} == {1}


def test_a_failing_record_is_its_own_trouble(lab, ca):
    until(lambda: ca.alarm("b:mute") == ("INVALID", "TIMEOUT"))
    assert ca.alarm("b:bad") == ("INVALID", "READ")
    assert keeps_counting(ca, "b:good")
    assert keeps_counting(ca, "b:other")
    assert (ca.get("ioc:device:b:error"), ca.alarm("ioc:device:b:error")[0]) == ("bad: KeyError: 'bug'", "MAJOR")
    assert lab.servers[0].output.count("KeyError") == 1


def test_pollers_show_their_health(ca):
    beats = ca.get("ioc:poller:fast:heartbeat")
    until(lambda: ca.get("ioc:poller:fast:heartbeat") > beats + 5)
    until(lambda: ca.get("ioc:poller:late:overruns") > 5)
    assert ca.get("ioc:poller:late:cycle") >= 0.03


@pytest.mark.parametrize(("fault", "why"), [("cut", "the cable is out"), ("silent", "no reply")])
def test_a_lost_device_alarms_inputs_and_outputs_and_is_opened_again(lab, ca, fault, why):
    assert ca.put("a:out", 4)
    lab.write("a.fault", fault)
    until(lambda: {ca.alarm(f"a:{key}") for key in ("in1", "in3", "out")} == {("INVALID", "COMM")})
    assert (ca.get("ioc:device:a:connected"), ca.get("ioc:device:a:error")) == (0, why)
    assert not ca.put("a:out", 5)
    assert keeps_counting(ca, "b:good")
    lab.write("a.fault", "")
    until(lambda: ca.alarm("a:in1") == ca.alarm("a:out") == ca.alarm("ioc:device:a:error") == OK)
    assert ca.get("a:out") == 4
    assert log(lab)[-1] == "open"
    assert "out 5.0" not in log(lab)


def test_a_hung_driver_raises_the_alarm_and_an_expired_put_is_never_sent(lab, ca):
    lab.write("a.fault", "hang")
    until(lambda: ca.alarm("ioc:poller:fast:heartbeat") == ("MAJOR", "SCAN"))
    until(lambda: ca.alarm("a:in2") == ("INVALID", "TIMEOUT"))
    assert not ca.put("a:out", 9)
    assert keeps_counting(ca, "b:good")
    lab.write("a.fault", "")
    until(lambda: ca.alarm("ioc:poller:fast:heartbeat") == ca.alarm("a:in2") == OK)
    assert ca.put("a:out", 1)
    assert log(lab) == ["open", "out 1.0"]


def test_a_hung_driver_does_not_prevent_a_clean_stop(lab, ca):
    lab.write("a.fault", "hang")
    assert not ca.put("a:out", 9)
    assert lab.servers[0].stop() == 0


def test_each_put_gets_one_truthful_answer(lab, ca):
    pva = lab.pva()
    assert ca.put("a:round", 2.7)
    assert ca.get("a:round") == 3
    assert not ca.put("a:broken", 2)
    assert (ca.get("a:broken"), ca.alarm("a:broken")) == (1, ("INVALID", "WRITE"))
    events = ca.monitor("a:picky")
    with pytest.raises(Exception, match="not now"):
        pva.put("a:picky", 1)
    with pytest.raises(Exception, match="read-only"):
        pva.put("a:in1", 1)
    assert not ca.writable("a:in1")
    assert [alarm_of(event) for event in events] == [("INVALID", "UDF")]
    pva.put("a:out", 8)
    assert log(lab) == ["open", "round 2.7", "out 8.0"]
    assert lab.tool("caput", "-t", "a:round", 6.8) == "7"


def test_a_long_action_completes_when_it_ends_and_blocks_nothing(lab, ca):
    assert not ca.put("a:later", 1)
    assert ca.alarm("a:later") == ("INVALID", "TIMEOUT")
    moved = ca.start_put("a:later", 2)
    assert ca.put("a:out", 0)
    assert ca.get("a:later") == 0
    lab.write("a.finish", "")
    assert moved()
    until(lambda: ca.alarm("a:later") == OK)
    assert ca.get("a:later") == 2


def test_rapid_puts_keep_their_order(lab):
    ca = lab.ca(lab.run(IOC.replace("put_timeout: 1s", "put_timeout: 1min")))  # the last waits for all the others
    until(lambda: ca.alarm("a:in1") == OK)
    events = ca.monitor("a:out")
    answers = [ca.start_put("a:out", float(number)) for number in range(1, 201)]
    assert all(answer() for answer in answers)
    assert values_of(events[1:]) == list(range(1, 201))
    assert log(lab)[1:] == [f"out {float(number)}" for number in range(1, 201)]


def test_a_fault_whose_words_change_is_logged_once(lab):
    lab.write(
        "noisy.py",
        """
        import time
        from stationioc import Driver
        class Noisy(Driver):
            def read(self, record):
                raise ValueError(f"the reply {time.time()} does not match")
        """,
    )
    lab.install(noisy="noisy:Noisy")
    ioc = lab.run("{ioc: x, pollers: {slow: 20ms}, devices: {d: {driver: noisy, records: {a: {type: ai}}}}}")
    errors = lab.ca().monitor("ioc:device:d:error.VAL$")
    until(lambda: len(errors) > 10)
    assert ioc.output.count("does not match") == 1
