import signal
import subprocess
from itertools import pairwise

import caproto as ca
import pytest

from support import OK, c_tool, until, value_of, values_of

IOC = """
ioc: busy
pollers: {fast: 20ms}
devices:
  d:
    driver: sim
    prefix: ""
    records:
      "n{0..199}": {type: ai, scan: fast, io: {signal: ramp, start: 1}}
      image: {type: waveform, nelm: 131072, scan: fast, io: {signal: ramp}}
records:
  set: {type: ao, val: 0}
  "constant{0..1999}": {type: ai, val: $(N)}
"""


@pytest.fixture
def healthy(lab):
    lab.run(IOC)
    client = lab.ca()
    until(lambda: client.alarm("n7") == OK)
    events = client.monitor("n7")
    yield client
    assert {b - a for a, b in pairwise(values_of(events))} == {1}


def test_a_stalled_client_is_skipped_and_ends_on_the_latest_values(lab, healthy):
    stalled = lab.ca()
    numbers, setpoint, images = stalled.monitor("n9"), stalled.monitor("set"), stalled.monitor("image", count=100_000)
    stalled.reading.clear()
    until(lambda: healthy.get("ioc:skipped") > 100)
    assert healthy.alarm("ioc:skipped")[0] == "MINOR"
    for number in (1, 2, 3):
        assert healthy.put("set", number)
    assert healthy.put("image.SCAN", "Passive")
    assert healthy.put("n9.SCAN", "Passive")
    stalled.reading.set()
    until(
        lambda: (
            value_of(numbers[-1]) == healthy.get("n9")
            and value_of(images[-1]) == value_of(healthy.read("image", count=1))
        )
    )
    assert values_of(setpoint) == [0, 3]


@pytest.fixture
def pvmonitor():
    """Asked for before `healthy`, whose last check would fail after a skip."""
    return c_tool("pvmonitor")


def test_a_suspended_pva_client_delays_nobody(lab, pvmonitor, healthy):
    with subprocess.Popen([pvmonitor, "-r", "value", "image", "n1"], env=lab.env, stdout=subprocess.PIPE) as client:
        try:
            client.stdout.readline()
            client.send_signal(signal.SIGSTOP)
            updates = lab.pva_monitor("n1", "field()record[queueSize=100]")
            until(lambda: len(updates) > 100)
        finally:
            client.kill()
    assert {b.value - a.value for a, b in pairwise(updates)} == {1}


def test_flow_control_holds_events_back_and_loses_none(lab, healthy):
    client = lab.ca()
    events = client.monitor("set")
    client.send(ca.EventsOffRequest())
    for number in (1, 2, 3):
        assert client.put("set", number)
    assert values_of(events) == [0]
    client.send(ca.EventsOnRequest())
    until(lambda: values_of(events) == [0, 1, 2, 3])


def test_a_slow_libca_client_gets_every_first_value(lab, healthy):
    assert lab.script("""
        import json, time, epics
        seen = {}
        def slow(pvname, value, **_):
            time.sleep(0.0005)
            seen[pvname] = value
        channels = [epics.ca.create_channel(f"constant{n}") for n in range(2000)]
        assert all(epics.ca.connect_channel(channel, 20) for channel in channels)
        kept = [epics.ca.create_subscription(channel, callback=slow) for channel in channels]
        deadline = time.monotonic() + 30
        while len(seen) < 2000 and time.monotonic() < deadline:
            time.sleep(0.05)
        print(json.dumps(seen))
    """) == {f"constant{n}": n for n in range(2000)}


def test_a_client_that_asks_and_never_reads_is_not_served_ahead(lab, healthy):
    greedy = lab.ca()
    channel = greedy.channel("image")
    greedy.channel("set")
    greedy.reading.clear()
    greedy.send(*(channel.read() for _ in range(3000)))
    greedy.start_put("set", 5, notify=False)
    beats = healthy.get("ioc:HEARTBEAT")
    until(lambda: healthy.get("ioc:HEARTBEAT") > beats + 1)
    assert healthy.get("set") == 0
    greedy.socket.shutdown(2)
