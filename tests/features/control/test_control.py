import signal
import time
from itertools import pairwise

import pytest

from stationioc import Refused, Severity, Status
from support import shared, time_of, until, values_of, verb


def test_the_example(lab):
    ioc = lab.run(shared("examples/run-control.yaml"), "--state", "state")
    ca, pva = lab.ca(), lab.pva()
    hv, flags = ca.monitor("RUN:hv"), ca.monitor("RUN:daq:start.FLAGS")
    assert ca.get("RUN:daq:stop.FLAGS") == "0100" and not ca.put("RUN:daq:stop", 1)
    assert ioc.said("ready") and ca.put("RUN:daq:start", 1)
    assert ca.get("RUN:daq:state") == 1 and values_of(hv) == [0, 700, 1500]
    assert time_of(hv[2]) - time_of(hv[1]) >= 10**9
    ca.settle("RUN:hv")
    assert values_of(flags)[:2] == ["0000", "0010"] and values_of(flags)[-1] == "0100"
    with pytest.raises(Exception, match="disabled: the state is running, and not stopped"):
        pva.put("RUN:daq:start", {"value.index": 1})
    assert ca.put("RUN:daq:stop", 1)

    starting = ca.start_put("RUN:daq:start", 1)
    until(lambda: ca.get("RUN:daq:step") == "2 of 3: wait 1s")
    assert ca.put("RUN:temp", 41) and not starting()
    until(lambda: ca.get("RUN:hv") == 0 and ca.get("RUN:overheat:tripped"))
    assert ca.get("RUN:overheat:cause") == "A>40, as RUN:temp is 41" and ca.get("RUN:daq:state") == 0
    assert [ca.get(f"RUN:{pv}.FLAGS") for pv in ("hv", "daq:start")] == ["0100", "0101"]
    assert not ca.put("RUN:overheat:reset", 1) and not ca.put("RUN:hv", 5) and ca.put("RUN:temp", 20)
    ioc.stop()
    ioc.start()
    ca = lab.ca()
    assert ca.get("RUN:overheat:tripped") and not ca.put("RUN:daq:start", 1)
    assert ca.put("RUN:overheat:reset", 1) and ca.put("RUN:hv", 5) and values_of(hv)[-1] == 0


def test_steps_errors_and_aborts(start_ioc):
    ioc = start_ioc("""
        ioc: t
        records: {x: {type: ao, val: 0}, n: {type: longout, val: 0}, ready: {type: bo, val: 0}}
        sequences:
          up: {steps: [{ramp: x, to: 1, time: 200ms, every: 50ms}, {call: check}, {put: n, value: 7}]}
          check: {steps: [{until: "A&&B>0.5", inpa: ready, inpb: x, timeout: 300ms}]}
          long: {steps: [{call: sleep}, {put: n, value: 9}]}
          sleep: {steps: [{wait: 1h}]}
          boot: {at: start, steps: [{put: n, value: 1}]}
    """)
    ioc.wait("n", 1)
    updates = []
    monitor = ioc._client.monitor("x", lambda update: updates.append((update["value"], time.monotonic())))
    with pytest.raises(Refused, match=r"step 2 \(call check\): step 1 \(wait until A&&B>0.5\): not so after 300ms"):
        ioc.put("up:start", 1)
    monitor.close()
    assert [value for value, _ in updates] == [0, 0.25, 0.5, 0.75, 1] and all(a[0] < b[0] for a, b in pairwise(updates))
    assert [ioc.get(pv) for pv in ("n", "up:state", "up:start.FLAGS")] == [1, "Failed", "0001"]
    ioc.put("ready", 1)
    ioc.put("up:start", 1)
    assert [ioc.get(pv) for pv in ("n", "up:state", "up:start.FLAGS", "up:error")] == [7, "Done", "0000", ""]
    with pytest.raises(TimeoutError):
        ioc._client.put("long:start", {"value.index": 1}, timeout=0.2)
    assert ioc.get("sleep:start.FLAGS") == "0010"
    with pytest.raises(Refused, match="long is running"):
        ioc.put("long:start", 1)
    ioc.put("long:abort", 1)
    ioc.wait("sleep:state", "Aborted")
    assert (ioc.get("long:state"), ioc.get("n")) == ("Aborted", 7)


