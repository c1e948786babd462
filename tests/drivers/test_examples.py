"""The two examples with hardware, as they are written: `stationioc sim`, `stationioc run` and the C clients."""

import sys

import pytest

from stationioc.serve.loopback import free_port
from support import shared, until


@pytest.mark.parametrize(
    ("example", "prefix", "device", "record", "scale"),
    [("instrument", "LAB:", "oven", "zone40", 1), ("elmb", "SCT:", "box", "volts", 10**6)],
)
def test_a_cut_and_a_reboot(lab, example, prefix, device, record, scale):
    path, name = shared(f"examples/{example}.yaml"), f"{prefix}{device}:{record}"
    lab.env["PORT"] = str(free_port())
    simulator = lab.serve([sys.executable, "-m", "stationioc.tools", "sim", str(path)], "ready")
    ioc = lab.run(path)

    def sim(*commands):
        print(*commands, sep="\n", file=simulator.stdin, flush=True)
        until(lambda: simulator.said(f"ok: {commands[-1]}"))

    def shows(value):
        sim(f"set {device} {record} {value * scale}")
        until(lambda: lines and lines[-1].split()[3:] == [str(value)])

    with lab.watching("camonitor", name) as lines:
        shows(1)
        sim("cut")
        until(lambda: lines[-1].split()[-2:] == ["COMM", "INVALID"])
        assert lab.env["PORT"] in lab.tool("caget", "-S", f"{prefix}ioc:device:{device}:error.VAL$")
        if example == "instrument":
            assert "failed" in lab.tool("caput", "-c", "LAB:oven:setpoint", 70, check=False)
        sim("heal")
        shows(2)
        sim("reboot")
        shows(3)
    if example == "instrument":
        lab.tool("caput", "-c", "LAB:oven:setpoint", 80)
        sim("get oven setpoint")
        assert simulator.said("ok: get oven setpoint: 80")
    else:
        assert ioc.said("node 63 has rebooted")
