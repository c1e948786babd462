"""The text driver against its simulator: the example, the faults and the shipped layouts."""

import pytest

from stationioc import Refused, Severity, Status
from support import shared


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
    assert ioc.alarm("LAB:oven:temp") == (Severity.INVALID, Status.COMM)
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