def test_shutdown_carries_on_and_an_interlock_overtakes_queued_puts(lab):
    ioc = lab.run("""
        ioc: t
        devices:
          b:
            driver: box
            delay: 0.3
            records: {hv: {type: ao, io: {}}, other: {type: ao, io: {}}}
        records: {hot: {type: bo, val: 0}, never: {type: bi, val: 0}, beats: {type: ao, mdel: -1}}
        sequences:
          beat: {every: 100ms, steps: [{put: beats, value: 1}]}
          end: {at: shutdown, steps: [{until: A, inpa: never, timeout: 10ms}, {put: b:other, value: 99}]}
        interlocks:
          heat: {when: A, inpa: hot, steps: [{put: b:hv, value: 0}]}
    """)
    ca = lab.ca()
    beats = ca.monitor("beats")
    until(lambda: len(beats) > 3 and ca.get("ioc:device:b:connected"))
    assert ca.has("b:hv") and ca.has("b:other") and ca.has("hot")
    puts = [ca.start_put(f"b:{key}", value) for key, value in (("other", 1), ("other", 2), ("hv", 500))]
    assert ca.put("hot", 1)
    assert [put() for put in puts] == [True, True, False]
    assert ioc.stop(signal.SIGTERM) == 0
    written = (lab.folder / "box.log").read_text().split("\n")
    writes = [line for line in written if "hv" in line or "other" in line]
    assert [line.split()[-1] for line in writes if "other 1" not in line] == ["0.0", "2.0", "99.0"]


INSTRUMENT = """
    ioc: t
    initial_state: READY
    links: {l: {tcp: "127.0.0.1:$(PORT)", timeout: 200ms}}
    devices:
      d:
        driver: text
        link: l
        records:
          temp: {type: ai, scan: fast, normal: 20, io: {query: "T?", reply: "%f"}}
          heat: {type: ao, io: {command: "H %f", reply: OK}}
    sequences:
      raw: {steps: [{send: "H 3", device: d, reply: OK}]}
      wrong: {steps: [{send: "T?", device: d, reply: OK}]}
    interlocks:
      blind: {when: A>99, inpa: d:temp, grace: 1h, steps: [{put: d:heat, value: 0}]}
      easy: {when: A>99, inpa: d:temp, invalid: ignore, steps: []}
"""


def test_the_iocs_states_strings_and_an_invalid_input(start_ioc):
    ioc = start_ioc(INSTRUMENT, simulators=True)
    ioc.put("raw:start", 1)
    assert ioc.sim("get d heat") == 3 and ioc.alarm("d:temp") == (Severity.INVALID, Status.UDF)
    with pytest.raises(Refused, match="not 'OK'"):
        ioc.put("wrong:start", 1)
    ioc.sim("set d temp 21")
    ioc.put("ioc:scan", 1)
    assert ioc.get("d:temp") == 21 and ioc.get("blind:tripped") == "OK"
    ioc.put("ioc:state", "ACTIVE")
    ioc.sim("set d temp 22")
    ioc.wait("d:temp", 22)

    ioc.sim("cut")
    ioc.wait("blind:tripped", "Tripped")
    ioc.wait("d:heat.FLAGS", "1101", severity=Severity.INVALID)
    assert ioc.get("blind:cause") == "d:temp is INVALID" and ioc.get("easy:tripped") == "OK"
    ioc.sim("heal")
    until(lambda: ioc.sim("get d heat") == 0)
    ioc.wait("d:temp")
    ioc.put("blind:reset", 1)
    ioc.put("d:heat", 5)

    ioc.put("ioc:state", "OFF")
    ioc.wait("ioc:link:l:connected", "No")
    assert ioc.alarm("d:temp") == (Severity.INVALID, Status.DISABLE) and ioc.get("d:temp.FLAGS") == "1000"
    with pytest.raises(Refused, match="disabled: the IOC is OFF"):
        ioc.put("ioc:scan", 1)
    ioc.put("ioc:state", "IDLE")
    ioc.wait("ioc:device:d:connected", "Yes")
    assert ioc.alarm("d:temp")[0] == Severity.INVALID


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ("sequences: {a: {steps: [{put: y, value: 1}]}}", "sequences.a.steps.0.put: unknown record 'y'"),
        ("sequences: {a: {steps: [{call: b}]}}", "unknown sequence 'b'"),
        ("sequences: {a: {steps: [{call: b}]}, b: {steps: [{put: 'a:start', value: 1}]}}", "in a loop: "),
        ("sequences: {a: {steps: [{put: x, value: 11}]}}", "11 is outside its drive limits"),
        ("sequences: {a: {steps: [{put: x, wait: 1}]}}", "exactly one of"),
        ("sequences: {a: {steps: [{until: A>1, inpa: x}]}}", "`until` needs `timeout`"),
        ("sequences: {a: {steps: [{send: hi, device: d}]}}", "unknown device 'd'"),
        ("machines: {m: {states: [a, b, c], transitions: {go: {from: a, to: b}}}}", "no transitions lead from a to c"),
        ("machines: {m: {states: [a], transitions: {go: {from: z, to: a}}}}", "unknown state 'z'"),
        ("interlocks: {i: {when: A>B, inpa: x, steps: []}}", "B has no value"),
        ("tree: {a: {device: d, records: {r: {type: ai, io: {}}}}}", "tree.a.device: unknown device 'd'"),
        ("groups: {g: ['y*']}", "matches no record"),
    ],
)
def test_faults(lab, keys, fault):
    code, _, errors = verb("check", lab.write("t.yaml", f"{{ioc: t, records: {{x: {{type: ao, drvh: 10}}}}, {keys}}}"))
    assert code == 1 and fault in errors and len(errors.splitlines()) == 1
