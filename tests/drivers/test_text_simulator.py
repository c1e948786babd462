"""The text driver against its simulator: the example, the faults and the shipped layouts."""

import pytest

from stationioc import Refused, Severity, Status
from support import shared, until


def test_the_example_runs_through_a_cut_and_a_reboot(start_ioc):
    ioc = start_ioc(shared("examples/instrument.yaml"), simulators=True)
    ioc.sim("set oven temp 21.5")
    ioc.sim("set oven zone40 -3e-9")
    ioc.wait("LAB:oven:temp", 21.5)
    ioc.wait("LAB:oven:zone40", -3e-9)
    ioc.put("LAB:oven:setpoint", 150.256)
    assert ioc.sim("get oven setpoint") == 150.26

    ioc.sim("cut")
    ioc.wait("LAB:oven:zone7", severity=Severity.INVALID)
    until(lambda: ioc.alarm("LAB:oven:temp") == (Severity.INVALID, Status.COMM))
    assert "127.0.0.1" in ioc.wait("LAB:ioc:device:oven:error", severity=Severity.MAJOR)
    with pytest.raises(Refused, match="not connected"):
        ioc.put("LAB:oven:setpoint", 99)
    ioc.sim("set oven temp 22.5")
    ioc.sim("heal")
    ioc.wait("LAB:oven:temp", 22.5)
    assert ioc.sim("get oven setpoint") == 150.26

    ioc.sim("reboot")
    ioc.sim("set oven temp 23.5")
    ioc.wait("LAB:oven:temp", 23.5)
    assert ioc.sim("get oven setpoint") == 0
    ioc.put("LAB:oven:setpoint", 300)
    assert ioc.sim("get oven setpoint") == 200


def station(start_ioc, link, device):
    text = f"ioc: t\nprefix: ''\npollers: {{slow: 50ms}}\nlinks: {{wire: {{{link}, timeout: 300ms}}}}\n"
    return start_ioc(f"{text}devices:\n  d: {device}\n", simulators=True)


def test_lakeshore(start_ioc):
    ioc = station(start_ioc, 'tcp: "127.0.0.1:$(PORT)"', "{layout: lakeshore336, link: wire, pause: 0}")
    ioc.wait("d:temp_c", lambda kelvin: 70 < kelvin < 84)
    for name, value in (("p2", 50), ("i2", 20), ("d2", 5), ("p2", 60), ("ramp_rate1", 2.5), ("ramp1", "On")):
        ioc.put(f"d:{name}", value)
    assert [ioc.sim(f"get d {key}") for key in ("p2", "i2", "d2", "p1", "ramp_rate1", "ramp1")] == [
        60,
        20,
        5,
        0,
        2.5,
        1,
    ]
    ioc.put("d:setpoint1", 77.35)
    ioc.wait("d:setpoint_rbv1", 77.35)
    ioc.sim("set d status_c 128")
    ioc.wait("d:status_c", 128)
    ioc.wait("d:temp_c", severity=Severity.INVALID)
    assert ioc.alarm("ioc:device:d:error") == (Severity.NO_ALARM, Status.NO_ALARM)


def test_scpi_supply_follows_a_reboot(start_ioc):
    ioc = station(start_ioc, 'udp: "127.0.0.1:$(PORT)"', "{layout: scpi_supply, link: wire}")
    ioc.wait("d:voltage", lambda volts: 11 < volts < 13)
    ioc.wait("d:model", "Simulated,Supply,0,1")
    ioc.put("d:voltage_set", 5.5)
    ioc.put("d:output", "On")
    assert [ioc.sim(f"get d {key}") for key in ("voltage_set", "current_set", "output")] == [5.5, 0, 1]
    ioc.sim("reboot")
    ioc.wait("d:output", "Off")
    ioc.wait("d:voltage_set", 0)


def test_pfeiffer_gauge_on_a_pty_through_faults(start_ioc, tmp_path):
    ioc = station(start_ioc, f"serial: {tmp_path}/tty", "{layout: pfeiffer_tpg26x, link: wire}")
    ioc.sim("set d pressure1 3.2e-9")
    ioc.sim("set d status2 5")
    ioc.wait("d:pressure1", 3.2e-9)
    ioc.wait("d:status2", "No sensor")
    until(lambda: ioc.alarm("d:pressure2") == (Severity.INVALID, Status.READ))
    assert (ioc.wait("d:gauge1"), ioc.wait("d:gauge2"), ioc.wait("d:unit")) == ("PKR", "TPR", "mbar")
    ioc.put("d:sensor2", "On")
    assert (ioc.get("d:sensor2"), ioc.sim("get d sensor1"), ioc.sim("get d sensor2")) == ("On", 0, 2)
    for fault in ("garble", "cut"):
        ioc.sim(fault)
        ioc.wait("d:pressure1", 3.2e-9, severity=Severity.INVALID)
        ioc.sim("heal")
        ioc.wait("d:pressure1", 3.2e-9)


def test_checksums_arrays_raw_numbers_text_and_unsolicited_lines(start_ioc):
    device = r"""
    driver: text
    link: wire
    terminator: "\r"
    records:
      level: {type: longin, io: {query: "#L%0<sum>", reply: "L=%!4x,%*2d%0<crc16>"}}
      other: {type: longin, io: {query: "#L%0<sum>", reply: "L=%*!4x,%2d%0<crc16>"}}
      trace: {type: waveform, nelm: 5, normal: 7, io: {query: TR?, reply: "[%f]"}}
      dac: {type: ao, calibration: {b: 0.5}, io: {command: "D%.2r%<xor>", reply: "\x06"}}
      name: {type: stringout, io: {command: 'NAME "%s"', query: NAME?, reply: "%#s"}}
      door: {type: bi, scan: I/O Intr, states: [Shut, Open], io: {reply: "!%{shut|open} %(count)d"}}
      count: {type: longin}"""
    ioc = station(start_ioc, 'tcp: "127.0.0.1:$(PORT)"', device)
    for command in ("level 255", "other 3", "count 12", "door 1"):
        ioc.sim(f"set d {command}")
    assert [ioc.wait(f"d:{key}", value) for key, value in (("level", 255), ("other", 3), ("count", 12))]
    ioc.wait("d:door", "Open")
    ioc.wait("d:trace", lambda trace: len(trace) == 5 and abs(trace - 7).max() < 1)
    ioc.put("d:dac", 500.3)
    assert ioc.sim("get d dac") == 1001
    ioc.put("d:name", "cold head")
    ioc.put("d:dac", 1)
    assert ioc.sim("get d name") == "cold head"
