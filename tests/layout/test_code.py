"""Drivers in plain files: how they load and reload, and that only a file can name them."""

import json
import sys

import pytest

from stationioc import Refused, Severity, StationError
from stationioc.kinds import load
from support import printed, shared, until, verb

OVEN = """\
from __future__ import annotations

import dataclasses
import os
from stationioc import Driver, Model


@dataclasses.dataclass
class Reading:
    value: float


class Oven(Driver):
    class Options(Model):
        divisor: float = 1

    def open(self):
        self.mark = int.from_bytes(os.urandom(4))

    def read(self, record):
        return self.mark if record.key == "mark" else Reading(20).value / self.options.divisor
"""
IOC = """
ioc: test
devices:
  oven:
    driver: ./oven.py:Oven
    records:
      temp: {type: ai, scan: fast}
      mark: {type: ai, scan: fast}
"""
TRAP = "import pathlib\npathlib.Path(__file__).with_name('ran').touch()\nfrom stationioc import Driver as Trap\n"


@pytest.fixture
def oven(tmp_path):
    (tmp_path / "oven.py").write_text(OVEN)
    (tmp_path / "trap.py").write_text(TRAP)
    return tmp_path / "oven.py"


def test_the_example_runs_as_written(lab):
    lab.run(shared("examples/plain-driver/fan.yaml"))
    ca = lab.ca()
    assert ca.put("FAN:rack:duty", 50)
    until(lambda: ca.get("FAN:rack:speed") == 1500)
    assert not shared("examples/plain-driver").joinpath("__pycache__").exists()


def test_only_a_changed_file_restarts_its_device(oven, start_ioc):
    ioc = start_ioc(IOC)
    mark = ioc.wait("oven:mark")
    oven.write_bytes(OVEN.replace("\n", "\r\n").encode("utf-16"))
    ioc.reload()
    ioc.put("oven:mark.PROC", 1)
    assert ioc.get("oven:mark") == mark

    oven.write_text(OVEN.replace("import os", "import os("))
    with pytest.raises(StationError, match=r"oven\.py:4: not valid Python"):
        ioc.reload()
    ioc.put("oven:mark.PROC", 1)
    assert ioc.get("oven:mark") == mark

    oven.write_text(OVEN.replace("20", "30"))
    ioc.put("ioc:device:oven:config", "divisor: 2")  # which does not bring the edit along
    ioc.wait("oven:temp", 10)
    ioc.reload()
    ioc.wait("oven:temp", 15)


def test_an_error_names_its_line(oven, start_ioc):
    ioc = start_ioc(IOC.replace("records:", "divisor: 0\n    records:"))
    ioc.wait("ioc:device:oven:error", lambda text: "ZeroDivisionError" in text, severity=Severity.MAJOR)
    assert ioc.get("ioc:device:oven:error").endswith("(oven.py:21)")


@pytest.mark.parametrize(
    ("name", "code", "fault"),
    [
        ("./oven.py:Oven", "x = 1\ny = z\n", "NameError: name 'z' is not defined (oven.py:2)"),
        ("./oven.py:Oven", "import sys\nsys.exit(3)\n", "SystemExit: 3 (oven.py:2)"),
        ("./oven.py:Oven", "import trap\n", "put its folder on PYTHONPATH"),
        ("./oven.py:Oven", "class Oven: pass\n", "is not a stationioc.Driver"),
        ("./oven.py:Oven", OVEN + "\n    def prepare(self):\n        {}[1]\n", "KeyError: 1 (oven.py:24)"),
        ("./oven.py:Oven", OVEN + "\n    @classmethod\n    def own_records(c, o): 1 / 0\n", "zero (oven.py:24)"),
        ("./oven.py:Owen", OVEN, "did you mean 'Oven'?"),
        ("./oven.py", OVEN, "write ./file.py:Name"),
        ("./stove.py:Oven", OVEN, "stove.py: No such file"),
        ("no.such:Oven", OVEN, "cannot import no.such"),
    ],
    ids=range(10),
)
def test_faults(oven, name, code, fault):
    oven.write_text(code)
    (file := oven.with_name("ioc.yaml")).write_text(IOC.replace("./oven.py:Oven", name))
    status, _, error = verb("check", file)
    assert status and fault in error and "ioc.yaml:" in error and "Traceback" not in error


def test_a_path_is_relative_to_the_layout_that_has_it(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/json.py").write_text(OVEN)
    (tmp_path / "parts/oven.yaml").write_text("driver: json.py:Oven\nrecords: {temp: {type: ai}}")
    (tmp_path / "ioc.yaml").write_text("ioc: test\ndevices: {'oven{1..2}': {layout: parts/oven.yaml}}")
    first, second = load(tmp_path / "ioc.yaml").devices.values()
    assert type(first.driver) is type(second.driver)
    assert sys.modules["json"] is json
    assert "oven2:temp" in printed("check", tmp_path / "ioc.yaml")


GROUP = "  g: {driver: caproto, group: 'caproto.ioc_examples.simple:SimpleIOC'}\n"


@pytest.mark.parametrize(
    ("device", "config"),
    [
        ("oven", "driver: {}:Trap"),
        ("g", "group: {}:Trap"),
        ("g", "<<: {{group: '{}:Trap'}}"),
        ("g", "arguments: {{name: '{}'}}"),
    ],
)
def test_no_configuration_names_code(oven, start_ioc, tmp_path, device, config):
    config, pv = config.format(tmp_path / "trap.py"), f"ioc:device:{device}:config"
    ioc = start_ioc(IOC + GROUP, state=tmp_path / "state")
    with pytest.raises(Refused, match=r"only (the|a) file"):
        ioc.put(pv, config)
    ioc.put(pv, "description: MARK")
    ioc.close()

    saved = tmp_path / "state/test/settings.json"
    saved.write_text(saved.read_text().replace("description: MARK", config))
    ioc = start_ioc(IOC + GROUP, state=tmp_path / "state")
    ioc.wait("ioc:error", lambda text: "a saved configuration is not used" in text, severity=Severity.MAJOR)
    assert not (tmp_path / "ran").exists()


def test_no_finding_names_code(oven, start_ioc, tmp_path):
    devices = {
        "a": {"driver": "./trap.py:Trap"},
        "b": {"driver": "caproto", "group": "./trap.py:Trap"},
        "c": {"layout": "any.yaml", "macros": {"DRIVER": "./trap.py:Trap"}},
    }
    (tmp_path / "any.yaml").write_text("driver: $(DRIVER)")
    oven.write_text(OVEN + f"\n    def idle(self):\n        self.found(devices={devices!r})\n")
    ioc = start_ioc(IOC)
    ioc.wait("ioc:error", lambda text: text.count("only a file on disk can name code") == 3, severity=Severity.MAJOR)
    assert not (tmp_path / "ran").exists()


WIRED = """
from stationioc import Driver, Simulator

class Gauge(Driver):
    links = ("tcp",)

    def read(self, record):
        self.link.write(b"?")
        return self.link.read(1)[0]

class GaugeSimulator(Simulator):
    def receive(self, data):
        self.send(bytes([int(self.value(self.records[0]))]))
"""


def test_a_simulator_stands_in_the_same_file(tmp_path, start_ioc):
    (tmp_path / "gauge.py").write_text(WIRED)
    file = """
        ioc: test
        links: {wire: {tcp: "127.0.0.1:$(PORT)"}}
        devices: {gauge: {driver: "./gauge.py:Gauge", link: wire, records: {level: {type: ai, scan: fast}}}}
    """
    ioc = start_ioc(file, simulators=True)
    ioc.sim("set gauge level 77")
    ioc.wait("gauge:level", 77)

    (tmp_path / "gauge.py").write_text(WIRED.replace("GaugeSimulator", "Other"))
    with pytest.raises(StationError, match="write a class GaugeSimulator"):
        start_ioc(file, simulators=True)
